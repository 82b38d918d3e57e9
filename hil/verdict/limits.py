"""The electrical limits of a scenario's `[limits]` table."""

from collections.abc import Iterator, Mapping

import numpy as np

from edge.site.fleet import Floats
from hil.metrics.columns import Columns, plant_columns, source_loading
from hil.metrics.figures import METRICS, TIME_TOLERANCE_S
from hil.plant.protocol import Trace
from hil.plant.spec import PlantSpec
from hil.scenario.file import Scenario
from hil.scenario.limits import Band, Bounds, Bumpless, Window
from hil.verdict.outcome import Check
from hil.verdict.record import Record

JUMP = "largest setpoint jump"
RANGE_A_PU = (0.95, 1.05)  # ANSI C84.1, for sustained voltage

_UNITS = {"hz": "Hz", "pu": "pu", "kw": "kW", "kvar": "kvar", "pct": "%", "closed": ""}


def limit_checks(scenario: Scenario, record: Record, metrics: Mapping[str, float | None]) -> Iterator[Check]:
    limits = scenario.limits
    for name, bounds in limits.metrics.items():
        absent = "never settled" if name == "settling_s" else "could not be measured"
        yield _bounded(name, metrics[name], bounds, METRICS[name], absent if metrics[name] is None else "")
    if limits.ansi_range_a:
        low, high = RANGE_A_PU
        name = "ANSI C84.1 range A: {} sustained voltage at a DER"
        yield _bounded(name.format("lowest"), metrics["steady_voltage_min_pu"], Bounds(min=low), "pu")
        yield _bounded(name.format("highest"), metrics["steady_voltage_max_pu"], Bounds(max=high), "pu")
    for band in limits.bands:
        yield _band(band, scenario, record)
    for bumpless in limits.bumpless:
        yield _bumpless(bumpless, scenario, record)


def _bounded(name: str, value: float | None, bounds: Bounds, unit: str, detail: str = "") -> Check:
    low, high = bounds.min, bounds.max
    passed = value is not None and (low is None or value >= low) and (high is None or value <= high)
    return Check(name, passed, value, low, high, unit, detail)


def watched(trace: Trace, spec: PlantSpec, quantity: str, of_ders: bool = True) -> Columns:
    """A quantity that a band can name, at the DERs if they have it and are meant, and else at the other parts."""
    if of_ders and quantity == "loading_pu":
        return Columns(spec.names("der"), np.hypot(trace.p_kw, trace.q_kvar) / _ratings(spec), trace.running)
    if of_ders and hasattr(trace, quantity):
        return Columns(spec.names("der"), getattr(trace, quantity), trace.running)
    if quantity == "loading_pu":
        return source_loading(trace, other_ratings(spec))
    return plant_columns(trace, quantity.removeprefix("load_"))


def other_ratings(spec: PlantSpec) -> dict[str, float]:
    """The kVA of each diesel set and PV."""
    return {each.name: each.rating_kva for each in spec.diesels} | {pv.name: pv.rating_kva for pv in spec.pvs}


def _band(band: Band, scenario: Scenario, record: Record) -> Check:
    columns, place = watched(record.trace, scenario.spec, band.quantity, band.at is None), band.at or band.der
    low, high = -np.inf if band.min is None else band.min, np.inf if band.max is None else band.max
    value, detail = _worst(columns, np.maximum(low - columns.values, columns.values - high), band, place, record)
    unit = _UNITS[band.quantity.rpartition("_")[2]]
    return _bounded(f"{band.quantity}{_span(band, place)}", value, band, unit, detail)


def _bumpless(limit: Bumpless, scenario: Scenario, record: Record) -> Check:
    p_jump, q_jump = (np.abs(np.diff(s, axis=0, prepend=s[:1])) for s in (record.p_set_kw, record.q_set_kvar))
    jumps = np.maximum(p_jump, q_jump) / _ratings(scenario.spec)
    columns = Columns(scenario.spec.names("der"), jumps, np.ones(jumps.shape, bool))
    value, detail = _worst(columns, jumps, limit, limit.der, record)
    return _bounded(f"{JUMP}{_span(limit, limit.der)}", value, Bounds(max=limit.max_jump_pu), "pu", detail)


def _worst(
    columns: Columns, rank: Floats, window: Window, place: str | None, record: Record
) -> tuple[float | None, str]:
    time_s, until_s = record.trace.time_s, window.until_s or np.inf
    rows = (time_s >= window.after_s - TIME_TOLERANCE_S) & (time_s <= until_s + TIME_TOLERANCE_S)
    mask = columns.live & np.outer(rows, np.array([place in (None, name) for name in columns.names], bool))
    if not mask.any():
        return None, "nothing that has this quantity was running in this window"
    row, column = np.unravel_index(np.argmax(np.where(mask, rank, -np.inf)), mask.shape)
    return float(columns.values[row, column]), f"{columns.names[column]} at {time_s[row]:.2f} s"


def _ratings(spec: PlantSpec) -> Floats:
    return np.array([der.rating_kva for der in spec.ders])


def _span(window: Window, place: str | None) -> str:
    return (
        (f" at {place}" if place else "")
        + (f" from {window.after_s:g} s" if window.after_s else "")
        + (f" to {window.until_s:g} s" if window.until_s else "")
    )
