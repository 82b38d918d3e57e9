"""One set of PI gains for all the field plants: the rival of a user who has no model of the plant to tune on.

    python benchmarks/one_set.py [--generations 60] [--points 14] [--out benchmarks/one-set.tuning.toml]

A set's cost is the tuner's, as a mean over the plants. Where it never settles, it counts as taking 100 s and as failing
the scenario's limit. Each law is searched widely in the tuner's rehearsal, from the gains of each plant and from random
ones, and then nearby on the bench. There the law that leads gets up to `--points` more sets, and the other half that.
"""

import argparse
import math
import os
from functools import partial
from pathlib import Path
from statistics import fmean

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import tomli_w
from against_pi import FIELD, ONE_SET, RIVALS, run
from scipy.optimize import differential_evolution

from hil.campaign.pool import Pool
from hil.scenario.file import load_scenario
from hil.scenario.gains import TunedLaw, Tuning, tuned_options
from hil.tuning.rehearsal import Rehearsal
from hil.tuning.search import FINALISTS, FIRST_SEED, MARGIN, TUNABLE, Axes, Trials, rehearsed_costs, stretch
from hil.tuning.trial import trial

POPULATION = 64
FINAL_SEEDS = (FIRST_SEED + 1, FIRST_SEED + 2)
SCENARIOS = [trial(load_scenario(name)) for name in FIELD]


def rehearse(law, generations):
    """The best few sets that differential evolution finds."""
    start, dice = dict(TUNABLE[law]()), np.random.default_rng(FIRST_SEED)
    axes, plants = Axes(start), [Rehearsal(s, law, FIRST_SEED) for s in SCENARIOS]
    known = [start, *(tuned_options(s.spec.name, law) for s in SCENARIOS)]
    first = dice.uniform(0, np.minimum(axes.bounds[:, 1], 4), (POPULATION, len(start)))
    first[: len(known)] = [*map(axes.point, known)]
    evaluate = partial(rehearsed_costs, axes=axes, among=plants, objective="balanced", margin=MARGIN)
    settings = {"maxiter": generations, "tol": 0, "polish": False, "updating": "deferred", "vectorized": True}
    found = differential_evolution(evaluate, axes.bounds, init=first, seed=dice, **settings)
    print(f"{law}: {POPULATION * (found.nit + 1)} sets rehearsed, the best at {found.fun:.3f}", flush=True)
    return [*map(axes.options, found.population[np.argsort(found.population_energies)[:FINALISTS]])]


def on_bench(pool, law, seeds, options):
    runs = [*pool.run(run, [(s.name, s, law, options, seed) for s in SCENARIOS for seed in seeds])]
    mean = fmean(figures["cost"] for _, figures in runs)
    never = sorted({name for name, figures in runs if figures["settling_s"] == math.inf})
    print(f"{law} on seeds {seeds}: {mean:.3f} with {options}; never settles at {never or 'none'}", flush=True)
    return mean


def search(pool, generations, points):
    trials = {law: Trials(partial(on_bench, pool, law, (FIRST_SEED,))) for law in RIVALS}
    least = {law: min(map(trials[law], (dict(TUNABLE[law]()), *rehearse(law, generations)))) for law in RIVALS}
    for law, tried in trials.items():
        stretch(tried, tried.ranked()[0], 1 + (points if law == min(least, key=least.get) else points // 2))
        yield law, min(tried.ranked()[:FINALISTS], key=partial(on_bench, pool, law, FINAL_SEEDS))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--generations", type=int, default=60)
    parser.add_argument("--points", type=int, default=14)
    parser.add_argument("--out", type=Path, default=ONE_SET)
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    command = f"python benchmarks/one_set.py --generations {given.generations} --points {given.points}"
    with Pool(given.workers) as pool:
        found = dict(search(pool, given.generations, given.points))
    laws = {law: TunedLaw(command=command, options=best) for law, best in found.items()}
    given.out.write_text(tomli_w.dumps(Tuning(format=1, plant="every field plant", law=laws).model_dump()))


if __name__ == "__main__":
    main()
