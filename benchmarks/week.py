"""Seven simulated days at the plant `fishing-village`: is there harm, drift or growth of memory?

    python benchmarks/week.py [--first-day 1] [--days 7] [--seed 0] [--slot-s 1800]

The site has two diesel sets, three batteries and PV. Meters that refresh once a second measure it over Modbus, and the
controller takes the period that it picks for those. Every day has the same loads, orders and timetable for the sets.
The weather differs: clouds pass, clear days fill the batteries, and the fourth day is overcast. Each half hour but
those from 02:00 to 04:00 has a fault of up to 6 s, of each kind in turn and of random severity.

The same days run on droop alone, and each half hour is judged against them by `no_harm`. Drift is judged on the hour
from 03:00, in a run of three days or more. Exits with 1 on harm, drift or growth, or if a battery is lost for good.

A day's weather and faults follow from its number, so the week can be split or resumed with `--first-day` and `--days`.
Each part starts with a new controller and the plant file's charge. A day takes about 15 minutes of CPU, and 0.7 GB.
A smaller `--slot-s` shortens every half hour and shrinks the batteries alike, for a quick look. The loads and the sun
then change faster than real ones do.
"""

import argparse
import ctypes
import gc
import math
import os
import random
import sys
import tempfile
import time
import tomllib
from collections import Counter
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import tomli_w
import usage

from akooc import bench
from hil.campaign.mixes import Mixes, draw_mixes, targets_by_kind
from hil.run.runner import NO_CONTROLLER, prepare
from hil.verdict.judge import Run, no_harm_checks, ordered_in

PLANT, SLOTS, HALF_HOUR_S = "fishing-village", 48, 1800
NO_FAULT, COMPARED = range(4, 8), (6, 7)  # half hours of the day
# A new controller would hide what the old one had built up. The island has no grid, and nobody is there to reset the
# batteries that an overload of the whole site trips.
LEFT_OUT = ("controller-kill", "controller-restart", "grid-tie", "overload")
CLEARED_S = 0.15  # a short circuit, by the site's protection
SUN = (1.0, 1.0, 0.9, 0.45, 0.85, 1.0, 1.0)  # of a clear day's
OVERCAST = 0.6  # below it, G1 runs through the day
TIMETABLE = (  # from which hour, and for how many
    ("diesel-stop", "G1", 8.35, 8.5),
    ("diesel-start", "G2", 18.35, 2),
    ("motor-start", "water maker", 10.85, 4),
)
RECHARGE = ("diesel-start", "G2", 5.35, 6)  # after an overcast day, or the morning's load would black out the site
ORDERS = {  # by the hour of the day
    0.2: {"der": {"B2": {"in_service": False}}},
    1.2: {"der": {"B2": {"in_service": "default"}}},
    6.2: {"frequency_hz": 50.05},
    7.2: {"frequency_hz": "default"},
    10.2: {"der": {"B2": {"p_kw": -40}}},
    12.2: {"der": {"B2": {"p_kw": "default"}}},
    14.2: {"mode": "shadow"},
    14.7: {"mode": "default"},
    17.2: {"voltage_pu": 1.02},
    19.2: {"der": {"B1": {"share": 1.5}}},
    21.2: {"voltage_pu": "default", "der": {"B1": {"share": "default"}}},
}
# How far the last day may lie from the second. The first holds the start, and all that is loaded on first use.
ALLOWED = {"f RMS, mHz": 2.0, "V RMS, %": 0.1, "P*, %": 0.5, "Q*, %": 1.0, "heap, MB": 2.0}


def profile_rows(day, slot_s, seed):
    """The time of day, the two loads in kW, and the sun. The cold store's compressors switch twice in a half hour."""
    loads, clouds, cooling = random.Random(seed), random.Random(f"{seed} {day}"), 90
    for tick in range(10 * SLOTS):
        hour, at_s = tick / 20, tick / 10 * slot_s
        peaks = ((70, 8, 2), (40, 13, 3), (190, 19.5, 2.3))  # kW, hour and width
        homes = 110 + sum(kw * math.exp(-(((hour - at) / width) ** 2)) for kw, at, width in peaks)
        working = 120 * np.clip(min(hour - 6.5, 16.5 - hour), 0, 1)
        shade = clouds.uniform(0.3, 0.9) if clouds.random() < 0.12 else 1
        sun = SUN[day] * shade * max(math.sin(math.pi * (hour - 6) / 12), 0)
        yield at_s, homes, working + cooling, sun
        if tick % 5 == 1:
            cooling = loads.choice([kw for kw in (60, 90, 120) if kw != cooling])
            yield at_s + 0.02, homes, working + cooling, sun


