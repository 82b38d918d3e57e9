"""What the Modbus driver costs: on the wall clock against inverters in another process, and in lockstep.

python benchmarks/modbus.py [SECONDS]
"""

import asyncio
import gc
import multiprocessing
import resource
import sys
import time
from contextlib import closing

import numpy as np

from firmware_bridge.modbus.inverters import Setpoint
from firmware_bridge.modbus.links import Links
from hil.run.rig import Rig
from hil.scenario.file import load_scenario, vary
from hil.scenario.site import checked_site, matching_tables

PERIOD_S = 0.06
SIMULATED_S = 60


def rig_for(profile):
    rig = Rig(vary(load_scenario("four-bus-steady"), {"inverters.profile": profile}), 0)
    rig.inverters.setpoint_written, rig.context.measuring = None, False
    return rig


def site_of(rig):
    return checked_site(rig.scenario, matching_tables(rig.scenario, rig.banks, "akooc", {}))


def serve(profile, pipe):
    """Serve four inverters, and report when each setpoint reached the last of them."""
    rig, arrivals = rig_for(profile), {}
    rig.inverters.setpoint_written = lambda _, der, setpoint: arrivals.update(
        {round(setpoint.q_var) * (setpoint.p_w == setpoint.q_var): time.monotonic()}
    )

    async def run():
        async with rig.inverters.serve("127.0.0.1", 0, lambda: 0.0):
            pipe.send(site_of(rig))
            await asyncio.to_thread(pipe.recv)

    gc.freeze()
    asyncio.run(run())
    pipe.send(arrivals)


def real_time(profile, duration_s):
    ours, theirs = multiprocessing.Pipe()
    server = multiprocessing.Process(target=serve, args=(profile, theirs), daemon=True)
    server.start()
    offered = {}
    with closing(Links(ours.recv().buses(PERIOD_S))) as inverters:
        inverters.sleep(0.5)
        start, before = time.monotonic(), resource.getrusage(resource.RUSAGE_SELF)
        for cycle in range(1, round(duration_s / PERIOD_S)):
            inverters.wait(start + cycle * PERIOD_S)
            offered[cycle] = now = time.monotonic()
            inverters.status(now)
            inverters.offer([Setpoint(cycle, cycle)] * 4, now)
        after = resource.getrusage(resource.RUSAGE_SELF)
    ours.send("stop")
    latency_ms = [1000 * (at - offered[cycle]) for cycle, at in ours.recv().items() if cycle > 2]
    cpu_s = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    print(
        f"{profile}, real time: {100 * cpu_s / duration_s:.2f} % of a core, "
        f"{(after.ru_nvcsw - before.ru_nvcsw) / duration_s:.0f} wake-ups a second; from an offer until the last "
        f"inverter has it: median {np.median(latency_ms):.2f} ms, p99 {np.percentile(latency_ms, 99):.2f} ms"
    )


def lockstep(profile):
    rig = rig_for(profile)
    bank, plant_s = rig.inverters, 0.0
    inverters, start = bank.lockstep_inverters(site_of(rig)), time.process_time()
    for cycle in range(round(SIMULATED_S / PERIOD_S)):
        while rig.next_at <= cycle * PERIOD_S:
            before = time.process_time()
            rig.plant.advance(rig.next_at)
            plant_s += time.process_time() - before
            rig.advance(rig.next_at)
        inverters.status(cycle * PERIOD_S)
        inverters.offer([Setpoint(cycle, cycle)] * 4, cycle * PERIOD_S)
    ours_s = time.process_time() - start - plant_s
    print(
        f"{profile}, lockstep: {1000 * ours_s / SIMULATED_S:.1f} ms for each simulated second, "
        f"{ours_s / plant_s:.2f} times the plant's"
    )


if __name__ == "__main__":
    for name in ("akooc", "sunspec"):
        real_time(name, float(sys.argv[1]) if sys.argv[1:] else 30.0)
        lockstep(name)
