"""Picking one quantity out of a trace, for all the parts of the plant that have it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from edge.site.fleet import Flags, Floats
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
    values = np.empty((len(trace.time_s), len(found)), order="F")
    live = np.ones_like(values, bool)
    for k, name in enumerate(found):
        values[:, k] = trace.plant[name + suffix]
        if quantity in ("p_kw", "q_kvar"):
            live[:, k] = trace.plant.get(f"{name}.running", trace.plant.get(f"{name}.closed", 1)) == 1
    return Columns(found, values, live)


def source_loading(trace: Trace, rating_kva: Mapping[str, float]) -> Columns:
    """Apparent power over rating, for the named sources."""
    names = tuple(name for name in rating_kva if {f"{name}.p_kw", f"{name}.q_kvar"} <= trace.plant.keys())
    p, q = (plant_columns(trace, quantity, names) for quantity in ("p_kw", "q_kvar"))
    return Columns(p.names, np.hypot(p.values, q.values) / [rating_kva[name] for name in p.names], p.live)


def der_mean(values: Floats, running: Flags) -> Floats:
    """For each row, the mean over the running DERs. It is not a number while none runs."""
    count = running.sum(axis=1)
    return np.where(running, values, 0.0).sum(axis=1) / np.where(count, count, np.nan)


def island_sums(trace: Trace) -> Callable[[Floats], Floats]:
    """A function that gives, for each DER, the sum of its argument over the running DERs of that one's island."""
    islands = [trace.island == label for label in np.unique(trace.island)]
    counted = [(members, members & trace.running) for members in islands]
    return lambda values: np.sum([each * np.where(on, values, 0).sum(axis=1)[:, None] for each, on in counted], axis=0)
