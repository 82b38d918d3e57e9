"""The search for one law's gains on one scenario: widely in a rehearsal, and then nearby on the bench."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from statistics import fmean

import numpy as np
from scipy.optimize import differential_evolution, minimize

from edge.laws.consensus import ConsensusSettings
from edge.laws.pi import PiSettings, TrackingSettings
from edge.site.file import Control
from edge.site.fleet import Floats
from hil.devices.meters.settings import Instrument
from hil.run.runner import prepare, run_scenario
from hil.scenario.file import Scenario
from hil.tuning.objective import cost, costs
from hil.tuning.rehearsal import MAX_DERS, REHEARSED, Rehearsal
from hil.tuning.response import instruments, slowness
from hil.tuning.trial import trial

TUNABLE = {"pi": PiSettings, "pi-tracking": TrackingSettings, "consensus": ConsensusSettings}
FIRST_SEED = 1000  # comparisons use seeds from 0, so no gain is fitted to noise that it is later judged on
FINALISTS = 3
# Sets of gains tried on the bench, and runs for each.
EFFORT, EFFORT_REHEARSED, EFFORT_NOISY = (60, 2), (12, 1), (12, 3)
NOISY = 0.002  # with more PMU noise than this, one seed does not rank two sets
POPULATION, GENERATIONS = 48, 40  # of the rehearsal
MARGIN = 0.3  # of the settling bands: an overshoot that just fits them in the rehearsal may not on the bench
AS_FORETOLD = 0.05  # in cost: within about 5 % on one RMS, the bench has confirmed the rehearsal
MISLED = 0.2  # the rehearsal missed something, such as a guard that acts
SAFE_SHARING = 0.9  # of P. With less, `pi-tracking` nears instability, where a small error in the rehearsal tells
RESCUE_POINTS = 24  # more on the bench, if a rehearsal that misled has led nowhere
STRETCH = 1.2  # the first factor on a group of gains, on the bench
GROUPS = ("frequency_kp", "frequency_k", "voltage_k")  # by how their names begin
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
    search: Search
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

    def coordinate(self, value: float) -> float:
        return min(2.5 * value if self.is_fraction else math.asinh(2 * value / self.start), self.bounds[1])

    def value(self, coordinate: float) -> float:
        """Gains are linear near zero, which they can reach, and logarithmic above. Three digits are kept."""
        return float(f"{coordinate / 2.5 if self.is_fraction else self.start * math.sinh(coordinate) / 2:.3g}")


def can_rehearse(scenario: Scenario, law: str) -> bool:
    long_enough = scenario.duration_s - scenario.event_s > 3 * Control().period_s
    return law in REHEARSED and len(scenario.spec.ders) <= MAX_DERS and long_enough


def usual_effort(scenario: Scenario, law: str, objective: str) -> tuple[int, int]:
    if not can_rehearse(scenario, law) or objective != "balanced":
        return EFFORT
    # The seed also sets when each meter refreshes.
    noisy = any(isinstance(each, Instrument) or each.noise > NOISY for each in instruments(scenario))
    return EFFORT_NOISY if noisy else EFFORT_REHEARSED


def tune(search: Search) -> Found:
    scenario, start = trial(search.scenario), starting_gains(search.scenario, search.law)
    tried: dict[tuple[float, ...], float] = {}

    def evaluate(options: Options, first: int, count: int) -> float:
        run = partial(run_scenario, scenario, controller=search.law, options=options)
        return fmean(cost(run(seed=seed), search.objective) for seed in range(first, first + count))

    def on_bench(options: Options) -> float:
        if (key := tuple(options.values())) not in tried:
            tried[key] = evaluate(options, search.seed, search.seeds)
        return tried[key]

    def ranked() -> list[Options]:
        return [dict(zip(start, key, strict=True)) for key in sorted(tried, key=tried.__getitem__)]

    start_cost, points = on_bench(start), search.points
    if can_rehearse(scenario, search.law):
        guess, foretold = rehearse(scenario, search, start)
        if on_bench(guess) > foretold + MISLED and "active_sharing" in start:
            on_bench(rehearse(scenario, search, start, SAFE_SHARING)[0])
        if on_bench(guess) > foretold + AS_FORETOLD or search.seeds > 1:
            stretch(on_bench, ranked()[0], min(points, EFFORT_REHEARSED[0]) + 2 - len(tried))
        if on_bench(guess) > foretold + MISLED and min(tried.values()) > start_cost - MISLED:
            points = max(points, len(tried) + RESCUE_POINTS)
    if (left := points - len(tried) + 1) > 2 * len(start) + 1:  # COBYQA needs that many for its first model
        explore(on_bench, start, left, ranked()[0])
    if search.seeds == 1 and search.points <= EFFORT_REHEARSED[0]:  # with so little noise, one seed ranks them
        return Found(search, ranked()[0], min(tried.values()), start_cost)
    finalists = [start, *ranked()[:FINALISTS]]
    finals = [evaluate(options, search.seed + search.seeds, 2 * search.seeds) for options in finalists]
    return Found(search, finalists[int(np.argmin(finals))], min(finals), finals[0])


def starting_gains(scenario: Scenario, law: str) -> Options:
    """The law's defaults, scaled for a voltage droop that is steep and acts through a lag, as droop (4) does."""
    lag = max(1.0, fmean(der.droop.voltage_tau_s or 0.0 for der in scenario.spec.ders) / Control().period_s)
    return {name: float(f"{value * lag ** LAG_POWERS.get(name, 0):.3g}") for name, value in TUNABLE[law]()}


