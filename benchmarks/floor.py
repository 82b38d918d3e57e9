"""`akooc run` beside the floor, a bare loop with the same traffic. Each has its own bench, and both run at once.

python benchmarks/floor.py [--minutes 2] [--ders 4]

The controller has its recorder on, and a viewer and a scraper attached. CPU and memory are those of all its threads and
processes. "The rest of the loop" is the loop's thread without `Controller.step` and the observers. The time to the last
write is taken in each loop, from its waking with a set's last frame. With more than 4 DERs, the plant is a generated
one behind a concentrator, and the two run in turn, the floor for half a minute. Exits with 1 if a target is missed, and
with 3 if a bench fell behind. Linux only.
"""

import argparse
import asyncio
import contextlib
import http.client
import itertools
import json
import multiprocessing
import os
import socket
import struct
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from urllib.parse import urlsplit

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ[variable] = "1"

SETTLE_S = 3.0  # left out at the start


def plan_of(site, frame_s):
    """What the bare loop sends, as bytes."""
    from firmware_bridge.c37118.envelope import Command, encode_command
    from firmware_bridge.modbus.device import load_device
    from firmware_bridge.modbus.unit import POLL_S

    def address(url):
        return urlsplit(url).hostname, urlsplit(url).port

    def framed(request, unit, registers):
        body = struct.pack(">BBHH", unit, request.function, request.address, request.size)
        if registers:
            words = [registers[request.address + i] for i in range(request.size)]
            body += struct.pack(f">B{request.size}H", 2 * request.size, *words)
        return (struct.pack(">HHH", 1, 0, len(body)) + body).hex()

    writes, polls = [], []
    for inverter in site.inverters():
        found, registers = load_device(inverter, site.control.period_s).expected_map(), {}
        found.axes[0].command.store(inverter.fallback.p_w, registers)
        found.axes[1].command.store(inverter.fallback.q_var, registers)
        found.sequence.store(1, registers)
        writes.append([framed(request, inverter.settings.unit, registers) for request in found.setpoint_writes])
        polls.append([framed(request, inverter.settings.unit, None) for request in found.poll])
    return {
        "pmus": [(address(pmu.url), encode_command(pmu.stream_id, Command.ON).hex()) for pmu in site.pmus],
        "inverters": [address(inverter.settings.url) for inverter in site.inverters()],
        "writes": list(zip(*writes, strict=True)),
        "polls": list(zip(*polls, strict=True)),
        "period_s": site.control.period_s,
        "frame_s": frame_s,
        "poll_s": POLL_S,
    }


def watch(address, stop, ready):
    """A viewer that polls as the page does, and a scraper. They end with an error if a request fails."""
    ready.set()
    for turn in itertools.takewhile(lambda _: not stop.wait(0.5), itertools.count()):
        for path in ("/page.json", "/metrics")[: 1 + (turn % 10 == 0)]:
            with contextlib.closing(http.client.HTTPConnection(address, timeout=5)) as connection:
                connection.request("GET", path)
                if (response := connection.getresponse()).status != 200 or not response.read():
                    sys.exit(f"{path} answered {response.status}")


def scenario_of(ders, duration_s, address, folder):
    from akooc import bench
    from hil.plant.generate import generate, load_step, write_scenario

    site = {"status": {"listen": address}, "recorder": {}}
    scenario, step, keys = "four-bus-steady", {"kind": "load-step", "target": "load3", "p_kw": 10}, {}
    if ders != 4:
        tables, keys = generate(1, ders), {"fidelity": "phasor", "pmus": {"concentrator": True}}
        step = load_step(1, tables)
        # So long a network collapses under the whole step, and a controller that has fallen back does little work.
        step |= {key: step[key] / 10 for key in ("p_kw", "q_kvar")}
        scenario = write_scenario(tables, step, folder)
    steps = [step | {"start_s": at_s, "duration_s": 10} for at_s in range(10, int(duration_s) - 10, 20)]
    return bench.scenario(scenario, duration_s=duration_s, fault=steps, site=site, **keys)


