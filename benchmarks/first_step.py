"""The default law at its very first load step, with no probe, over the law of another checkout on the same bench.

PYTHONPATH=OTHER_CHECKOUT python benchmarks/first_step.py before.json
python benchmarks/first_step.py now.json --over before.json
"""

import argparse
import json
import math
import os
from pathlib import Path
from statistics import geometric_mean, median

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from akooc._files.builtin import builtin_files
from hil.run.runner import run_scenario
from hil.scenario.file import load_scenario, vary

METRICS = ("settling_s", "frequency_rms_hz", "voltage_rms_pu")
IDEAL = ("load-step", "long-delay", "sensor-bias", "droop-half", "droop-double", "missing-pmu", "stiff", "steep")
STEP_S, AFTER_S = 3.0, 6.0


def first_step(name):
    scenario = load_scenario(name)
    step = scenario.tables["fault"][-1] | {"start_s": STEP_S}
    return vary(scenario, {"fault": [step], "event_s": STEP_S, "duration_s": STEP_S + AFTER_S})


def scenarios(group):
    if group == "ideal":
        return {name: load_scenario(name) for name in (*(f"four-bus-{case}" for case in IDEAL), "feeder-34-fault")}
    paths = builtin_files("scenarios").items()
    return {name: first_step(name) for name, path in paths if path.parent.name == group and "village" not in name}


def figures(scenario, seeds):
    scenario = vary(scenario, {"limits.no_worse_than_droop": False, "site.control.options": {}})
    runs = [run_scenario(scenario, controller="akooc", seed=seed).metrics for seed in range(seeds)]
    values = [median(math.inf if run[name] is None else run[name] for run in runs) for name in METRICS]
    return [max(values[0], 0.01), 1000 * values[1], 100 * values[2]]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=Path)
    parser.add_argument("--over", type=Path)
    parser.add_argument("--groups", nargs="+", default=["ideal", "field", "andes"])
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()
    before, now = json.loads(given.over.read_text()) if given.over else {}, {}
    for group in given.groups:
        print(f"\n## {group}: settling in s, f RMS in mHz and V RMS in % | their ratios")
        rows = []
        for name, scenario in scenarios(group).items():
            now[name] = figures(scenario, given.seeds)
            rows.append([a / b for a, b in zip(now[name], before.get(name, now[name]), strict=True)])
            print(f"{name:24}", " | ".join(" ".join(f"{v:6.2f}" for v in each) for each in (now[name], rows[-1])))
        means = (geometric_mean(r for r in column if 0 < r < math.inf) for column in zip(*rows, strict=True))
        print("Geometric means, where both settle: {:.2f}, {:.2f}, {:.2f}".format(*means), flush=True)
    given.out.write_text(json.dumps(now))


if __name__ == "__main__":
    main()
