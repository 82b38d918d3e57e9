"""The law against droop alone and a tuned PI on the 12 ANDES cases, at 20 and 120 ms of delay. Both steps resume.

    python benchmarks/andes_cases.py tune --rounds 4     # search on from the stored gains, and store better ones
    python benchmarks/andes_cases.py judge out/andes.jsonl --seeds 5 --controller akooc:probe=true

The rival on each case is the better of `pi` and `pi-tracking`, by the tuner's cost. Ratios are geometric means over
the cases of the medians over seeds. `judge` keeps each run in its file, so give it a new one when the code changes,
or `--again akooc` to drop that law's runs.

The stored gains come from four rounds of 28 sets on each case and delay, each for the rival that started the better.
Prefer `tune` here to `akooc-hil tune`, which at its default effort found nothing better than the default gains of
`pi-tracking` there. The search is short, so better gains may exist. On `andes-labelled`, whose site file has a wrong
droop, the default law never settles.
"""

import argparse
import json
import math
from itertools import product
from pathlib import Path
from statistics import fmean, geometric_mean, median

from akooc._files.builtin import CONFIGS, builtin_files
from akooc._files.tables import parse_settings
from hil.run.runner import run_scenario
from hil.scenario.file import Scenario, load_scenario, vary
from hil.scenario.gains import TunedLaw, load_tuning, save_tuning
from hil.tuning.objective import cost
from hil.tuning.search import FIRST_SEED, TUNABLE, explore

FIRST = "andes-regf1"  # the other cases' searches start from its gains
CASES = sorted((name for name in builtin_files("scenarios") if name.startswith("andes-")), key=lambda n: n != FIRST)
GAINS = {20: CONFIGS / "tuning" / "andes", 120: Path(__file__).with_name("andes-120ms")}
RIVALS = ("pi", "pi-tracking")
METRICS = ("settling_s", "frequency_rms_hz", "voltage_rms_pu")
POINTS = 28  # in one round
COMMAND = "python benchmarks/andes_cases.py tune --rounds "


def case(name: str, delay_ms: int) -> Scenario:
    return vary(load_scenario(name), {"inverters.delay_s": delay_ms / 1000})


def stored(name: str, delay_ms: int) -> dict[str, TunedLaw]:
    """A law that has had no round on this case has the first case's gains."""
    if (path := GAINS[delay_ms] / f"{name}.toml").exists():
        return dict(load_tuning(path, name).law)
    known = {law: tuned.options for law, tuned in stored(FIRST, delay_ms).items()} if name != FIRST else {}
    return {law: TunedLaw(command=f"{COMMAND}0", options=known.get(law, dict(TUNABLE[law]()))) for law in RIVALS}


def rounds_done(tuned: TunedLaw) -> int:
    return int(tuned.command.removeprefix(COMMAND)) if tuned.command.startswith(COMMAND) else 0


def tune_round(name: str, delay_ms: int, candidates: tuple[str, ...]) -> None:
    """Search on from the best of these laws. A PI learns nothing from waiting, so its load step comes early."""
    full, laws = case(name, delay_ms), stored(name, delay_ms)
    scenario = vary(full, {"fault.load-step.start_s": 0.9, "duration_s": 6.9 if full.spec.diesels else 4.9})

    def mean_cost(law: str, options: dict, *seeds: int) -> float:
        first = FIRST_SEED + 3 * rounds_done(laws[law])
        runs = (run_scenario(scenario, controller=law, options=options, seed=first + seed) for seed in seeds)
        return fmean(cost(outcome, "balanced") for outcome in runs)

    before, law = min((mean_cost(law, laws[law].options, 1, 2), law) for law in candidates)
    best, done = laws[law].options, rounds_done(laws[law]) + 1
    start = {key: max(value, 0.05) for key, value in best.items()}  # the search cannot scale a gain of 0
    found = explore(lambda options: mean_cost(law, options, 0), start, POINTS)[0]
    after = mean_cost(law, found, 1, 2)
    laws[law] = TunedLaw(command=f"{COMMAND}{done}", options=found if after < before else best)
    GAINS[delay_ms].mkdir(exist_ok=True)
    save_tuning(GAINS[delay_ms] / f"{name}.toml", name, laws)
    print(f"{name}, {delay_ms} ms, {law}, round {done}: cost {before:.2f} -> {after:.2f}", flush=True)


