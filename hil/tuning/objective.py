"""What the search minimises: the figures that comparisons report, within the scenario's own limits."""

from collections.abc import Mapping

import numpy as np

from edge.site.fleet import Floats
from hil.scenario.limits import Limits
from hil.verdict.outcome import Outcome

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
    metrics = {name: np.array(value, float) for name, value in outcome.metrics.items()}
    failed = (check for check in outcome.checks if not check.passed)
    return float(_weighed(metrics, objective) + sum(_excess(np.array(c.value, float), c.low, c.high) for c in failed))


def costs(metrics: Mapping[str, Floats], limits: Limits, objective: str) -> Floats:
    """The same for many runs at once, within the limits on those `metrics`."""
    total = _weighed(metrics, objective if objective in metrics else "balanced")
    for name, bounds in limits.metrics.items():
        if (values := metrics.get(name)) is not None:
            failed = np.clip(values, bounds.min, bounds.max) != values
            total = total + failed * _excess(values, bounds.min, bounds.max)
    return total


def _weighed(metrics: Mapping[str, Floats], objective: str) -> Floats:
    terms = BALANCED if objective == "balanced" else {objective: (1.0, 1e-9)}
    total = np.clip(5 * (np.nan_to_num(metrics["peak_loading_pu"]) - 1), 0, 5)
    for name, (weight, floor) in terms.items():
        total = total + weight * np.log(floor + np.abs(np.nan_to_num(metrics[name], nan=NEVER)))
    return np.asarray(total)


def _excess(value: Floats, low: float | None, high: float | None) -> Floats:
    """From 0.1 just past a limit to 2.1 far past it, so that the search can tell which way the limit lies."""
    miss = np.fmin(*(np.abs(value / (edge or np.nan) - 1) for edge in (low, high)))
    return np.asarray(0.1 + 2 * np.nan_to_num(miss / (1 + miss), nan=1))
