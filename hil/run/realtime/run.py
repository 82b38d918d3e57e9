"""A run in real time, against our own controller on this machine."""

import asyncio
import tempfile
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from akooc._files.errors import LinkError
from akooc._files.tables import merged
from hil.faults.controller import ClockStep, Kill, Restart, Timetable
from hil.run.realtime.clock import WallClock
from hil.run.realtime.process import ControllerProcess
from hil.run.rig import Progress, Report, Rig
from hil.run.stopping import stop_signal
from hil.scenario.site import checked_site, matching_tables, site_text
from hil.verdict.judge import Run
from hil.verdict.record import Record

CONNECT_S = 60.0
STOP_S = 6.0


def run_in_real_time(rig: Rig, run: Run, law: str | None, progress: Report | None) -> tuple[Run, Record]:
    """Play the rig's scenario against `akooc run` with this law, or against nothing."""
    with tempfile.TemporaryDirectory(prefix="akooc-hil-") as folder:
        return asyncio.run(_run(rig, run, law, Path(folder) / "site.toml", progress))


async def _run(rig: Rig, run: Run, law: str | None, site: Path, progress: Report | None) -> tuple[Run, Record]:
    from hil.run.realtime.operator import Operator, with_scada  # lockstep has no need of pymodbus

    scenario, clock = rig.scenario, WallClock(rig)
    async with clock.serving("127.0.0.1", (0, 0)):
        if law is None:
            error = await clock.play(lambda: "droop alone", progress)
            return replace(clock.noted_in(run, error), doubt=None), rig.take()
        tables = with_scada(scenario, matching_tables(scenario, rig.banks, law, run.options))
        checked = checked_site(scenario, tables)
        if checked.recorder:  # beside this site file, the recordings would go when the run ends
            tables = merged(tables, {"recorder": {"directory": str(scenario.folder / checked.recorder.directory)}})
        operator = Operator(scenario, checked, site)
        site.write_text(site_text(scenario, tables), encoding="utf-8")
        starts = 1 + sum(isinstance(f, Kill | Restart) and f.end_s < scenario.duration_s for f in scenario.faults)
        steps_clock = any(isinstance(fault, ClockStep) for fault in scenario.faults)
        with closing(ControllerProcess(site, starts, steps_clock)) as process:
            error = await _connect(rig, process, progress)
            if not error:
                timetable = clock.timetable = Timetable(scenario.faults, process)
                process.ended = lambda: timetable.advance(clock.now)
                async with operator.working(lambda: clock.now):
                    error = await clock.play(lambda: process.mode, progress) or operator.failure(process.alive)
            process.ended = None
            run = replace(clock.noted_in(run, error), site=tables)
            origin = clock.origin or time.monotonic()
            log = [replace(change, time_s=max(0.0, change.time_s - origin)) for change in process.log]
            changes = tuple(change for change in log if change.time_s <= scenario.duration_s)
            record = replace(rig.take(), changes=changes, crash=process.crash)
            if not error:
                process.suspend(False)
                process.terminate()
                await clock.run_on(lambda: not process.alive, STOP_S)
            return replace(run, timing=run.timing | process.timing), record


async def _connect(rig: Rig, process: ControllerProcess, progress: Report | None) -> str | None:
    if progress:
        progress(Progress(0.0, rig.scenario.duration_s, "starting the controller"))
    process.start(0.0)
    deadline = time.monotonic() + CONNECT_S
    while not ((process.ready and rig.connected) or stop_signal()):
        try:
            process.check_start()
        except LinkError as error:
            return str(error)
        if time.monotonic() > deadline:
            return f"the controller did not connect to the bench's devices within {CONNECT_S:g} s"
        await asyncio.sleep(0.01)
    return None
