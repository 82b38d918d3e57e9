"""The search for one law's gains on one scenario: widely in a rehearsal, and then nearby on the bench."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from statistics import fmean

import numpy as np
from scipy.optimize import differential_evolution, minimize

from edge.laws.consensus import ConsensusSettings
from edge.laws.pi import PiSettings, TrackingSettings
from edge.site.file import Control
from edge.site.fleet import Floats
from hil.run.runner import run_scenario
from hil.scenario.file import Scenario
from hil.tuning.devices import pmus_of, slowness
from hil.tuning.objective import cost, costs
from hil.tuning.rehearsal import MAX_DERS, REHEARSED, Rehearsal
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
SAFE_SHARING = 0.9  # of P. With less, `pi-tracking` nears instability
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


class Trials:
    """The cost of each set of gains, none of which is tried twice."""

    def __init__(self, evaluate: Callable[[Options], float]) -> None:
        self._evaluate = evaluate
        self.costs: dict[tuple[tuple[str, float], ...], float] = {}

    def __call__(self, options: Options) -> float:
        if (key := tuple(options.items())) not in self.costs:
            self.costs[key] = self._evaluate(options)
        return self.costs[key]

    def ranked(self) -> list[Options]:
        return [dict(key) for key in sorted(self.costs, key=self.costs.__getitem__)]


class Axes:
    """A law's settings as coordinates on which a step of 1 is a bold one.

    Gains are linear near zero, which they can reach, and logarithmic above. Three digits are kept.
    """

    def __init__(self, start: Options) -> None:
        self.names, self._start = list(start), np.array([*start.values()])
        self._is_fraction = np.array([name.endswith(("_local", "_sharing")) for name in start])
        self.bounds = np.where(self._is_fraction[:, None], (0.0, 2.5), (0.0, 8.0))

    def point(self, options: Options) -> Floats:
        values = np.array([options.get(name, 0.0) for name in self.names])
        point = np.where(self._is_fraction, 2.5 * values, np.arcsinh(2 * values / self._start))
        return np.minimum(point, self.bounds[:, 1])

    def options(self, point: Floats) -> Options:
        values = np.where(self._is_fraction, point / 2.5, self._start * np.sinh(point) / 2)
        return {name: float(f"{value:.3g}") for name, value in zip(self.names, values, strict=True)}


def can_rehearse(scenario: Scenario, law: str) -> bool:
    long_enough = scenario.duration_s - scenario.event_s > 3 * Control().period_s * slowness(scenario)
    return law in REHEARSED and len(scenario.spec.ders) <= MAX_DERS and long_enough


def usual_effort(scenario: Scenario, law: str, objective: str) -> tuple[int, int]:
    if not can_rehearse(scenario, law) or objective != "balanced":
        return EFFORT
    # The seed also sets when each meter refreshes.
    noisy = slowness(scenario) > 1 or any(pmu.noise > NOISY for pmu in pmus_of(scenario))
    return EFFORT_NOISY if noisy else EFFORT_REHEARSED


def tune(search: Search) -> Found:
    scenario, start = trial(search.scenario), starting_gains(search.scenario, search.law)

    def mean_cost(options: Options, first: int, count: int) -> float:
        run = partial(run_scenario, scenario, controller=search.law, options=options)
        return fmean(cost(run(seed=seed), search.objective) for seed in range(first, first + count))

    bench = Trials(partial(mean_cost, first=search.seed, count=search.seeds))
    start_cost, points, tried = bench(start), search.points, bench.costs
    if can_rehearse(scenario, search.law):
        rehearsals = _rehearsals(scenario, search)
        guess, foretold = _evolve(rehearsals, search, start, wary=False)
        if misled := bench(guess) > foretold + MISLED:
            guess, foretold = _evolve(rehearsals, search, start, wary=True)
        if bench(guess) > min(foretold + AS_FORETOLD, *tried.values()) or search.seeds > 1:
            stretch(bench, bench.ranked()[0], min(points, EFFORT_REHEARSED[0]) + 2 - len(tried))
        if misled and min(tried.values()) > start_cost - MISLED:
            points = max(points, len(tried) + RESCUE_POINTS)
    if (left := points - len(tried) + 1) > 2 * len(start) + 1:  # COBYQA needs that many for its first model
        explore(bench, start, left, bench.ranked()[0])
    if search.seeds == 1 and search.points <= EFFORT_REHEARSED[0]:  # with so little noise, one seed ranks them
        return Found(search, bench.ranked()[0], min(tried.values()), start_cost)
    finals = Trials(partial(mean_cost, first=search.seed + search.seeds, count=2 * search.seeds))
    best = min([start, *bench.ranked()[:FINALISTS]], key=finals)
    return Found(search, best, finals(best), finals(start))


def starting_gains(scenario: Scenario, law: str) -> Options:
    """The law's defaults, scaled for a voltage droop that is steep and acts through a lag, as droop (4) does."""
    lag = max(1.0, fmean(der.droop.voltage_tau_s or 0.0 for der in scenario.spec.ders) / Control().period_s)
    return {name: float(f"{value * lag ** LAG_POWERS.get(name, 0):.3g}") for name, value in TUNABLE[law]()}


