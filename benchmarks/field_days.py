"""Does a healthy site ever get blamed? Each field plant runs through load changes with no fault.

    python benchmarks/field_days.py OUT.jsonl [--minutes 1440] [--seed 0]

One load of each plant steps or ramps about every 15 s, by up to the plant's own field step. It resumes from OUT.jsonl.
"""

import argparse
import json
import random
from collections import Counter
from pathlib import Path

from akooc import bench
from akooc._files.builtin import CONFIGS

NOT_BLAME = {"frequency-held", "voltage-held", "islands-split"}


def changes(step, seconds, dice):
    """A walk between the plant's own load and that with `step` on."""
    faults, level, time_s = [], 0.0, 12.0
    while time_s < seconds:
        change = dice.random() - level
        level += change
        fault = {"target": step.target, "start_s": time_s, "p_kw": change * step.p_kw, "q_kvar": change * step.q_kvar}
        ramp = {"kind": "load-ramp", "ramp_s": dice.uniform(1, 8)} if dice.random() < 0.4 else {"kind": "load-step"}
        faults.append(fault | ramp)
        time_s += dice.uniform(8, 22)
    return faults


def day(name, seconds, seed):
    faults = changes(bench.scenario(name).faults[-1], seconds, random.Random(f"{name} {seed}"))
    plant = name.removeprefix("field-")
    scenario = bench.scenario(plant=plant, duration_s=seconds, fault=faults)
    slices = bench.run_in_slices(scenario, 60, seed=seed)
    events = [change for record in slices for change in record.changes if change.kind == "raised"]
    return {"changes": len(faults), "events": [[round(e.time_s, 1), e.name, e.der, e.detail] for e in events]}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--minutes", type=float, default=1440)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    lines = given.out.read_text().splitlines() if given.out.exists() else []
    done = {(row["plant"], row["minutes"], row["seed"]): row for row in map(json.loads, lines)}
    blamed = 0
    for name in sorted(path.stem for path in (CONFIGS / "scenarios" / "field").glob("*.toml")):
        if not (row := done.get((name, given.minutes, given.seed))):
            row = {"plant": name, "minutes": given.minutes, "seed": given.seed}
            row |= day(name, 60 * given.minutes, given.seed)
            with given.out.open("a") as file:
                print(json.dumps(row), file=file)
        counts = Counter(event[1] for event in row["events"])
        blamed += sum(count for event, count in counts.items() if event not in NOT_BLAME)
        print(f"{name:20} {row['changes']:5} load changes  {dict(counts) or 'no event'}", flush=True)
    raise SystemExit(1 if blamed else 0)


if __name__ == "__main__":
    main()
