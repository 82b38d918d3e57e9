"""The search for one law's gains on one scenario: Nelder-Mead on one seed, then its best points on further seeds."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from edge.laws.consensus import ConsensusSettings
from edge.laws.pi import PiSettings, TrackingSettings
from edge.laws.protocol import Floats
from hil.runner import run_scenario
from hil.scenario import Scenario
from hil.tuning.objective import cost

TUNABLE = {"pi": PiSettings, "pi-tracking": TrackingSettings, "consensus": ConsensusSettings}
FIRST_SEED = 1000  # comparisons use seeds from 0, so no gain is fitted to noise that it is later judged on
FINALISTS = 4
FINAL_SEEDS = 4
FINAL_RUNS = (FINALISTS + 1) * FINAL_SEEDS

Options = dict[str, float]


@dataclass(frozen=True, slots=True)
class Search:
    scenario: Scenario
    law: str
    objective: str
    runs: int  # in all, the finals included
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
    def evaluate(options: Options, seed: int) -> float:
        outcome = run_scenario(search.scenario, controller=search.law, options=options, seed=seed)
        return cost(outcome, search.objective)

    start = starting_gains(search.scenario, search.law)
    tried = explore(lambda options: evaluate(options, search.seed), start, search.runs - FINAL_RUNS)
    seeds = range(search.seed + 1, search.seed + 1 + FINAL_SEEDS)
    finalists = [start, *tried[:FINALISTS]]
    costs = [float(np.mean([evaluate(options, seed) for seed in seeds])) for options in finalists]
    return Found(search.law, finalists[int(np.argmin(costs))], min(costs), costs[0])


def starting_gains(scenario: Scenario, law: str) -> Options:
    """The law's defaults. A voltage droop that acts through a lag needs the more gain, the longer the lag."""
    gains = TUNABLE[law]().model_dump()
    lag = max(1.0, float(np.mean([der.droop.voltage_tau_s or 0.0 for der in scenario.spec.ders])) / 0.06)
    if "voltage_kp" in gains:
        gains["voltage_kp"] *= lag
        gains["voltage_ki"] *= math.sqrt(lag)
    return gains


def explore(evaluate: Callable[[Options], float], start: Mapping[str, float], runs: int) -> list[Options]:
    """The points tried, best first. A simplex that has collapsed starts again at the best point."""
    axes = [_Axis(name, value) for name, value in start.items()]
    tried: dict[tuple[float, ...], tuple[float, Floats]] = {}

    def at(point: Floats) -> float:
        values = tuple(axis.value(coordinate) for axis, coordinate in zip(axes, point, strict=True))
        if values not in tried and len(tried) < runs:
            tried[values] = evaluate(dict(zip(start, values, strict=True))), point.copy()
        return tried[values][0] if values in tried else math.inf

    best = np.array([axis.origin for axis in axes])
    for size in (0.8, -0.6, 0.4, -0.3, 0.2, -0.1):
        if len(tried) == runs:
            break
        options = {"initial_simplex": _simplex(best, size, axes), "maxfev": runs - len(tried) + 1, "adaptive": True}
        bounds = [axis.bounds for axis in axes]
        minimize(at, best, method="Nelder-Mead", bounds=bounds, options={**options, "xatol": 0.15, "fatol": 0.02})
        best = min(tried.values(), key=lambda each: each[0])[1]
    return [dict(zip(start, values, strict=True)) for values in sorted(tried, key=lambda values: tried[values][0])]


def _simplex(centre: Floats, size: float, axes: Sequence[_Axis]) -> Floats:
    low, high = np.array([axis.bounds for axis in axes]).T
    steps = np.where((low <= centre + size) & (centre + size <= high), size, -size)
    return np.vstack([centre, centre + np.diag(steps)])
