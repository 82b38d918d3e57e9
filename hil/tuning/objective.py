"""What the search minimises: the figures that comparisons report, within the scenario's own limits."""

import math

from hil.verdict.outcome import Check, Outcome

# Each metric's weight, and the level below which it stops mattering. The transient counts as much as all the rest.
BALANCED = {
    "frequency_rms_hz": (1.0, 0.001),
    "voltage_rms_pu": (1.0, 0.0001),
    "settling_s": (0.5, 0.05),
    "steady_frequency_rms_hz": (0.2, 0.01),
    "steady_voltage_rms_pu": (0.2, 0.002),
}
NEVER = 100.0  # stands for a metric that has no value, such as the settling time of a loop that does not settle
BROKEN = 100.0  # the cost of a run without a verdict


def cost(outcome: Outcome, objective: str) -> float:
    """A weighted sum of logarithms, so that 1 % off any metric is worth the same at any size.

    `objective` is "balanced" or one metric. Each limit that the run fails costs extra, as does an overloaded DER.
    """
    if outcome.verdict == "error":
        return BROKEN
    terms = BALANCED if objective == "balanced" else {objective: (1.0, 1e-9)}
    total = 0.0
    for name, (weight, floor) in terms.items():
        value = outcome.metrics[name]
        total += weight * math.log(floor + (NEVER if value is None else abs(value)))
    overload = max((outcome.metrics["peak_loading_pu"] or 0.0) - 1, 0.0)
    return total + min(5 * overload, 5.0) + sum(_excess(check) for check in outcome.checks if not check.passed)


def _excess(check: Check) -> float:
    """From 0.1 just past a limit to 2.1 far past it, so that the search can tell which way the limit lies."""
    edges = [edge for edge in (check.low, check.high) if edge]
    if check.value is None or not edges:
        return 2.1
    miss = min(abs(check.value / edge - 1) for edge in edges)
    return 0.1 + 2 * miss / (1 + miss)
