"""The electrical limits of a scenario's `[limits]` table."""

from collections.abc import Iterator, Mapping

import numpy as np

from hil.metrics.columns import Columns, plant_columns, source_loading
from hil.metrics.figures import TIME_TOLERANCE_S, name_and_unit
from hil.plant.protocol import Trace
from hil.plant.spec import PlantSpec
from hil.scenario.file import Scenario
from hil.scenario.limits import Bounds, Window
from hil.verdict.outcome import Check
from hil.verdict.record import Record
from hil.verdict.trips import RIDE_THROUGH, trip_checks

JUMP = "largest setpoint jump"
RANGE_A_PU = (0.95, 1.05)  # ANSI C84.1, for sustained voltage


def limit_checks(scenario: Scenario, record: Record, metrics: Mapping[str, float | None]) -> Iterator[Check]:
    limits, spec, trace = scenario.limits, scenario.spec, record.trace
    for name, bounds in limits.metrics.items():
        absent = "never settled" if name == "settling_s" else "could not be measured"
        yield _bounded(name, metrics[name], bounds, name_and_unit(name)[1], absent if metrics[name] is None else "")
    if limits.ansi_range_a:
        low, high = RANGE_A_PU
        name = "ANSI C84.1 range A: {} sustained voltage at a DER"
        yield _bounded(name.format("lowest"), metrics["steady_voltage_min_pu"], Bounds(min=low), "pu")
        yield _bounded(name.format("highest"), metrics["steady_voltage_max_pu"], Bounds(max=high), "pu")
    for band in limits.bands:
        columns, unit = watched(trace, spec, band.quantity, band.at is None), name_and_unit(band.quantity)[1]
        yield _throughout(band.quantity, columns, band, unit, band, band.at or band.der, trace)
    for limit in limits.bumpless:
        p_jump, q_jump = (np.abs(np.diff(s, axis=0, prepend=s[:1])) for s in (record.p_set_kw, record.q_set_kvar))
        jumps = np.maximum(p_jump, q_jump) / [der.rating_kva for der in spec.ders]
        columns = Columns(spec.names("der"), jumps, np.ones(jumps.shape, bool))
        yield _throughout(JUMP, columns, Bounds(max=limit.max_jump_pu), "pu", limit, limit.der, trace)
    if limits.ieee_1547:
        yield from trip_checks(trace, spec.names("der"), spec.nominal_hz, RIDE_THROUGH)


def watched(trace: Trace, spec: PlantSpec, quantity: str, of_ders: bool = True) -> Columns:
    """A quantity that a band can name, at the DERs if they have it and are meant, and else at the other parts."""
    if of_ders and quantity == "loading_pu":
        loading = np.sqrt(trace.p_kw**2 + trace.q_kvar**2) / [der.rating_kva for der in spec.ders]
        return Columns(spec.names("der"), loading, trace.running)
    if of_ders and hasattr(trace, quantity):
        return Columns(spec.names("der"), getattr(trace, quantity), trace.running)
    if quantity == "loading_pu":
        return source_loading(trace, {source.name: source.rating_kva for source in spec.diesels + spec.pvs})
    return plant_columns(trace, quantity.removeprefix("load_"))


def _bounded(name: str, value: float | None, bounds: Bounds, unit: str, detail: str = "") -> Check:
    low, high = bounds.min, bounds.max
    passed = value is not None and (low is None or value >= low) and (high is None or value <= high)
    return Check(name, passed, value, low, high, unit, detail)


def _throughout(
    name: str, columns: Columns, bounds: Bounds, unit: str, window: Window, place: str | None, trace: Trace
) -> Check:
    """Judge the value that is furthest outside the bounds, or least inside them."""
    time_s, until_s = trace.time_s, window.until_s or np.inf
    name += f" at {place}" * bool(place) + f" from {window.after_s:g} s" * bool(window.after_s)
    name += f" to {until_s:g} s" * bool(window.until_s)
    rows = (time_s >= window.after_s - TIME_TOLERANCE_S) & (time_s <= until_s + TIME_TOLERANCE_S)
    mask = columns.live & np.outer(rows, np.array([place in (None, each) for each in columns.names], bool))
    if not mask.any():
        return _bounded(name, None, bounds, unit, "nothing that has this quantity was running in this window")
    low, high = -np.inf if bounds.min is None else bounds.min, np.inf if bounds.max is None else bounds.max
    outside = np.where(mask, np.maximum(low - columns.values, columns.values - high), -np.inf)
    row, k = np.unravel_index(outside.argmax(), mask.shape)
    return _bounded(name, float(columns.values[row, k]), bounds, unit, f"{columns.names[k]} at {time_s[row]:.2f} s")
