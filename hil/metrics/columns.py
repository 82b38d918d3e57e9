"""Picking one quantity out of a trace, for all the parts of the plant that have it."""

from dataclasses import dataclass

import numpy as np

from edge.site.fleet import Flags, Floats, Labels
from hil.plant.protocol import Trace


@dataclass(frozen=True, slots=True)
class Columns:
    names: tuple[str, ...]
    values: Floats  # a row for each of the trace's, and a column for each name
    live: Flags  # False while a source is stopped or its breaker is open


def plant_columns(trace: Trace, quantity: str, names: tuple[str, ...] | None = None) -> Columns:
    """Of the parts that are not DERs: `voltage_pu` gives the loads, and `p_kw` the diesel sets, PV and the grid."""
    suffix = f".{quantity}"
    found = tuple(heading.removesuffix(suffix) for heading in trace.plant if heading.endswith(suffix))
    found = found if names is None else tuple(name for name in names if name in found)
    values = np.empty((len(trace.time_s), len(found)))
    live = np.ones(values.shape, bool)
    for k, name in enumerate(found):
        values[:, k] = trace.plant[name + suffix]
        if quantity in ("p_kw", "q_kvar"):
            live[:, k] = trace.plant.get(f"{name}.running", trace.plant.get(f"{name}.closed", 1)) == 1
    return Columns(found, values, live)


def source_loading(trace: Trace, rating_kva: dict[str, float]) -> Columns:
    """Apparent power over rating, for the named sources."""
    names = tuple(name for name in rating_kva if {f"{name}.p_kw", f"{name}.q_kvar"} <= trace.plant.keys())
    p, q = (plant_columns(trace, quantity, names) for quantity in ("p_kw", "q_kvar"))
    return Columns(p.names, np.hypot(p.values, q.values) / [rating_kva[name] for name in p.names], p.live)


def island_sum(values: Floats, island: Labels, running: Flags) -> Floats:
    """For each DER, the sum of `values` over the running DERs of its island."""
    sums = np.zeros(running.shape)
    for label in np.unique(island):
        members = island == label
        sums += members * np.where(members & running, values, 0.0).sum(axis=1, keepdims=True)
    return sums
