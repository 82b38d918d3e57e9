"""The run on which a set of gains is tried."""

import math
from dataclasses import replace
from fractions import Fraction

from hil.faults.base import Fault
from hil.faults.plant import LoadStep
from hil.run.runner import prepare
from hil.scenario.file import Scenario
from hil.tuning.devices import pmus_of, slowness

LEAD_S = 3.0  # of control before the first step that is kept


def trial(scenario: Scenario) -> Scenario:
    """The scenario without `no_harm`, which judges the product and would only hold a rival back.

    Fixed gains learn nothing. So where only load steps come before the event, the run starts shortly before
    the last of them, which a slow loop may still be answering.
    """
    scenario = replace(scenario, limits=scenario.limits.model_copy(update={"no_harm": False}))
    limits, event_s = scenario.limits, scenario.event_s
    timed = limits.bands or limits.bumpless or scenario.expectations or scenario.stages or scenario.spec.curves
    earlier = [fault for fault in scenario.faults if fault.start_s < event_s]
    if timed or not all(isinstance(fault, LoadStep) for fault in earlier):
        return scenario
    last_s = max((t for fault in earlier for t in (fault.start_s, fault.end_s) if t < event_s), default=event_s)
    lead_s = LEAD_S * slowness(scenario)
    beat_s, first_s = _beat_s(scenario), max(min(last_s - lead_s, event_s - 2 * lead_s), event_s - 4 * lead_s)
    if (cut_s := (first_s - scenario.control_start_s) // beat_s * beat_s) <= 0:
        return scenario
    faults = tuple(
        _earlier(fault, cut_s, first_s + lead_s) for fault in scenario.faults if fault.end_s >= first_s + lead_s - 1e-9
    )
    return replace(scenario, faults=faults, event_s=round(event_s - cut_s, 9), duration_s=scenario.duration_s - cut_s)


def _earlier(fault: Fault, by_s: float, kept_from_s: float) -> Fault:
    start_s = round(fault.start_s - by_s, 9) if fault.start_s >= kept_from_s - 1e-9 else 0.0
    duration_s = fault.duration_s and round(fault.end_s - by_s - start_s, 9)
    return fault.model_copy(update={"start_s": start_s, "duration_s": duration_s})


def _beat_s(scenario: Scenario) -> float:
    """After this time, the cycles and the frames fall as they did. When a meter refreshes is chance in any case."""
    periods_s = [1 / pmu.rate(scenario.spec.nominal_hz) for pmu in pmus_of(scenario)]
    periods_s.append(prepare(scenario, None, None, 0)[2].control.period_s)
    periods = [Fraction(period_s).limit_denominator(1000) for period_s in periods_s]
    return math.lcm(*(period.numerator for period in periods)) / math.gcd(*(period.denominator for period in periods))
