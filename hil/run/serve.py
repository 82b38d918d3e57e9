"""A run in real time for a controller that is not the bench's own, here or on another machine."""

import asyncio
import hashlib
import math
import time
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

from akooc._files.errors import InputError, LinkError
from akooc._files.tables import Tables
from akooc._files.text import read_bytes, write_text
from akooc._files.toml import MAX_MB
from hil.run.realtime.clock import WallClock
from hil.run.realtime.command import CommandProcess
from hil.run.realtime.run import play_against
from hil.run.rig import Report, Rig
from hil.run.runner import check_size, prepare, run_on_droop_alone
from hil.run.unjudged import device_faults, unaddressed, unfelt, unplayable, unreported, unwritten
from hil.scenario.file import Scenario
from hil.scenario.outside import LOG, REGISTERS, SITE, Outside
from hil.scenario.site import SITE_HEADER, matching_tables, site_text
from hil.verdict.judge import Run, judge
from hil.verdict.outcome import Outcome
from hil.verdict.record import Record

PMU_WAIT_S = 1.0  # after the first Modbus request, for a controller that also reads PMUs to switch them on


def serve_scenario(
    scenario: Scenario,
    outside: Outside,
    *,
    seed: int = 0,
    progress: Report | None = None,
    opened: Callable[[], None] | None = None,
) -> Outcome:
    """Open the devices, describe them in files, wait for the controller or start it, play and judge.

    `opened` is called once the files are there. Without it nobody is watching, so a test that turns out not to apply is
    ended at once.
    """
    if why := unplayable(scenario, outside):
        raise InputError(f"{scenario.path}: {why}")
    check_size(scenario)
    rig, _, law = _prepared(scenario, seed)
    if opened is None and (faults := device_faults(scenario)):
        rig.timeline.schedule(max(PMU_WAIT_S, min(fault.start_s for fault in faults)), _end_if_unfelt, rig)
    run = Run(outside.name, "realtime", seed, logged=False, outside=outside)
    run, record = asyncio.run(_serve(rig, run, law, outside, opened, progress))
    run = replace(run, error=run.error or unaddressed(rig) or unfelt(rig) or unreported(rig, record.trace))
    outcome = judge(scenario, run, record, partial(run_on_droop_alone, scenario, seed, progress), keep_droop=True)
    # To leave an inverter alone may well be what fails a controller, but it cannot be what passes one.
    if outcome.verdict == "pass" and (error := unwritten(rig, record.trace)):
        return replace(outcome, verdict="error", error=error)
    return outcome


def check_folder(folder: Path) -> None:
    """The bench replaces only its own files."""
    site = folder / SITE
    ours = site.is_file() and read_bytes(site, MAX_MB).startswith(SITE_HEADER.encode())
    for path in (folder / name for name in (SITE, REGISTERS, LOG) if not ours and (folder / name).exists()):
        raise InputError(f"{path} was not written by the bench, so it will not be replaced; choose another --out")


def for_a_batch(outside: Outside, scenarios: Iterable[Scenario]) -> Outside:
    """A controller that is not told of each test's devices is taken to be set up for those that most tests have."""
    if outside.follows_the_files:
        return outside
    layouts = Counter(map(layout_of, scenarios))
    layout = layouts.most_common(1)[0][0] if layouts else ""
    if not outside.modbus_port or (layouts and not layout):
        raise InputError(
            "the addresses would change from test to test. Give a fixed --modbus-port, and a serial_port to each RTU "
            "device; or else put {site} or {registers} into --command"
        )
    return replace(outside, layout=layout)


def layout_of(scenario: Scenario) -> str:
    """Equal for scenarios whose devices have the same addresses and registers. Empty if they cannot keep them."""
    rig, tables, _ = _prepared(scenario, 0)
    described = (rig.inverters.register_list(), tables.get("pmu"), [der.get("measurement") for der in tables["der"]])
    return "" if rig.inverters.on_a_pty else hashlib.sha256(repr(described).encode()).hexdigest()


def _prepared(scenario: Scenario, seed: int) -> tuple[Rig, Tables, str]:
    rig, tables, site = prepare(scenario, None, None, seed)
    rig.add_station()
    return rig, tables, site.control.law


def _end_if_unfelt(_: float, rig: Rig) -> None:
    if why := unfelt(rig):
        raise LinkError(why)


async def _serve(
    rig: Rig, run: Run, law: str, outside: Outside, opened: Callable[[], None] | None, progress: Report | None
) -> tuple[Run, Record]:
    scenario, clock, asked_at = rig.scenario, WallClock(rig), math.inf

    def ready() -> bool:
        """Once every PMU stream is on, unless the controller shows that it works without some."""
        nonlocal asked_at
        asked_at = min(asked_at, time.monotonic()) if rig.inverters.asked else math.inf
        return rig.connected or rig.inverters.write_count > 0 or time.monotonic() > asked_at + PMU_WAIT_S

    async with clock.serving(outside.host, (outside.pmu_port, outside.modbus_port)):
        tables = matching_tables(scenario, rig.banks, law, {})
        write_text(outside.folder / REGISTERS, rig.inverters.register_list(), whole=True)
        write_text(outside.folder / SITE, site_text(scenario, tables), whole=True)
        if opened:
            opened()
        process = CommandProcess(outside.words, outside.folder / LOG)
        return await play_against(clock, replace(run, site=tables), process, ready, outside.wait_s, progress)
