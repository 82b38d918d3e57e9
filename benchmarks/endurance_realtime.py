"""`akooc run` against the bench in real time, with its recorder on, and a viewer and a scraper attached.

python benchmarks/endurance_realtime.py [--minutes 20] [--viewers 1] [--priority N]

Prints the controller's memory, its share of a core, the time from a complete set of frames to the last write, and its
missed deadlines beside those of an empty loop that runs at the same time. Exits with 1 if a target is missed, and with
3 if the bench fell behind real time. Linux only.
"""

import argparse
import asyncio
import bisect
import http.client
import itertools
import math
import multiprocessing
import os
import socket
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ[variable] = "1"

import numpy as np  # noqa: E402
import usage  # noqa: E402

LATE_S = 0.005
WARM_UP = 0.25  # of the run, left out of the growth
STEP_EVERY_S = 20.0
TARGETS = {"peak RSS, MB": 100.0, "heap growth, MB": 0.5, "CPU, % of a core": 5.0, "last write p99, ms": 5.0}


def empty_loop(period_s, priority, stop, results):
    """What the machine alone does to a loop that sleeps until each deadline."""
    if priority:
        try:
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(priority))
        except OSError:
            print("The empty loop runs at ordinary priority", file=sys.stderr)
    results.put("ready")
    lateness_s, deadline = [], time.monotonic()
    while not stop.is_set():
        deadline += period_s
        time.sleep(max(0.0, deadline - time.monotonic()))
        lateness_s.append(time.monotonic() - deadline)
        deadline += period_s * math.floor(lateness_s[-1] / period_s)
    results.put({"empty": lateness_s})


def clients(address, viewers, pid, stop, results):
    """Viewers that poll as the page does, and a scraper that also notes the controller's memory and CPU time."""
    answers, used = [], []

    def poll(path, every_s):
        while not stop.wait(every_s):
            connection = http.client.HTTPConnection(address, timeout=5)
            try:
                connection.request("GET", path)
                response = connection.getresponse()
                answers.append(response.status == 200 and bool(response.read()))
            except (OSError, http.client.HTTPException):
                answers.append(False)
            connection.close()

    jobs = [("/metrics", 5.0)] + [("/page.json", 0.5)] * viewers
    for job in jobs:
        threading.Thread(target=poll, args=job, daemon=True).start()
    results.put("ready")
    while not stop.wait(1.0):
        used.append((time.monotonic(), usage.cpu_s(pid), usage.heap_mb(pid), usage.peak_mb(pid)))
    results.put({"answers": list(answers), "usage": used})


class Wire:
    """When each set of frames left the bench and each setpoint reached it. Both sides share the monotonic clock."""

    def __init__(self, rig, clock):
        self._clock, self._inner = clock, (rig.pmus.frame_sent, rig.inverters.setpoint_written)
        rig.pmus.frame_sent, rig.inverters.setpoint_written = self._frames_left, self._written
        self._due_at, self._left_at, self._written_at = [], [], []

    def _frames_left(self, time_s):
        self._left_at.append(time.monotonic())
        self._due_at.append(self._clock.origin + time_s)
        self._inner[0](time_s)

    def _written(self, *arguments):
        self._written_at.append(time.monotonic())
        self._inner[1](*arguments)

    def delays_s(self, row, following):
        """How late a recorded cycle began, and the time from its frames to its last write (NaN if it made none)."""
        arrived_at = max(der.sample.arrived_at for der in row.ders if der.sample)
        left_at = min(self._left_at[bisect.bisect(self._due_at, arrived_at) - 1], arrived_at)
        late_s = max(row.late_s, row.now - left_at if arrived_at == row.now else 0.0)  # woken by frames, or its timer
        first, end = (bisect.bisect(self._written_at, cycle.now) for cycle in (row, following))
        return late_s, self._written_at[end - 1] - left_at if end > first else math.nan


def scenario_for(duration_s, address, priority):
    from akooc import bench

    steps = [
        {"kind": "load-step", "target": "load3", "p_kw": 10, "start_s": float(at), "duration_s": STEP_EVERY_S / 2}
        for at in np.arange(STEP_EVERY_S / 2, duration_s - STEP_EVERY_S / 2, STEP_EVERY_S)
    ]
    site = {"status": {"listen": address}, "recorder": {}, "process": {"priority": priority} if priority else {}}
    return bench.scenario("four-bus-steady", duration_s=duration_s, fault=steps, site=site)


