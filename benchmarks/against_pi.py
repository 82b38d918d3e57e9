"""The default law over a PI that was tuned for each plant, on real equipment.

    python benchmarks/against_pi.py FOLDER [GROUP ...] [--plants 100] [--first-seed 0] [--seeds 3]
        [--first-noise-seed 0] [--again]

FOLDER keeps the runs and the gains, so it resumes. `--again` drops the default law's runs, after a change to it.
The rival is the better of `pi` and `pi-tracking`, by the tuner's cost. Ratios are geometric means over the cases of the
medians over seeds. Every case has three load steps from which a law may learn, and is judged on a fourth.
`--first-seed` draws the generated plants, and `--first-noise-seed` the runs of every group. In the group `one-set`, the
rival is one law with one set of gains for all plants, which one_set.py found.

The rivals run behind the controller's guards, on the same readings, and are tuned for the judged step on other seeds.
The field plants are invented, but for one from MIT Lincoln Laboratory's Banshee. The village is left out, since a
governor holds its frequency. In `quick-meters` and `slow-meters` a meter stands in for each PMU, with values that are
means over 0.2 s and refresh out of step. This searches the field plants' stored gains again, and keeps the better:

    akooc-hil tune field --controller pi --controller pi-tracking --out configs/tuning/field --force
"""

import argparse
import json
import math
import os
from itertools import islice
from pathlib import Path
from statistics import fmean, geometric_mean, median
from typing import NamedTuple

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from akooc._files.builtin import CONFIGS
from hil.campaign.pool import Pool
from hil.plant.generate import fair_plants, write_scenario
from hil.run.runner import run_scenario
from hil.scenario.file import Scenario, load_scenario, vary
from hil.scenario.gains import load_tuning, tuned_options
from hil.tuning.objective import cost
from hil.tuning.search import FIRST_SEED, Search, tune, usual_effort
from hil.tuning.trial import trial

RIVALS = ("pi", "pi-tracking")
METRICS = ("settling_s", "frequency_rms_hz", "voltage_rms_pu")
ROW_S = 0.01  # a loop that never leaves the band has settled within one row of the trace
PROBING, QUIET = {"probe": True}, {"probe": False}
# At the village a governor holds the frequency, and every law lets go of it.
FIELD = sorted({path.stem for path in (CONFIGS / "scenarios" / "field").glob("*.toml")} - {"field-village"})
ONE_SET = Path(__file__).with_name("one-set.tuning.toml")
TUNING_SEEDS = range(FIRST_SEED, FIRST_SEED + 100)  # kept for the searches for gains


class Case(NamedTuple):
    name: str
    scenario: Scenario
    options: dict
    tuned_on: str | None = None  # the built-in plant whose gains the rivals have. Otherwise they are tuned here
    one_set: bool = False  # the rivals have the same gains at every plant instead

    def rival(self, law):
        return f"{self.name} {law}" + " with one set" * self.one_set


def of_field(name, label="", options=PROBING, faults=(), settings=None):
    scenario = load_scenario(name)
    scenario = vary(scenario, {"fault": [*faults, *scenario.tables["fault"]], "event_s": scenario.event_s})
    return Case(f"{name} {label}".strip(), vary(scenario, settings), options, None if settings else scenario.spec.name)


def response(name, **keys):
    return {f"inverters.der.{der.name}.{k}": v for der in load_scenario(name).spec.ders for k, v in keys.items()}


def field(_):
    return [of_field(name) for name in FIELD]


def generated(given):
    for tables, step in islice(fair_plants(given.first_seed, equipment=True), given.plants):
        scenario = load_scenario(write_scenario(tables, step, given.folder / "plants"))
        half = {key: step[key] / 2 for key in ("p_kw", "q_kvar")}
        steps = [
            step | {"start_s": 11, "duration_s": 3, "p_kw": 0.7 * step["p_kw"], "q_kvar": 0.7 * step["q_kvar"]},
            step | {"start_s": 17} | {key: -value / 2 for key, value in half.items()},
            step | {"start_s": 21},
        ]
        yield Case(tables["name"], vary(scenario, {"fault": steps, "event_s": 21, "duration_s": 27}), PROBING)


