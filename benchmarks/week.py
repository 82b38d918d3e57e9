"""Seven simulated days at the field plant `waterworks`: is there harm, drift or growth of memory?

    python benchmarks/week.py [--days 7] [--seed 0] [--slot-s 1800] [--period-s 0.1]

Every day has the same loads: a curve with two peaks, and pumps that switch twice in each half hour. It also has the
same orders. Each half hour but those from 02:00 to 04:00 has a fault of up to 6 s, of each kind in turn and of random
severity. None replaces the controller, since a new one would hide what the old one had built up.

A second process runs the plant on droop alone, and judges each half hour by `no_harm`. Drift is judged on the hour from
03:00. A smaller `--slot-s` shortens every half hour, for a quick look. Exits with 1 on harm, drift or growth.
"""

import argparse
import ctypes
import gc
import math
import multiprocessing
import os
import random
import sys
import tempfile
import time
import tomllib
from collections import Counter
from dataclasses import replace
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import tomli_w
import usage

from akooc import bench
from hil.campaign.mixes import Mixes, draw_mixes, targets_by_kind
from hil.run.runner import NO_CONTROLLER, prepare
from hil.verdict.judge import Run, no_harm_checks, ordered_in

BASE, SLOTS = "field-waterworks", 48
NO_FAULT, COMPARED = range(4, 8), (6, 7)  # half hours of the day
LEFT_OUT = ("controller-kill", "controller-restart")
CLEARED_S = 0.15  # a short circuit, by the site's protection
ORDERS = {  # by the hour of the day
    0.2: {"der": {"B2": {"in_service": False}}},
    1.2: {"der": {"B2": {"in_service": "default"}}},
    6.2: {"frequency_hz": 50.05},
    7.2: {"frequency_hz": "default"},
    10.2: {"der": {"B2": {"p_kw": 60}}},
    12.2: {"der": {"B2": {"p_kw": "default"}}},
    14.2: {"mode": "shadow"},
    14.7: {"mode": "default"},
    17.2: {"voltage_pu": 1.02},
    19.2: {"der": {"B1": {"share": 1.5}}},
    21.2: {"voltage_pu": "default", "der": {"B1": {"share": "default"}}},
}
# How far the last day may lie from the second. The first holds the start, and all that is loaded on first use.
ALLOWED = {"f RMS, mHz": 2.0, "V RMS, %": 0.1, "P*, %": 0.5, "Q*, %": 1.0, "heap, MB": 2.0}


def load_rows(days, slot_s, seed):
    for day in range(days):
        dice, pumping = random.Random(seed), 130
        for slot in range(SLOTS):
            for part in (0.15, 0.7):
                hour, at_s = (slot + part) / 2, (day * SLOTS + slot + part) * slot_s
                treatment = 90 + sum(kw * math.exp(-(((hour - at) / 2.5) ** 2)) for at, kw in ((8, 130), (18, 160)))
                yield at_s, treatment, pumping
                pumping = dice.choice([kw for kw in (60, 130, 200, 270)[: 3 + (5 < hour < 22)] if kw != pumping])
                yield at_s + 0.02, treatment, pumping


def scenario_of(folder, days, slot_s, seed, period_s):
    base = bench.scenario(BASE)
    plant = tomllib.loads(base.plant_path.read_text())
    rows = "".join(f"{at_s:.2f},{one:.2f},{other}\n" for at_s, one, other in load_rows(days, slot_s, seed))
    (folder / "loads.csv").write_text(f"time (s),treatment,pumping\n0,90,130\n{rows}")
    for load in plant["load"]:
        load["profile"] = {"file": "loads.csv", "column": load["name"]}
    (folder / "plant.toml").write_text(tomli_w.dumps(plant))
    kinds = [name for name in targets_by_kind(base) if name not in LEFT_OUT]
    slots = [slot for slot in range(days * SLOTS) if slot % SLOTS not in NO_FAULT]
    mixes = Mixes(mixes=len(slots), seed=seed, kinds=kinds, faults=(1, 1), overlap_s=(0.5, 6), permanent=0)
    faults, dice = [], random.Random(seed)
    for slot, (fault,) in zip(slots, draw_mixes(mixes, base, range(len(slots))), strict=True):
        duration_s = CLEARED_S if fault["kind"] == "short-circuit" else fault["duration_s"]
        faults.append(fault | {"start_s": round((slot + dice.uniform(0.1, 0.5)) * slot_s, 2), "duration_s": duration_s})
    orders = [{"at_s": (day * SLOTS + 2 * h) * slot_s, **keys} for day in range(days) for h, keys in ORDERS.items()]
    keys = {
        "fault": faults,
        "order": orders,
        "site": {"control": base.tables["site"]["control"] | {"period_s": period_s}},
    }
    return bench.scenario(plant=str(folder / "plant.toml"), duration_s=days * SLOTS * slot_s, **keys)


