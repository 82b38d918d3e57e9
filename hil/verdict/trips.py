"""IEEE 1547-2018, category III: what a DER must ride through, and its default trip settings."""

from dataclasses import dataclass

from hil.metrics.spans import longest
from hil.plant.protocol import TRACE_STEP_S, Trace
from hil.verdict.outcome import Check

_CESSATION = "; momentary cessation: a real inverter may stop its current here, and the simulated ones do not"


@dataclass(frozen=True, slots=True)
class Curve:
    quantity: str  # a field of the trace
    above: bool
    threshold: float  # frequencies are for a 60 Hz site
    longest_s: float  # that a DER may stay beyond it
    ceases: bool = False  # beyond it, an inverter may stop its current at once, without tripping


# As in EPRI's OpenDER, `rt_crit.py`. Past these a DER may trip, whatever its settings.
RIDE_THROUGH = (
    Curve("voltage_pu", True, 1.20, 0.0),
    Curve("voltage_pu", True, 1.10, 12.0, ceases=True),
    Curve("voltage_pu", False, 0.88, 20.0),
    Curve("voltage_pu", False, 0.70, 10.0),
    Curve("voltage_pu", False, 0.50, 1.0, ceases=True),
    Curve("frequency_hz", True, 61.8, 0.0),
    Curve("frequency_hz", True, 61.2, 299.0),
    Curve("frequency_hz", False, 58.8, 299.0),
    Curve("frequency_hz", False, 57.0, 0.0),
)
# By these clearing times it must have tripped.
TRIPS = (
    Curve("voltage_pu", True, 1.20, 0.16),
    Curve("voltage_pu", True, 1.10, 13.0, ceases=True),
    Curve("voltage_pu", False, 0.88, 21.0),
    Curve("voltage_pu", False, 0.50, 2.0, ceases=True),
    Curve("frequency_hz", True, 62.0, 0.16),
    Curve("frequency_hz", True, 61.2, 300.0),
    Curve("frequency_hz", False, 58.5, 300.0),
    Curve("frequency_hz", False, 56.5, 0.16),
)


def trip_checks(
    trace: Trace, ders: tuple[str, ...], nominal_hz: float, curves: tuple[Curve, ...] = TRIPS
) -> list[Check]:
    """For each curve, the longest unbroken time that a running DER spent beyond it."""
    checks = []
    for curve in curves:
        scale, unit = (nominal_hz / 60, "Hz") if curve.quantity == "frequency_hz" else (1.0, "pu")
        threshold, values = scale * curve.threshold, getattr(trace, curve.quantity)
        beyond = (values > threshold if curve.above else values < threshold) & trace.running
        longest_s, detail, from_s = 0.0, "", None
        if beyond.any():
            der, (first, rows) = max(zip(ders, map(longest, beyond.T), strict=True), key=lambda each: each[1][1])
            longest_s, from_s = round(TRACE_STEP_S * rows, 6), float(trace.time_s[first])
            detail = f"{der}, from {from_s:.2f} s" + _CESSATION * curve.ceases
        name = f"IEEE 1547: time {'above' if curve.above else 'below'} {threshold:.4g} {unit}"
        passed = not longest_s or longest_s < curve.longest_s
        checks.append(Check(name, passed, longest_s, None, curve.longest_s, "s", detail, None if passed else from_s))
    return checks


def no_worse_check(controlled: list[Check], droop_alone: list[Check]) -> Check:
    """Count the curves that only the controlled run crosses. `droop_alone` may be empty if it crosses none."""
    inevitable = {check.name for check in droop_alone if not check.passed}
    worse = [check for check in controlled if not check.passed and check.name not in inevitable]
    detail = "; ".join(f"{check.name} was {check.value:g} s at {check.detail}" for check in worse)
    from_s = min((check.from_s for check in worse if check.from_s is not None), default=None)
    name = "trip curves crossed that droop alone stays inside"
    return Check(name, not worse, len(worse), None, 0, "", detail, from_s)
