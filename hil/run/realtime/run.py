"""A run in real time, against any controller, and against our own on this machine."""

import asyncio
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

from akooc._files.errors import InputError
from akooc._files.tables import merged
from hil.run.realtime.clock import WallClock
from hil.run.realtime.command import CommandProcess
from hil.run.realtime.own import OwnProcess
from hil.run.rig import Progress, Report, Rig
from hil.run.stopping import stop_signal
from hil.scenario.limits import STOPPED
from hil.scenario.site import checked_site, matching_tables, site_text
from hil.verdict.judge import Run
from hil.verdict.record import Record

CONNECT_S = 60.0
STOP_S = 6.0


async def play_against(
    clock: WallClock,
    run: Run,
    process: CommandProcess,
    ready: Callable[[], bool],
    wait_s: float,
    progress: Report | None,
) -> tuple[Run, Record]:
    """Start the controller if the bench can, wait until it is `ready`, play the scenario, and let it stop cleanly."""
    rig, started, error = clock.rig, time.monotonic(), None
    if progress:
        progress(Progress(0.0, rig.scenario.duration_s, "waiting for the controller"))
    with closing(process):
        if process.words:
            process.start(0.0)
        while not (error or ready() or stop_signal()):
            await asyncio.sleep(0.01)
            if process.crash:
                error = f"the controller did not start: {process.crash}"
            elif 0 < wait_s < time.monotonic() - started:
                error = f"no controller sent a Modbus request or switched on every PMU stream within {wait_s:g} s"
        if not error:
            process.ended = rig.play_faults_of(process) if process.words else process.ended
            error = await clock.play(lambda: process.mode, progress)
            process.ended = lambda: None
        run, record = clock.noted_in(run, error), replace(rig.take(), crash=process.crash)
        if process.alive and not error:
            process.suspend(False)
            process.terminate()
            await clock.run_on(lambda: not process.alive, STOP_S)
    return run, record


async def run_in_real_time(rig: Rig, run: Run, law: str | None, progress: Report | None) -> tuple[Run, Record]:
    """Play the rig's scenario against `akooc run` with this law, or against nothing."""
    from hil.run.realtime.operator import Operator, with_scada  # lockstep has no need of pymodbus

    scenario, clock = rig.scenario, WallClock(rig)
    async with clock.serving("127.0.0.1", (0, 0)):
        if law is None:
            error = await clock.play(lambda: "droop alone", progress)
            return replace(clock.noted_in(run, error), doubt=None), rig.take()
        tables = with_scada(scenario, matching_tables(scenario, rig.banks, law, run.options))
        site = checked_site(scenario, tables)
        if site.recorder:  # beside this site file, the recordings would go when the run ends
            tables = merged(tables, {"recorder": {"directory": str(scenario.folder / site.recorder.directory)}})
        with tempfile.TemporaryDirectory(prefix="akooc-hil-") as folder:
            (path := Path(folder, "site.toml")).write_text(site_text(scenario, tables), encoding="utf-8")
            process, operator = OwnProcess(scenario, path), Operator(scenario, site, path)
            ordering = asyncio.create_task(operator.work(rig.timeline))
            run, record = await play_against(clock, run, process, partial(process.ready, rig), CONNECT_S, progress)
    if not ordering.cancel():
        ordering.result()  # which raises what broke it, if anything did
    if process.exit_code == 2 and not run.timing["wall_s"]:
        raise InputError(run.error)
    log = [replace(change, time_s=max(0.0, change.time_s - clock.started_at)) for change in process.log]
    changes = tuple(change for change in log if change.time_s <= scenario.duration_s)
    runs = [change.name for change in changes if change.kind == "mode"][-1:] != [STOPPED]
    run = replace(run, error=run.error or operator.failure(runs), site=tables, timing=run.timing | process.timing)
    return run, replace(record, changes=changes)