def no_probe(_):
    """Slow and mixed fleets. The ensemble has no second lag, and no lag over 1.2 s."""
    cases = [of_field(f"field-{name}", "unprobed", QUIET) for name in ("quarry", "harbour", "hospital", "two-towns")]
    unmodelled = {"two equal lags": [0.4, 0.4], "a long lag": [1.8]}
    for name in ("field-quarry", "field-resort"):
        cases += [
            of_field(name, label, QUIET, (), response(name, lags_s=lags_s)) for label, lags_s in unmodelled.items()
        ]
    return cases


def changed(_):
    """The plant changes once the probe is over, and the rival keeps its gains."""
    changes = {"slower": {"delay_s": 0.25, "lags_s": [0.8]}, "quicker": {"delay_s": 0.02, "lags_s": []}}
    cases = []
    for name in ("field-quarry", "field-harbour", "field-campus", "field-resort"):
        faults = {k: {"kind": "setting-change", "set": response(name, **keys)} for k, keys in changes.items()}
        smallest = min(load_scenario(name).spec.ders, key=lambda der: der.rating_kva)
        faults["loses a DER"] = {"kind": "der-trip", "target": smallest.name}
        cases += [of_field(name, label, faults=[fault | {"start_s": 10.5}]) for label, fault in faults.items()]
    start = {"kind": "diesel-start", "target": "standby", "start_s": 5}
    return [*cases, of_field("field-hospital", "gains a diesel set", faults=[start])]


def no_learning(_):
    return [of_field(name, "without learning", PROBING | {"learning": False}) for name in FIELD]


def quick_meters(_):
    """No PMU: a meter at each inverter, with new values every 0.2 s. The rivals are tuned on the same readings."""
    return [of_field(name, "every 0.2 s", settings={"meters.by": "janitza-umg"}) for name in FIELD]


def slow_meters(_):
    return [of_field(name, "every 1 s", settings={"meters.by": "eastron-sdm630"}) for name in FIELD]


def one_set(_):
    return [case._replace(one_set=True) for case in field(_)]


GROUPS = {
    each.__name__.replace("_", "-"): each
    for each in (field, one_set, quick_meters, slow_meters, generated, no_probe, changed, no_learning)
}


def gains(job):
    key, scenario, law, most_seeds = job
    points, seeds = usual_effort(scenario, law, "balanced")
    return key, tune(Search(scenario, law, "balanced", points, min(seeds, most_seeds), FIRST_SEED)).options


def run(job):
    key, scenario, law, options, seed = job
    own = law not in RIVALS
    scenario = vary(scenario, {"limits.no_harm": True}) if own else trial(scenario)
    outcome = run_scenario(scenario, controller=law, options=options, seed=seed)
    figures = {name: math.inf if outcome.metrics[name] is None else outcome.metrics[name] for name in METRICS}
    harm = [check.name for check in outcome.checks if not check.passed and check.name.startswith("no harm")]
    events = sorted({change.name for change in outcome.changes if change.kind == "raised"})
    return key, figures | {"cost": cost(outcome, "balanced"), "harm": harm, "events": events}


class Journal(dict):
    def __init__(self, path, pool):
        super().__init__(map(json.loads, path.read_text().splitlines() if path.exists() else ()))
        self._path, self._pool = path, pool

    def complete(self, function, jobs):
        for key, value in self._pool.run(function, {job[0]: job for job in jobs if job[0] not in self}.values()):
            self[key] = value
            with self._path.open("a") as file:
                print(json.dumps([key, value]), file=file)


