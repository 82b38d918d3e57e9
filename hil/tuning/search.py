"""The search for one law's gains on one scenario: COBYQA on a few seeds, then its best points on fresh ones."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from statistics import fmean

import numpy as np
from scipy.optimize import minimize

from edge.laws.consensus import ConsensusSettings
from edge.laws.pi import PiSettings, TrackingSettings
from edge.site.file import Control
from edge.site.fleet import Floats
from hil.run.runner import run_scenario
from hil.scenario.file import Scenario
from hil.tuning.objective import cost

TUNABLE = {"pi": PiSettings, "pi-tracking": TrackingSettings, "consensus": ConsensusSettings}
FIRST_SEED = 1000  # comparisons use seeds from 0, so no gain is fitted to noise that it is later judged on
FINALISTS = 3
RADII = (0.6, 0.3, 0.9, 0.15)  # of the first steps of each start
# Such a droop needs more gain to move the voltage, and far less to share reactive power.
LAG_POWERS = {
    "voltage_kp": 1,
    "voltage_ki": 0.5,
    "voltage_leak_per_s": -1,
    "reactive_coupling": -1,
    "reactive_sharing": -1,
}

Options = dict[str, float]


@dataclass(frozen=True, slots=True)
class Search:
    scenario: Scenario
    law: str
    objective: str
    points: int
    seeds: int  # for each point; the finals have twice as many
    seed: int


@dataclass(frozen=True, slots=True)
class Found:
    law: str
    options: Options
    cost: float  # the mean over the finals' seeds
    start_cost: float


@dataclass(frozen=True, slots=True)
class _Axis:
    """A setting as a coordinate on which a step of 1 is a bold one."""

    name: str
    start: float

    @property
    def is_fraction(self) -> bool:
        return self.name.endswith(("_local", "_sharing"))

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, 2.5 if self.is_fraction else 8.0

    @property
    def origin(self) -> float:
        return 2.5 * self.start if self.is_fraction else math.asinh(2)

    def value(self, coordinate: float) -> float:
        """Gains are linear near zero, which they can reach, and logarithmic above. Three digits are kept."""
        return float(f"{coordinate / 2.5 if self.is_fraction else self.start * math.sinh(coordinate) / 2:.3g}")


def tune(search: Search) -> Found:
    def evaluate(options: Options, first: int, count: int) -> float:
        run = partial(run_scenario, search.scenario, controller=search.law, options=options)
        return fmean(cost(run(seed=seed), search.objective) for seed in range(first, first + count))

    start = starting_gains(search.scenario, search.law)
    tried = explore(lambda options: evaluate(options, search.seed, search.seeds), start, search.points)
    finalists = [start, *tried[:FINALISTS]]
    costs = [evaluate(options, search.seed + search.seeds, 2 * search.seeds) for options in finalists]
    return Found(search.law, finalists[int(np.argmin(costs))], min(costs), costs[0])


def starting_gains(scenario: Scenario, law: str) -> Options:
    """The law's defaults, scaled for a voltage droop that is steep and acts through a lag, as droop (4) does."""
    lag = max(1.0, fmean(der.droop.voltage_tau_s or 0.0 for der in scenario.spec.ders) / Control().period_s)
    return {name: float(f"{value * lag ** LAG_POWERS.get(name, 0):.3g}") for name, value in TUNABLE[law]()}


def explore(evaluate: Callable[[Options], float], start: Mapping[str, float], points: int) -> list[Options]:
    """At most `points` settings tried, best first. The search starts again from its best point until they are spent."""
    axes = [_Axis(name, value) for name, value in start.items()]
    tried: dict[tuple[float, ...], tuple[float, Floats]] = {}

    def at(point: Floats) -> float:
        values = tuple(axis.value(coordinate) for axis, coordinate in zip(axes, point, strict=True))
        if values not in tried:
            tried[values] = evaluate(dict(zip(start, values, strict=True))), point.copy()
        return tried[values][0]

    best = np.array([axis.origin for axis in axes])
    for radius in RADII:
        if len(tried) < points:
            options = {"maxfev": points - len(tried), "initial_tr_radius": radius, "final_tr_radius": 0.05}
            minimize(at, best, method="COBYQA", bounds=[axis.bounds for axis in axes], options=options)
            best = min(tried.values(), key=lambda each: each[0])[1]
    return [dict(zip(start, values, strict=True)) for values in sorted(tried, key=lambda values: tried[values][0])]