def rehearse(scenario: Scenario, search: Search, start: Options, least_sharing: float = 0.0) -> tuple[Options, float]:
    """The best gains that differential evolution finds in the rehearsal, and their cost there."""
    for stage in (stage for stage in scenario.stages if stage.at_s <= scenario.event_s):
        scenario = replace(scenario, pmus=stage.pmus, inverters=stage.inverters, instruments=stage.instruments)
    site = prepare(scenario, search.law, None, search.seed)[2]
    seeds = search.seeds if slowness(scenario) > 1 else 1  # each has the meters refresh at other instants
    rehearsals = [Rehearsal(scenario, site, search.seed + k) for k in range(min(seeds, EFFORT_NOISY[1]))]
    axes, dice = [_Axis(name, value) for name, value in start.items()], np.random.default_rng(search.seed)

    def evaluate(points: Floats, margin: float = MARGIN) -> Floats:
        gains = {axis.name: np.array([*map(axis.value, row)]) for axis, row in zip(axes, points, strict=True)}
        metrics = (rehearsal.metrics(search.law, gains, margin) for rehearsal in rehearsals)
        return np.mean([costs(each, scenario.limits, search.objective) for each in metrics], axis=0)

    bounds = np.array([axis.bounds for axis in axes])
    for row, axis in zip(bounds, axes, strict=True):
        row[0] = axis.coordinate(least_sharing) if axis.name == "active_sharing" else row[0]
    first = dice.uniform(0, np.minimum(bounds[:, 1], 4), (POPULATION, len(axes))) * dice.uniform(
        0.2, 1, (POPULATION, 1)
    )
    first[0] = [axis.coordinate(axis.start) for axis in axes]
    settings = {"maxiter": GENERATIONS, "tol": 0, "atol": 0.002, "polish": False, "updating": "deferred"}
    best = differential_evolution(evaluate, bounds, init=first, seed=dice, vectorized=True, **settings).x
    options = {axis.name: axis.value(coordinate) for axis, coordinate in zip(axes, best, strict=True)}
    return options, float(evaluate(best[:, None], 0.0)[0])


def stretch(evaluate: Callable[[Options], float], options: Options, points: int) -> None:
    """Scale one group of gains at a time, for as long as that pays, since a guard may not like the rehearsal's."""
    best = evaluate(options)
    moves = [(group, factor) for factor in (1 / STRETCH, STRETCH) for group in GROUPS]
    for _ in range(points - 1):
        if not moves:
            return
        group, factor = moves.pop(0)
        scaled = {name: float(f"{factor * v:.3g}") if name.startswith(group) else v for name, v in options.items()}
        if (found := evaluate(scaled)) < best:
            options, best = scaled, found
            moves = [*(move for move in moves if move[0] != group), (group, factor**1.5)]


def explore(
    evaluate: Callable[[Options], float], start: Options, points: int, first: Options | None = None
) -> list[Options]:
    """At most `points` settings tried, best first. The search starts again from its best point until they are spent."""
    axes = [_Axis(name, value) for name, value in start.items()]
    tried: dict[tuple[float, ...], tuple[float, Floats]] = {}

    def at(point: Floats) -> float:
        values = tuple(axis.value(coordinate) for axis, coordinate in zip(axes, point, strict=True))
        if values not in tried:
            tried[values] = evaluate(dict(zip(start, values, strict=True))), point.copy()
        return tried[values][0]

    best = np.array([axis.coordinate((first or start)[axis.name]) for axis in axes])
    for radius in RADII if first in (None, start) else RADII[1::2]:
        if len(tried) < points:
            options = {"maxfev": points - len(tried), "initial_tr_radius": radius, "final_tr_radius": 0.05}
            minimize(at, best, method="COBYQA", bounds=[axis.bounds for axis in axes], options=options)
            best = min(tried.values(), key=lambda each: each[0])[1]
    return [dict(zip(start, values, strict=True)) for values in sorted(tried, key=lambda values: tried[values][0])]