def write_plant(folder, tables, days, slot_s, seed):
    lines = ["time (s),homes (kW),fish plant (kW),solar farm (kW),roofs (kW)"]
    for k, day in enumerate(days):
        for at_s, homes, fish_plant, sun in profile_rows(day, slot_s, seed):
            kw = (homes, fish_plant, *(0.97 * sun * pv["rating_kva"] for pv in tables["pv"]))
            lines.append(",".join(f"{value:.2f}" for value in (k * SLOTS * slot_s + at_s, *kw)))
    (folder / "profiles.csv").write_text("\n".join(lines))
    for unit in (*tables["load"], *tables["pv"]):
        if "motor" not in unit:
            unit["profile"] = {"file": "profiles.csv", "column": f"{unit['name']} (kW)"}
    for der in tables["inverter"]:
        der["battery"]["energy_kwh"] *= slot_s / HALF_HOUR_S
    (folder / "plant.toml").write_text(tomli_w.dumps(tables))
    return str(folder / "plant.toml")


def random_faults(base, day, slot_s, seed):
    """With their times of day."""
    kinds = [name for name in targets_by_kind(base) if name not in LEFT_OUT]
    slots, dice = [slot for slot in range(SLOTS) if slot not in NO_FAULT], random.Random(f"faults {seed} {day}")
    mixes = Mixes(mixes=1, seed=seed, kinds=kinds, faults=(1, 1), overlap_s=(0.5, 6), permanent=0)
    drawn = draw_mixes(mixes, base, range(day * len(slots), (day + 1) * len(slots)))
    for slot, (fault,) in zip(slots, drawn, strict=True):
        duration_s = CLEARED_S if fault["kind"] == "short-circuit" else fault["duration_s"]
        yield fault | {"start_s": round((slot + dice.uniform(0.1, 0.5)) * slot_s, 2), "duration_s": duration_s}


def scenario_of(folder, days, slot_s, seed):
    base, hour_s, faults, orders = bench.scenario(plant=PLANT, duration_s=10), 2 * slot_s, [], []
    for k, day in enumerate(days):
        planned = [
            {"kind": kind, "target": target, "start_s": hour * hour_s, "duration_s": hours * hour_s}
            for kind, target, hour, hours in (*TIMETABLE, *[RECHARGE] * (SUN[day - 1] <= OVERCAST))
            if kind != "diesel-stop" or SUN[day] > OVERCAST
        ]
        for fault in (*planned, *random_faults(base, day, slot_s, seed)):
            faults.append(fault | {"start_s": 24 * k * hour_s + fault["start_s"]})
        orders += [{"at_s": (24 * k + hour) * hour_s, **keys} for hour, keys in ORDERS.items()]
    plant = write_plant(folder, tomllib.loads(base.plant_path.read_text()), days, slot_s, seed)
    return bench.scenario(plant=plant, duration_s=len(days) * 24 * hour_s, fault=faults, order=orders)


def judged_slots(scenario, slot_s, seed):
    """Each half hour's record, its trace on droop alone, and the checks of `no_harm` that it fails."""
    _, tables, site = prepare(scenario, None, None, seed)
    print(f"The period is {site.control.period_s:g} s")
    run, own = Run("akooc", "lockstep", seed, True, site=tables, checked_site=site), None
    controlled, on_droop = (
        bench.run_in_slices(scenario, slot_s, controller=controller, seed=seed) for controller in (None, NO_CONTROLLER)
    )
    for record, alone in zip(controlled, on_droop, strict=True):
        if record.crash or record.bad_setpoints:
            sys.exit(record.crash or record.first_bad_setpoint)
        # Wind-up is counted from a record's first setpoints, which in a whole run are the inverters' own.
        own = own or (record.p_set_kw[0].copy(), record.q_set_kvar[0].copy())
        record.p_set_kw[0], record.q_set_kvar[0] = own
        checks = no_harm_checks(scenario, run, record, alone.trace, ordered_in(scenario, run, record))
        yield record, alone.trace, [check for check in checks if not check.passed]