def judge(group, cases, seeds, folder, pool, search_seeds=3):
    tuned, own, rivals = (Journal(folder / f"{name}.jsonl", pool) for name in ("gains", "akooc", "rivals"))
    pairs = [(case, law) for case in cases for law in RIVALS]
    tuned.complete(gains, [(f"{c.name} {law}", c.scenario, law, search_seeds) for c, law in pairs if not c.tuned_on])
    for case, law in pairs:
        options = tuned_options(case.tuned_on, law) if case.tuned_on else tuned[f"{case.name} {law}"]
        options = load_tuning(ONE_SET).options(law) if case.one_set else options
        rivals.complete(run, [(f"{case.rival(law)} {s}", case.scenario, law, options, s) for s in seeds])
    own.complete(run, [(f"{c.name} {s}", c.scenario, "akooc", c.options, s) for c in cases for s in seeds])

    def medians(journal, name):
        return {key: median(journal[f"{name} {s}"][key] for s in seeds) for key in (*METRICS, "cost")}

    def better_law(among):
        return min(RIVALS, key=lambda law: fmean(medians(rivals, case.rival(law))["cost"] for case in among))

    print(f"\n## {group}: settling in s, f RMS in mHz and V RMS in % | of the rival | their ratios")
    rows, harmed = [], 0
    for case in cases:
        rival = medians(rivals, case.rival(better_law(cases if case.one_set else [case])))
        pair = [
            [max(r[METRICS[0]], ROW_S), 1000 * r[METRICS[1]], 100 * r[METRICS[2]]]
            for r in (medians(own, case.name), rival)
        ]
        rows.append([a / b for a, b in zip(*pair, strict=True)])
        notes = {key: {each for s in seeds for each in own[f"{case.name} {s}"][key]} for key in ("harm", "events")}
        harmed += bool(notes["harm"])
        cells = (" ".join(f"{value:6.2f}" for value in each) for each in (*pair, rows[-1]))
        print(f"{case.name:36}", " | ".join(cells), *sorted(notes["harm"]), *sorted(notes["events"]))
    means = [geometric_mean(r for r in column if 0 < r < math.inf) for column in zip(*rows, strict=True)]
    settling = [row[0] for row in rows]
    print("Geometric means: settling {:.2f}, f RMS {:.2f}, V RMS {:.2f}".format(*means))
    print(f"Of {len(rows)}, {sum(r <= 1.5 for r in settling)} settle within 1.5 times, and {harmed} miss no_harm.")
    never = settling.count(math.inf), settling.count(0), sum(map(math.isnan, settling))
    print(
        "Left out of settling: {} where only akooc never settles, {} only the rival, {} both".format(*never), flush=True
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"default: all of {', '.join(GROUPS)}")
    numbers = {"--plants": 100, "--first-seed": 0, "--seeds": 3, "--first-noise-seed": 0, "--workers": None}
    for name, default in numbers.items():
        parser.add_argument(name, type=int, default=default)
    parser.add_argument("--search-seeds", type=int, default=3, help="the most on which each set of gains is tried")
    parser.add_argument("--again", action="store_true")
    given = parser.parse_args()
    if unknown := set(given.groups) - set(GROUPS):
        parser.error(f"no group is named {min(unknown)}")
    seeds = range(given.first_noise_seed, given.first_noise_seed + given.seeds)
    if set(seeds) & set(TUNING_SEEDS):
        parser.error(f"the rivals' gains are fitted to the noise seeds {TUNING_SEEDS[0]} to {TUNING_SEEDS[-1]}")
    given.folder.mkdir(parents=True, exist_ok=True)
    if given.again:
        (given.folder / "akooc.jsonl").unlink(missing_ok=True)
    with Pool(given.workers) as pool:
        for group in given.groups or GROUPS:
            judge(group, list(GROUPS[group](given)), seeds, given.folder, pool, given.search_seeds)


if __name__ == "__main__":
    main()
