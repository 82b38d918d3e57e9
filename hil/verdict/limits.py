"""The electrical limits of a scenario's `[limits]` table."""

from collections.abc import Iterator, Mapping

import numpy as np

from edge.site.fleet import Flags, Floats
from hil.metrics.figures import METRICS, TIME_TOLERANCE_S
from hil.scenario.file import Scenario
from hil.scenario.limits import Band, Bounds, Bumpless, Window
from hil.verdict.outcome import Check
from hil.verdict.record import Record

JUMP = "largest setpoint jump"
RANGE_A_PU = (0.95, 1.05)  # ANSI C84.1, for sustained voltage

_UNITS = {"frequency_hz": "Hz", "voltage_pu": "pu", "loading_pu": "pu", "p_kw": "kW", "q_kvar": "kvar"}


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


def _band(band: Band, scenario: Scenario, record: Record) -> Check:
    trace = record.trace
    if band.quantity == "loading_pu":
        values = np.hypot(trace.p_kw, trace.q_kvar) / _ratings(scenario)
    else:
        values = getattr(trace, band.quantity)
    low, high = -np.inf if band.min is None else band.min, np.inf if band.max is None else band.max
    excess = np.maximum(low - values, values - high)
    value, detail = _worst(values, excess, _inside(band, scenario, record) & trace.running, scenario, record)
    return _bounded(f"{band.quantity}{_span(band)}", value, band, _UNITS[band.quantity], detail)


def _bumpless(limit: Bumpless, scenario: Scenario, record: Record) -> Check:
    p_jump, q_jump = (np.abs(np.diff(s, axis=0, prepend=s[:1])) for s in (record.p_set_kw, record.q_set_kvar))
    jumps = np.maximum(p_jump, q_jump) / _ratings(scenario)
    value, detail = _worst(jumps, jumps, _inside(limit, scenario, record), scenario, record)
    return _bounded(f"{JUMP}{_span(limit)}", value, Bounds(max=limit.max_jump_pu), "pu", detail)


def _worst(values: Floats, rank: Floats, mask: Flags, scenario: Scenario, record: Record) -> tuple[float | None, str]:
    if not mask.any():
        return None, "no DER was running in this window"
    row, der = np.unravel_index(np.argmax(np.where(mask, rank, -np.inf)), mask.shape)
    return float(values[row, der]), f"{scenario.spec.ders[der].name} at {record.trace.time_s[row]:.2f} s"


def _inside(window: Window, scenario: Scenario, record: Record) -> Flags:
    time_s, until_s = record.trace.time_s, window.until_s or np.inf
    rows = (time_s >= window.after_s - TIME_TOLERANCE_S) & (time_s <= until_s + TIME_TOLERANCE_S)
    return np.outer(rows, [window.der in (None, der.name) for der in scenario.spec.ders])


def _ratings(scenario: Scenario) -> Floats:
    return np.array([der.rating_kva for der in scenario.spec.ders])


def _span(window: Window) -> str:
    return (
        (f" at {window.der}" if window.der else "")
        + (f" from {window.after_s:g} s" if window.after_s else "")
        + (f" to {window.until_s:g} s" if window.until_s else "")
    )
