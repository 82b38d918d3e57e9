"""The default trip settings of IEEE 1547-2018, category III."""

from dataclasses import dataclass

import numpy as np

from hil.plant.protocol import TRACE_STEP_S, Trace
from hil.verdict.outcome import Check


@dataclass(frozen=True, slots=True)
class Curve:
    quantity: str  # a field of the trace
    above: bool
    threshold: float  # frequencies are for a 60 Hz site
    clearing_s: float
    ceases: bool = False  # beyond it, an inverter may stop its current at once, without tripping


CURVES = (
    Curve("voltage_pu", True, 1.20, 0.16),
    Curve("voltage_pu", True, 1.10, 13.0, ceases=True),
    Curve("voltage_pu", False, 0.88, 21.0),
    Curve("voltage_pu", False, 0.50, 2.0, ceases=True),
    Curve("frequency_hz", True, 62.0, 0.16),
    Curve("frequency_hz", True, 61.2, 300.0),
    Curve("frequency_hz", False, 58.5, 300.0),
    Curve("frequency_hz", False, 56.5, 0.16),
)


def trip_checks(trace: Trace, ders: tuple[str, ...], nominal_hz: float) -> list[Check]:
    """For each curve, the longest unbroken time that a running DER spent beyond it."""
    checks = []
    for curve in CURVES:
        scale, unit = (nominal_hz / 60, "Hz") if curve.quantity == "frequency_hz" else (1.0, "pu")
        threshold, values = scale * curve.threshold, getattr(trace, curve.quantity)
        beyond = (values > threshold if curve.above else values < threshold) & trace.running
        longest_s, detail = 0.0, ""
        if beyond.any():
            edges = np.diff(beyond.T.astype(np.int8), prepend=0, append=0)
            (der, first), (_, last) = np.nonzero(edges == 1), np.nonzero(edges == -1)
            worst = int(np.argmax(last - first))
            longest_s = round(TRACE_STEP_S * int(last[worst] - first[worst]), 6)
            detail = f"{ders[der[worst]]}, from {trace.time_s[first[worst]]:.2f} s"
            if curve.ceases:
                detail += (
                    "; momentary cessation: a real inverter may stop its current here, and the plant's DERs do not"
                )
        name = f"IEEE 1547: time {'above' if curve.above else 'below'} {threshold:.4g} {unit}"
        checks.append(Check(name, longest_s < curve.clearing_s, longest_s, None, curve.clearing_s, "s", detail))
    return checks


def no_worse_check(controlled: list[Check], droop_alone: list[Check]) -> Check:
    """Count the curves that only the controlled run crosses. `droop_alone` may be empty if it crosses none."""
    inevitable = {check.name for check in droop_alone if not check.passed}
    worse = [check for check in controlled if not check.passed and check.name not in inevitable]
    detail = "; ".join(f"{check.name} was {check.value:g} s at {check.detail}" for check in worse)
    return Check("trip curves crossed that droop alone stays inside", not worse, len(worse), None, 0, "", detail)
