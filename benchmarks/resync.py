"""From random angles and slips, how soon does `resync` get the site's relay to close, and with what current?

python benchmarks/resync.py [--runs 100] [--first-seed 0] [--site NAME …] [--controller LAW] [--voltage-pct 0]

The relay closes after 0.1 s within 10°, 0.1 Hz and 3 %. The grid returns at any angle, within 0.3 Hz and
--voltage-pct of nominal, and the order comes with it. The current is the highest of any inverter in the second after
closing, over its rated current. Exits with 1 unless every run closes within 30 s and under the ratings.
"""

import argparse
import random
import sys

import numpy as np

from akooc import bench
from hil.plant.protocol import TRACE_STEP_S, Trace

ORDER_S, LIMIT_S, AFTER_S = 4.0, 30.0, 1.0
SLOW = {"delay_s": 0.3, "lags_s": [0.8, 0.2], "refresh_s": 1.0}
COARSE = {"profile": "example-frequency-voltage", "step_hz": 0.1, "step_v": 1}
# The plant, its grid, and what differs of its inverters and its PMUs.
SITES = {
    "fish-farm": ("fish-farm", "mainland", {}, {}),
    "hospital": ("hospital", "utility", {}, {}),
    "slow": ("fish-farm", "mainland", SLOW, {"filter": "M", "frames_per_s": 30, "noise": 0.001}),
    "coarse": ("fish-farm", "mainland", COARSE, {"noise": 0.001}),
    "mixed": ("fish-farm", "mainland", {"der": {"shore bank": SLOW, "pier bank": COARSE}}, {"noise": 0.001}),
}


def attempt(site: str, seed: int, controller: str | None, voltage_pct: float) -> tuple[float, float]:
    """The seconds until the breaker closed, and the current."""
    (plant, grid, inverters, pmus), dice = SITES[site], random.Random(seed)
    back = {"angle_deg": dice.uniform(-180, 180), "offset_hz": dice.uniform(-0.3, 0.3)}
    voltage_pu = 1 + dice.uniform(-voltage_pct, voltage_pct) / 100
    scenario = bench.scenario(
        plant=plant,
        duration_s=ORDER_S + LIMIT_S + AFTER_S,
        fault=[{"kind": "line-close", "target": grid, "start_s": ORDER_S, **back}],
        order=[{"at_s": ORDER_S, "resync": True}],
        plant_set={"grid": {grid: {"sync_check": {"angle_deg": 10}, "voltage_pu": voltage_pu}}},
        site={
            "tie": {"enter_s": 0, "enter_above_hz": 0.5, "enter_max_pu": 1.1}
        },  # so that every grid is tried, at once
        inverters=inverters,
        pmus={"also": [grid], **pmus},
    )
    slices = []
    for part in bench.run_in_slices(scenario, AFTER_S, controller=controller, seed=seed):
        slices.append(part.trace)
        if part.trace.tied[0].all():
            break
    trace = Trace.joined(slices)
    if not (tied := trace.tied.all(axis=1)).any():
        return np.inf, 0.0
    rows = slice(first := int(tied.argmax()), first + round(AFTER_S / TRACE_STEP_S))
    kva = np.hypot(trace.p_kw[rows], trace.q_kvar[rows]) / trace.voltage_pu[rows]
    return trace.time_s[first] - ORDER_S, float((kva / [der.rating_kva for der in scenario.spec.ders]).max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--site", nargs="+", choices=SITES, default=list(SITES))
    parser.add_argument("--controller")
    parser.add_argument("--voltage-pct", type=float, default=0.0)
    arguments, failed = parser.parse_args(), False
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.runs)
    for site in arguments.site:
        runs = [attempt(site, seed, arguments.controller, arguments.voltage_pct) for seed in seeds]
        seconds, current = np.array(runs).T
        missed = [seed for seed, late, over in zip(seeds, seconds > LIMIT_S, current > 1, strict=True) if late or over]
        print(
            f"{site}: {(seconds <= LIMIT_S).sum()} of {len(seeds)} closed, in a median of {np.median(seconds):.1f} s "
            f"and at most {seconds.max():.1f} s; current {np.median(current):.2f} and at most {current.max():.2f} pu"
            + f"; missed at seeds {missed}"
            * bool(missed),
            flush=True,
        )
        failed |= bool(missed)
    sys.exit(failed)


if __name__ == "__main__":
    main()
