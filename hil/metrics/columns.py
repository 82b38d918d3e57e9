"""Picking one quantity out of a trace, for all the parts of the plant that have it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce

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
    count = np.einsum("ij->i", running, dtype=float)  # for a few columns, this is far quicker than `sum`
    return np.einsum("ij->i", np.where(running, values, 0.0)) / np.where(count, count, np.nan)


def restored_means(trace: Trace, from_s: float, until_s: float = np.inf) -> Floats:
    """A row of times, and rows of the running DERs' mean frequency and voltage."""
    means = (der_mean(values, trace.running) for values in (trace.frequency_hz, trace.voltage_pu))
    return np.array([trace.time_s, *means])[:, (trace.time_s >= from_s) & (trace.time_s <= until_s)]


def islands(trace: Trace) -> list[Flags]:
    """For each island that there ever is, its DERs at each row."""
    island = trace.island
    return [island == label for label in {*island[0].tolist(), *island[1:][island[1:] != island[:-1]].tolist()}]


def island_sums(trace: Trace) -> Callable[[Floats], Floats]:
    """A function that gives, for each DER, the sum of its argument over the running DERs of that one's island."""
    counted = [(members, members & trace.running) for members in islands(trace)]

    def total(values: Floats) -> Floats:
        parts = (members * np.einsum("ij->i", np.where(on, values, 0.0))[:, None] for members, on in counted)
        return reduce(np.add, parts)

    return total
