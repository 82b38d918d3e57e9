"""How often a Modbus device renews its values, by when they change. It has no time stamp to say so."""

from collections.abc import Sequence

import numpy as np

from edge.commissioning.findings import Finding, failed, passed, skipped, warned
from edge.commissioning.metering import values_of
from edge.site.fleet import Floats
from firmware_bridge.modbus.inverters import Readings

CHANGES = 3  # that it takes to measure
PATIENCE, LEAST_PATIENCE_S = 5, 2.0  # how long a change is waited for, in stated refresh times and at least
OFF, FAR_OFF = 1.25, 3.0  # between the measured time and the stated one
FINE = 1e-4  # of the power; no real load is so steady that a register with such steps stands still
JUMP = 3  # steps; a value that changes by more was being held, and was not merely steady


def _changes(readings: Sequence[Readings]) -> tuple[Floats, Floats]:
    """When the values were first seen changed, and by how much."""
    moves = np.nan_to_num(np.abs(np.diff(values_of(readings), axis=0)))
    changed = moves.any(axis=1)
    return np.array([each.at for each in readings[1:]])[changed], moves[changed]


def undecided(readings: Sequence[Readings], stated_s: float) -> bool:
    """Whether it is worth reading on."""
    if not (readings and readings[-1].voltage_v > 0):
        return False
    times, _ = _changes(readings)
    still_s = readings[-1].at - max(times, default=readings[0].at)
    return len(times) < CHANGES and still_s < max(PATIENCE * stated_s, LEAST_PATIENCE_S)


def swing_hz(readings: Sequence[Readings]) -> float:
    """How far the frequency has surely moved."""
    if not readings:
        return 0.0
    return float(np.nan_to_num(np.ptp(values_of(readings)[:, 1]))) - readings[-1].resolution.step_hz


def check_refresh(
    readings: Sequence[Readings], stated_s: float, table: str, relied_on: bool, site_swing_hz: float
) -> Finding:
    """`relied_on` is false for an inverter's readings that only witness another instrument."""
    if not (readings and readings[-1].voltage_v > 0):
        return skipped("refresh", "it measures nothing just now")
    (times, moves), last = _changes(readings), readings[-1]
    steps = last.resolution
    if len(times) < CHANGES:
        detail = f"its values stood still for {last.at - max(times, default=readings[0].at):.1f} s"
        should_move = steps.step_va <= FINE * abs(last.p_w) or site_swing_hz > JUMP * max(steps.step_hz, 0.01)
        if relied_on and should_move and not undecided(readings, stated_s):
            fix = f"it is frozen: restart it, or a gateway that caches. If it is only slow, raise refresh_s in {table}"
            return failed("refresh", f"{detail}, to the last digit", fix)
        return skipped("refresh", f"{detail}; only a change of load can show whether it is frozen")
    poll_s, gaps = float(np.percentile(np.diff([each.at for each in readings]), 75)), np.diff(times)
    gaps = gaps[gaps <= np.median(gaps) + 1.5 * poll_s]  # a longer one spans a refresh that changed nothing
    found_s, error_s = float(gaps.mean()), poll_s / len(gaps)
    every_poll = len(times) == len(readings) - 1
    detail = f"its values change every {found_s:.2g} s" + (" or less" if every_poll else f" ± {error_s:.1g}")
    detail += f", and refresh_s is {stated_s:g}"
    fix = f"set refresh_s = {found_s:.2g} in {table}"
    if not every_poll and found_s - error_s > OFF * stated_s:
        held = (moves > JUMP * np.array([steps.step_v, steps.step_hz, steps.step_va, steps.step_va])).any(axis=1)
        if held.mean() < 0.5:
            return skipped("refresh", f"{detail}; its steps may be too coarse to show each refresh")
        return (failed if relied_on and found_s > FAR_OFF * stated_s else warned)("refresh", detail, fix)
    if relied_on and OFF * (found_s + error_s) < stated_s:
        return warned("refresh", detail, f"{fix}, and control will be quicker")
    return passed("refresh", detail)