def figures(scenario, record):
    trace, rating = record.trace, np.array([der.rating_kva for der in scenario.spec.ders])
    return (
        1000 * np.sqrt(np.mean((trace.frequency_hz - scenario.spec.nominal_hz) ** 2)),
        100 * np.sqrt(np.mean((trace.voltage_pu - 1) ** 2)),
        *(100 * sent.mean(axis=0) / rating for sent in (record.p_set_kw, record.q_set_kvar)),
    )


def judge_beside_droop(scenario, slot_s, seed, records):
    """It prints each failed check, and exits with 1 if there was one."""
    _, tables, site = prepare(scenario, None, None, seed)
    run, first, harmed = Run("akooc", "lockstep", seed, True, site=tables, checked_site=site), None, 0
    for alone in bench.run_in_slices(scenario, slot_s, controller=NO_CONTROLLER, seed=seed):
        record = records.recv()
        first = first or record
        # Wind-up is counted from a record's first setpoints, which in a whole run are the inverters' own.
        record.p_set_kw[0], record.q_set_kvar[0] = first.p_set_kw[0], first.q_set_kvar[0]
        checks = no_harm_checks(scenario, run, record, alone.trace, ordered_in(scenario, run, record))
        missed = [check for check in checks if not check.passed]
        harmed, (start_s, end_s) = harmed + bool(missed), record.trace.time_s[[0, -1]]
        for check in missed:
            faults = [
                fault.model_dump(exclude_none=True) for fault in scenario.faults if start_s < fault.start_s < end_s
            ]
            print(f"{check.name}: {check.detail}; with {faults}", flush=True)
    print(f"{harmed} of {round(scenario.duration_s / slot_s)} half hours miss no_harm", flush=True)
    sys.exit(bool(harmed))


def days_of(scenario, slot_s, seed, records, events):
    hour = []
    for slot, record in enumerate(bench.run_in_slices(scenario, slot_s, seed=seed)):
        if record.crash or record.bad_setpoints:
            sys.exit(record.crash or record.first_bad_setpoint)
        records.send(replace(record, model=None))
        events.update(change.name for change in record.changes if change.kind == "raised")
        hour += [figures(scenario, record)] if slot % SLOTS in COMPARED else []
        if slot % SLOTS == SLOTS - 1:
            gc.collect()
            ctypes.CDLL(None).malloc_trim(0)  # or a freed record of 11 MB is counted on some days and not on others
            yield [*(np.mean(each, axis=0) for each in zip(*hour, strict=True)), usage.heap_mb(os.getpid())]
            hour = []


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in (("--days", 7), ("--seed", 0), ("--slot-s", 1800), ("--period-s", 0.1)):
        parser.add_argument(name, type=type(default), default=default)
    given, context = parser.parse_args(), multiprocessing.get_context("fork")
    if not (1 <= given.days <= 7 and 60 <= given.slot_s <= 1800):
        parser.error("--days is from 1 to 7, and --slot-s from 60 to 1800")
    with tempfile.TemporaryDirectory() as folder:
        scenario = scenario_of(Path(folder), given.days, given.slot_s, given.seed, given.period_s)
    (taken, records), run = context.Pipe(duplex=False), (scenario, given.slot_s, given.seed)
    judge = context.Process(target=judge_beside_droop, args=(*run, taken), daemon=True)
    judge.start()
    taken.close()
    print(f"{len(scenario.faults)} faults of {len({fault.kind for fault in scenario.faults})} kinds")
    print("day", *(f"{name:>11}" for name in ALLOWED), " (setpoints are B1's; both DERs' are judged)", flush=True)
    rows, events = [], Counter()
    for row in days_of(*run, records, events):
        rows.append(row)
        print(f"{len(rows):3}", *(f"{np.ravel(value)[0]:11.3f}" for value in row), flush=True)
    judge.join()
    print(f"{time.process_time() / 60:.0f} minutes of CPU. Events: {dict(events.most_common())}")
    moved = [np.max(np.abs(last - second)) for second, last in zip(rows[:2][-1], rows[-1], strict=True)]
    for (name, allowed), change in zip(ALLOWED.items(), moved, strict=True):
        print(f"{name}: moved by {change:.3f} from the second day to the last; {allowed:g} is allowed")
    sys.exit(bool(judge.exitcode) or not all(np.less_equal(moved, list(ALLOWED.values()))))


if __name__ == "__main__":
    main()