async def run(arguments, folder):
    # Imported here, so that the helper processes do not load the bench.
    from hil.run.realtime.clock import WallClock
    from hil.run.runner import prepare
    from hil.scenario.site import matching_tables, site_text

    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    scenario = scenario_for(60 * arguments.minutes, address, arguments.priority)
    rig, _, site = prepare(scenario, None, None, 0)
    clock, period_s = WallClock(rig), site.control.period_s
    wire = Wire(rig, clock)
    context = multiprocessing.get_context("spawn")
    stop, results = context.Event(), context.Queue()
    async with clock.serving("127.0.0.1", (0, 0)):
        site_file = folder / "site.toml"
        site_file.write_text(site_text(scenario, matching_tables(scenario, rig.banks, site.control.law, {})), "utf-8")
        controller = subprocess.Popen([sys.executable, "-m", "edge", "run", site_file, "--connect-timeout", "0"])
        try:
            while not rig.pmus.connected:
                if controller.poll() is not None:
                    sys.exit("The controller did not start")
                await asyncio.sleep(0.01)
            for target, *given in (
                (empty_loop, period_s, arguments.priority),
                (clients, address, arguments.viewers, controller.pid),
            ):
                context.Process(target=target, args=(*given, stop, results), daemon=True).start()
                await asyncio.to_thread(results.get, timeout=60)
            broke = await clock.play(lambda: "", None)
            ended_at = time.monotonic()
            stop.set()
            await clock.run_on(lambda: False, 0.5)
            controller.terminate()
            await clock.run_on(lambda: controller.poll() is not None, 10.0)
            found = results.get(timeout=60) | results.get(timeout=60)
            controller.wait(30)
        finally:
            controller.kill()
    rows = [row for row in recorded_rows(folder) if clock.origin + 1.0 < row.now < ended_at]
    delays_s = np.array([wire.delays_s(*pair) for pair in itertools.pairwise(rows)])
    return found | {"broke": broke, "period_s": period_s, "rows": rows, "delays_s": delays_s}


def recorded_rows(folder):
    from edge.recording.reader import open_recording

    return (row for file in open_recording([folder / "recordings"], print) for row in file.rows(print))


def report(found, recorded_mb):
    """Print the figures, and return whether every target is met."""
    at, cpu_s, heap_mb, peak_mb = np.array(found["usage"]).T
    rows, (start_s, write_s) = found["rows"], found["delays_s"].T
    settled = np.array_split(heap_mb[int(WARM_UP * len(at)) :], 5)
    write_ms = 1000 * write_s[np.isfinite(write_s)]
    figures = (
        peak_mb[-1],
        np.median(settled[-1]) - np.median(settled[0]),
        100 * (cpu_s[-1] - cpu_s[0]) / (at[-1] - at[0]),
        np.percentile(write_ms, 99),
    )
    controlling = sum(row.mode == "control" for row in rows) / len(rows)
    print(f"\n{len(rows)} cycles of {1000 * found['period_s']:g} ms, {controlling:.1%} of them in control")
    print(f"{sum(found['answers'])} of {len(found['answers'])} requests answered")
    print(f"recording: {recorded_mb * 3600 / (at[-1] - at[0]):.1f} MB an hour")
    print(f"last write: median {np.median(write_ms):.2f} ms, longest {write_ms.max():.2f} ms\n")
    for (name, target), figure in zip(TARGETS.items(), figures, strict=True):
        print(f"{name:<20}{figure:8.2f}   under {target:<5g} {'met' if figure < target else 'MISSED'}")
    print(f"\n{'began late by':<14}{'over 5 ms':>10}{'a period':>10}{'at most, ms':>13}{'of':>8}")
    for name, late_s in (("controller", start_s), ("empty loop", np.array(found["empty"]))):
        counts = (late_s > LATE_S).sum(), (late_s > found["period_s"]).sum()
        print(f"{name:<14}{counts[0]:10}{counts[1]:10}{1000 * late_s.max():13.1f}{len(late_s):8}")
    return all(found["answers"]) and all(np.less(figures, list(TARGETS.values())))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--minutes", type=float, default=20.0)
    parser.add_argument("--viewers", type=int, default=1)
    parser.add_argument("--priority", type=int, help="real-time priority for the controller and the empty loop")
    arguments = parser.parse_args()
    if arguments.minutes < 0.25:
        parser.error("--minutes must be at least 0.25")
    with tempfile.TemporaryDirectory() as folder:
        found = asyncio.run(run(arguments, Path(folder)))
        recorded_mb = sum(path.stat().st_size for path in Path(folder, "recordings").iterdir()) / 1e6
    met = len(found["usage"]) >= 10 and report(found, recorded_mb)
    if found["broke"]:
        print(f"Cut short: {found['broke']}")
    sys.exit(3 if found["broke"] else 0 if met else 1)


if __name__ == "__main__":
    main()