def tune(given: argparse.Namespace) -> None:
    groups = [RIVALS] if given.better else [(law,) for law in RIVALS]
    for goal, name, delay_ms, laws in product(range(1, given.rounds + 1), given.cases, given.delays, groups):
        if max(rounds_done(stored(name, delay_ms)[law]) for law in laws) < goal:
            tune_round(name, delay_ms, laws)


def judge(given: argparse.Namespace) -> None:
    lines = given.file.read_text().splitlines() if given.file.exists() else []
    runs = [run for run in map(json.loads, lines) if run["key"][2] != given.again]
    law, _, settings = given.controller.partition(":")
    own = law, parse_settings(settings.split(",") if settings else ())

    def medians(name: str, delay_ms: int, law: str, options: dict) -> dict[str, float]:
        keys = [[name, delay_ms, law, options, seed] for seed in range(given.seeds)]
        for key in (key for key in keys if all(run["key"] != key for run in runs)):
            outcome = run_scenario(case(name, delay_ms), controller=law, options=options, seed=key[-1])
            figures = {m: math.inf if outcome.metrics[m] is None else outcome.metrics[m] for m in METRICS}
            runs.append({"key": key, "cost": cost(outcome, "balanced"), "passed": outcome.verdict == "pass", **figures})
            given.file.parent.mkdir(parents=True, exist_ok=True)
            (part := given.file.with_suffix(".part")).write_text("".join(json.dumps(run) + "\n" for run in runs))
            part.replace(given.file)
        return {m: median(run[m] for run in runs if run["key"] in keys) for m in (*METRICS, "cost", "passed")}

    for delay_ms in given.delays:
        print(
            f"\n{delay_ms} ms: settling in s, f RMS in mHz and V RMS in %, of {given.controller} | rival | droop alone"
        )
        rows = []
        for name in given.cases:
            rivals = {law: medians(name, delay_ms, law, t.options) for law, t in stored(name, delay_ms).items()}
            rival = min(rivals, key=lambda law: rivals[law]["cost"])
            rows.append((medians(name, delay_ms, *own), rivals[rival], medians(name, 20, "none", {})))
            cells = [f"{r[METRICS[0]]:5.2f} {1000 * r[METRICS[1]]:6.1f} {100 * r[METRICS[2]]:5.2f}" for r in rows[-1]]
            print(f"{name:21}", " | ".join(cells), rival, "" if rows[-1][0]["passed"] > 0.5 else "FAILS", flush=True)
        for other, title, metrics in ((1, "the rival", METRICS), (2, "droop alone", METRICS[1:])):
            for metric in metrics:
                # A loop that never leaves the band has settled within one row of the trace.
                pairs = [[max(row[k][metric], 0.01 * (metric == "settling_s")) for k in (0, other)] for row in rows]
                ratios = [a / b for a, b in pairs if math.isfinite(a + b)] or [math.nan]
                never = sum(not math.isfinite(a + b) for a, b in pairs)
                print(f"{metric} over {title}: {geometric_mean(ratios):.2f}, at worst {max(ratios):.2f}", end="")
                print(f"; left out, as one never settles: {never}" if never else "")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    steps = parser.add_subparsers(required=True)
    tuning, judging = steps.add_parser("tune"), steps.add_parser("judge")
    tuning.add_argument("--rounds", type=int, default=1, help=f"of {POINTS} sets of gains, counting those already done")
    tuning.add_argument("--better", action="store_true", help="on each case, tune only the rival that starts better")
    judging.add_argument("file", type=Path)
    judging.add_argument("--seeds", type=int, default=3)
    judging.add_argument("--controller", default="akooc", metavar="LAW[:KEY=VALUE,...]")
    judging.add_argument("--again", metavar="LAW")
    for step, function in ((tuning, tune), (judging, judge)):
        step.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
        step.add_argument("--delays", nargs="+", type=int, choices=GAINS, default=list(GAINS))
        step.set_defaults(function=function)
    arguments = parser.parse_args()
    arguments.function(arguments)