def figures(scenario, record):
    trace, rating = record.trace, np.array([der.rating_kva for der in scenario.spec.ders])
    return (
        1000 * np.sqrt(np.mean((trace.frequency_hz - scenario.spec.nominal_hz) ** 2)),
        100 * np.sqrt(np.mean((trace.voltage_pu - 1) ** 2)),
        *(100 * sent.mean(axis=0) / rating for sent in (record.p_set_kw, record.q_set_kvar)),
    )


def charge_pct(trace):
    return np.mean([column[-1] for heading, column in trace.plant.items() if heading.endswith(".soc_pct")])


def heap_mb():
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # or a freed record is counted on some days and not on others
    return usage.heap_mb(os.getpid())


def run_days(scenario, days, slot_s, seed):
    """Print what fails as it happens. Return each day's figures, and how many half hours failed."""
    rows, hour, charges, events, harmed = [], [], [], Counter(), 0
    for number, (record, alone, missed) in enumerate(judged_slots(scenario, slot_s, seed)):
        day, slot, (start_s, end_s) = days[number // SLOTS] + 1, number % SLOTS, record.trace.time_s[[0, -1]]
        events.update(change.name for change in record.changes if change.kind == "raised")
        hour += [figures(scenario, record)] if slot in COMPARED else []
        charges.append((charge_pct(record.trace), charge_pct(alone)))
        when = f"Day {day}, from {slot // 2:02}:{slot % 2 * 30:02}"
        if missed:
            harmed += 1
            faults = [f.model_dump(exclude_unset=True) for f in scenario.faults if start_s < f.start_s < end_s]
            charged = "batteries at {:.0f} %, and {:.0f} % on droop alone".format(*charges[-1])
            print(f"{when}, {charged}, with {faults}:")
            print(*(f"  {check.name}: {check.detail}" for check in missed), sep="\n", flush=True)
        for name in scenario.spec.names("der"):
            runs = {"under control": record.trace, "on droop alone": alone}
            if how := " and ".join(key for key, trace in runs.items() if trace.plant[f"{name}.tripped"][-1]):
                sys.exit(f"{when}: {name} has tripped for good {how}, so the rest would not be this site's week")
        if slot == SLOTS - 1:
            rows.append([*(np.mean(each, axis=0) for each in zip(*hour, strict=True)), heap_mb()])
            shown = "; ".join(f"{name} {np.ravel(value)[0]:.3f}" for name, value in zip(ALLOWED, rows[-1], strict=True))
            (low, _), (high, _) = min(charges), max(charges)
            print(f"Day {day} is done. Batteries from {low:.0f} to {high:.0f} %; {shown}", flush=True)
            hour, charges = [], []
    print(f"{harmed} of {len(days) * SLOTS} half hours miss no_harm. Events: {dict(events.most_common())}")
    return rows, harmed


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in (("--first-day", 1), ("--days", len(SUN)), ("--seed", 0), ("--slot-s", HALF_HOUR_S)):
        parser.add_argument(name, type=int, default=default)
    given = parser.parse_args()
    if not (1 <= given.first_day <= len(SUN) and given.days >= 1 and 60 <= given.slot_s <= HALF_HOUR_S):
        parser.error("--first-day is from 1 to 7, --days at least 1, and --slot-s from 60 to 1800")
    days = range(len(SUN))[given.first_day - 1 :][: given.days]
    with tempfile.TemporaryDirectory() as folder:
        scenario = scenario_of(Path(folder), days, given.slot_s, given.seed)
    print(f"{len(scenario.faults)} events of {len({fault.kind for fault in scenario.faults})} kinds")
    rows, failed = run_days(scenario, days, given.slot_s, given.seed)
    print(f"{time.process_time() / 60:.1f} minutes of CPU, and at most {usage.peak_mb(os.getpid()):.0f} MB")
    if len(rows) > 2:
        for (name, allowed), second, last in zip(ALLOWED.items(), rows[1], rows[-1], strict=True):
            change = np.max(np.abs(last - second))
            print(f"{name}: moved by {change:.3f} from the second day to the last; {allowed:g} is allowed")
            failed += change > allowed
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