def _rehearsals(scenario: Scenario, search: Search) -> list[Rehearsal]:
    for stage in (stage for stage in scenario.stages if stage.at_s <= scenario.event_s):
        scenario = replace(scenario, pmus=stage.pmus, inverters=stage.inverters, instruments=stage.instruments)
    seeds = min(search.seeds, EFFORT_NOISY[1]) if slowness(scenario) > 1 else 1  # each has other instants of refresh
    return [Rehearsal(scenario, search.law, search.seed + k) for k in range(seeds)]


def rehearsed_costs(
    points: Floats, axes: Axes, among: Sequence[Rehearsal], objective: str, margin: float = 0.0, calm: bool = False
) -> Floats:
    """The mean over the rehearsals, for each column of `points`."""
    gains = dict(zip(axes.names, np.array([[*axes.options(point).values()] for point in points.T]).T, strict=True))
    return np.mean([costs(each.metrics(gains, margin, calm), each.limits, objective) for each in among], axis=0)


def _evolve(rehearsals: Sequence[Rehearsal], search: Search, start: Options, wary: bool) -> tuple[Options, float]:
    """The best gains that differential evolution finds in the rehearsal, and their cost there.

    If `wary`, it keeps away from the edge of instability, where a small error in the rehearsal tells.
    """
    axes, dice = Axes(start), np.random.default_rng(search.seed)
    lowest, highest = axes.point({"active_sharing": SAFE_SHARING * wary}), axes.bounds[:, 1]
    first = dice.uniform(0, np.minimum(highest, 4), (POPULATION, len(start))) * dice.uniform(0.2, 1, (POPULATION, 1))
    first[0], bounds = axes.point(start), np.column_stack([lowest, highest])
    evaluate = partial(rehearsed_costs, axes=axes, among=rehearsals, objective=search.objective)
    settings = {"maxiter": GENERATIONS, "tol": 0, "atol": 0.002, "polish": False, "updating": "deferred", "seed": dice}
    goal = partial(evaluate, margin=MARGIN, calm=wary)
    best = differential_evolution(goal, bounds, init=first, vectorized=True, **settings).x
    return axes.options(best), float(evaluate(best[:, None])[0])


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
    axes, trials, best = Axes(start), Trials(evaluate), first or start
    for radius in RADII if best == start else RADII[1::2]:
        if (left := points - len(trials.costs)) > 0:
            options = {"maxfev": left, "initial_tr_radius": radius, "final_tr_radius": 0.05}
            settings = {"method": "COBYQA", "bounds": axes.bounds, "options": options}
            minimize(lambda point: trials(axes.options(point)), axes.point(best), **settings)
            best = trials.ranked()[0]
    return trials.ranked()