async def play(bare, ders, duration_s, folder):
    import usage

    from edge.site.file import load_site
    from hil.run.realtime.clock import WallClock
    from hil.run.runner import prepare
    from hil.scenario.site import matching_tables, site_text

    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    scenario = scenario_of(ders, duration_s, address, folder)
    rig, _, site = prepare(scenario, None, None, 0)
    clock, context = WallClock(rig), multiprocessing.get_context("spawn")
    stop, ready, used, pids = context.Event(), context.Event(), [], set()
    watcher = context.Process(target=watch, args=(address, stop, ready), daemon=True)
    async with clock.serving("127.0.0.1", (0, 0)):
        tables = matching_tables(scenario, rig.banks, site.control.law, {})
        (folder / "site.toml").write_text(site_text(scenario, tables), "utf-8")
        plan = plan_of(load_site(folder / "site.toml"), 1 / rig.pmus.streams[0].framer.rate)
        (folder / "plan.json").write_text(json.dumps(plan))
        program = Path(__file__).with_name("bare_loop.py" if bare else "timed_loop.py")
        loop = subprocess.Popen([sys.executable, program, folder], stdout=subprocess.DEVNULL)

        def note(_):
            if rig.plant.time_s >= SETTLE_S:
                pids.update(pids or usage.family(loop.pid))
                totals = [sum(map(figure, pids)) for figure in (usage.cpu_s, usage.heap_mb, usage.peak_mb)]
                used.append((time.monotonic(), *totals))

        try:
            while not rig.pmus.connected:
                if loop.poll() is not None:
                    sys.exit(f"{program} did not start")
                await asyncio.sleep(0.01)
            if not bare:
                watcher.start()
                await asyncio.to_thread(ready.wait, 60)
            broke = await clock.play(lambda: "", note) or (watcher.exitcode and "the status page failed its viewer")
            if pids and usage.family(loop.pid) != pids:
                broke = broke or "the controller started a process that was not counted"
            stop.set()
            loop.terminate()
            await clock.run_on(lambda: loop.poll() is not None, 10.0)
            loop.wait(30)
        finally:
            loop.kill()
    return {"broke": broke} | (figures(used, folder, bare) if used[1:] else {})


def figures(used, folder, bare):
    import numpy as np

    from edge.recording.reader import open_recording
    from edge.site.events import IN_CONTROL

    at, cpu_s, heap_mb, peak_mb = np.array(used).T
    notes = np.fromfile(folder / "notes").reshape(-1, 2 if bare else 5)
    woke_at, sent_at, *parts_s = notes[(at[0] < notes[:, 0]) & (notes[:, 0] < at[-1])].T
    took_ms = 1000 * (sent_at - woke_at)
    found = {
        "CPU, % of a core": 100 * (cpu_s[-1] - cpu_s[0]) / (at[-1] - at[0]),
        "last write, median, ms": np.median(took_ms),
        "last write, p99, ms": np.percentile(took_ms, 99),
        "cycles that wrote, a second": len(took_ms) / (at[-1] - at[0]),
        "peak RSS, MB": peak_mb[-1],
        "heap growth in the last half, MB": heap_mb[-1] - heap_mb[len(at) // 2],
    }
    if not bare:
        thread, step, observers = (100 * np.ptp(each) / np.ptp(woke_at) for each in parts_s)
        found |= {"CPU of Controller.step, %": step, "CPU of the rest of the loop, %": thread - step - observers}
        files = open_recording([folder / "recordings"], print)
        rows = (row for file in files for row in file.rows(print))
        now, late_s, idle = np.array([(row.now, row.late_s, row.mode not in IN_CONTROL) for row in rows]).T
        found["cycles out of control"] = idle[(now[idle.argmin()] < now) & (now < at[-1])].sum()  # once it began
        size_mb = sum(path.stat().st_size for path in (folder / "recordings").iterdir()) / 1e6
        found["recording, MB an hour"] = size_mb * 3600 / np.ptp(now)
        late_s = late_s[now > at[0]]
        found["cycles over 5 ms late"], found["the latest, ms"] = np.sum(late_s > 0.005), 1000 * late_s.max()
    return found


def measure(bare, ders, duration_s, folder):
    folder.mkdir(parents=True)
    return asyncio.run(play(bare, ders, duration_s, folder))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--minutes", type=float, default=2.0)
    parser.add_argument("--ders", type=int, default=4)
    parser.add_argument("--keep", type=Path, help="a new folder for the site files and the recording")
    arguments = parser.parse_args()
    if arguments.minutes < 0.25:
        parser.error("--minutes must be at least 0.25")
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(2 if arguments.ders == 4 else 1) as pool:
        folder, ders, seconds = arguments.keep or Path(scratch), arguments.ders, 60 * arguments.minutes
        lengths = {"controller": seconds, "floor": seconds if ders == 4 else min(seconds, 30.0)}
        jobs = [pool.submit(measure, name == "floor", ders, each, folder / name) for name, each in lengths.items()]
        ours, floor = (job.result() for job in jobs)
    broke = [cause for cause in (ours.pop("broke"), floor.pop("broke")) if cause]
    targets = {"cycles over 5 ms late": 0, "cycles out of control": 0}
    if floor:
        targets["CPU, % of a core"] = 4 * floor["CPU, % of a core"]
    if arguments.ders == 4 and floor:
        targets["last write, p99, ms"] = max(2.0, 4 * floor["last write, p99, ms"])
        targets |= {"peak RSS, MB": 70, "recording, MB an hour": 10}
    if arguments.minutes >= 30:
        targets["heap growth in the last half, MB"] = 1.0
    missed = [name for name, figure in ours.items() if figure > targets.get(name, figure)]
    print(f"{'':<34}{'controller':>11}{'floor':>9}{'at most':>9}")
    for name, figure in ours.items():
        cells = "".join(f"{each[name]:9.2f}" if name in each else " " * 9 for each in (floor, targets))
        print(f"{name:<34}{figure:11.2f}{cells}{'  MISSED' * (name in missed)}")
    for cause in broke:
        print(f"Cut short: {cause}")
    sys.exit(3 if broke else 1 if missed else 0)


if __name__ == "__main__":
    main()
