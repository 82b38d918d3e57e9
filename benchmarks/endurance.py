"""Ten simulated hours in lockstep with a fault every 30 s: does anything drift, and does memory grow?

python benchmarks/endurance.py [--hours 10] [--seed 0]

Every kind of fault takes its turn, but for those that replace the controller, since a new one would hide what the old
one had built up. Each row averages the last 10 s before each next fault. Exits with 1 on drift or growth.
"""

import argparse
import gc
import itertools
import os
import random
import sys
import time

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ[variable] = "1"

import numpy as np  # noqa: E402
import usage  # noqa: E402

from akooc import bench  # noqa: E402
from hil.faults import KINDS  # noqa: E402

PERIOD_S, QUIET_S, ROWS = 30.0, 10.0, 10
LEFT_OUT = ("controller-kill", "controller-restart")

# How far the last row may lie from the second. The first holds the start, and all that is loaded on first use.
ALLOWED = {
    "f_rms_hz": 0.005,
    "v_rms_pu": 0.001,
    "sharing": 0.005,
    "p_set_kw": 0.2,
    "q_set_kvar": 0.2,
    "prediction": 0.1,
    "memory_mb": 2.0,
}


def faults(spec, periods, seed):
    draw = random.Random(seed)
    kinds = itertools.cycle(kind for kind in KINDS if kind not in LEFT_OUT and KINDS[kind].drawn)
    for period, kind in zip(range(periods), kinds, strict=False):
        names = spec.names(KINDS[kind].aimed_at)
        yield {
            "kind": kind,
            "target": draw.choice(names) if names else "all",
            "start_s": PERIOD_S * period + draw.uniform(2, 4),
            "duration_s": 0.1 if kind == "short-circuit" else draw.uniform(1, 6),
        }


def quiet_figures(record, droop):
    trace, model = record.trace, record.model
    start_s = trace.time_s[-1] - QUIET_S
    quiet = trace.time_s > start_s
    shares = droop * trace.p_kw[quiet].mean(axis=0)
    cycles = model.time_s > start_s
    return {
        "f_rms_hz": np.sqrt(np.mean((trace.frequency_hz[quiet] - 60) ** 2)),
        "v_rms_pu": np.sqrt(np.mean((trace.voltage_pu[quiet] - 1) ** 2)),
        "sharing": np.ptp(shares) / shares.mean(),
        "p_set_kw": record.p_set_kw[quiet].mean(axis=0),
        "q_set_kvar": record.q_set_kvar[quiet].mean(axis=0),
        "prediction": np.nanmean(model.prediction_error[cycles]) / np.nanmean(model.no_change_error[cycles]),
    }


def memory_mb():
    gc.collect()
    return usage.heap_mb(os.getpid())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--hours", type=float, default=10.0)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    per_row = max(1, round(3600 * arguments.hours / PERIOD_S / ROWS))
    spec = bench.scenario("four-bus-steady").spec
    listed = list(faults(spec, per_row * ROWS, arguments.seed))
    scenario = bench.scenario("four-bus-steady", duration_s=PERIOD_S * len(listed), fault=listed)
    droop = np.array([der.droop.rated_rad_s(der.rating_kva, 60) / der.rating_kva for der in spec.ders])
    slices = zip(listed, bench.run_in_slices(scenario, PERIOD_S, seed=arguments.seed), strict=True)

    print(f"{'hours':>6}", *(f"{name:>11}" for name in ALLOWED), " (setpoints are DER1's; all are judged)")
    started, rows, problems, mode = time.perf_counter(), [], [], ""
    for row in range(1, ROWS + 1):
        figures = []
        for fault, record in itertools.islice(slices, per_row):
            mode = next((change.name for change in reversed(record.changes) if change.kind == "mode"), mode)
            if record.crash:
                sys.exit(f"the controller crashed {record.crash}")
            if record.bad_setpoints or mode != "control":
                problems.append(f"{record.first_bad_setpoint or f'still in {mode}'} after {fault}")
            else:
                figures.append(quiet_figures(record, droop))
        means = {name: np.mean([f[name] for f in figures], axis=0) for name in ALLOWED if name != "memory_mb"}
        rows.append(means | {"memory_mb": memory_mb()})
        hours = row * per_row * PERIOD_S / 3600
        print(f"{hours:6.2f}", *(f"{np.ravel(value)[0]:11.4f}" for value in rows[-1].values()), flush=True)

    speed = scenario.duration_s / (time.perf_counter() - started)
    print(f"{len(listed)} faults of {len({fault['kind'] for fault in listed})} kinds, at {speed:.0f} times real time")
    for name, allowed in ALLOWED.items():
        change = np.max(np.abs(rows[-1][name] - rows[1][name]))
        print(f"{name} moved by {change:.4f} from the second row to the last; {allowed:g} is allowed")
        if not change <= allowed:
            problems.append(f"{name} drifted")
    print(*problems or ["no drift and no growth"], sep="\n")
    sys.exit(bool(problems))


if __name__ == "__main__":
    main()
