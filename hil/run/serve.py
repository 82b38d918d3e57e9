"""A run in real time for a controller that somebody else starts, here or on another machine."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from akooc._files.errors import InputError
from hil.faults.controller import ControllerFault
from hil.run.realtime.clock import WallClock
from hil.run.results import EXTERNAL
from hil.run.rig import Progress, Report, Rig
from hil.run.runner import check_size, prepare, run_on_droop_alone
from hil.run.unjudged import unaddressed, unreported, unwritten
from hil.scenario.file import Scenario
from hil.scenario.site import matching_tables, site_text
from hil.verdict.judge import Run, judge
from hil.verdict.outcome import Outcome
from hil.verdict.record import Record


@dataclass(frozen=True, slots=True)
class Listener:
    host: str
    pmu_port: int  # the first of as many as it takes; 0 for any free ones
    modbus_port: int
    wait_s: float  # for the controller; 0 is for ever


def serve_scenario(
    scenario: Scenario, listener: Listener, offer_site: Callable[[str], None], *, seed: int = 0, progress: Report | None
) -> Outcome:
    """Open the devices, hand the text of their site file to `offer_site`, wait for a controller, play and judge."""
    if own := [fault.kind for fault in scenario.faults if isinstance(fault, ControllerFault)]:
        raise InputError(
            f"{scenario.path}: the bench cannot play {', '.join(own)} on a controller that it did not start; "
            "leave that fault out and cause it by hand"
        )
    if scenario.orders:
        raise InputError(
            f"{scenario.path}: the bench cannot give orders to a controller that it did not start; "
            "leave the [[order]] tables out and use `akooc set`"
        )
    check_size(scenario)
    rig, _, site = prepare(scenario, None, None, seed)
    run = Run(EXTERNAL, "realtime", seed, logged=False)
    run, record = asyncio.run(_serve(rig, run, site.control.law, listener, offer_site, progress))
    run = replace(run, error=run.error or unaddressed(rig) or unreported(rig, record.trace))
    outcome = judge(scenario, run, record, partial(run_on_droop_alone, scenario, seed, progress), keep_droop=True)
    # To leave an inverter alone may well be what fails a controller, but it cannot be what passes one.
    if outcome.verdict == "pass" and (error := unwritten(rig, record.trace)):
        return replace(outcome, verdict="error", error=error)
    return outcome


async def _serve(
    rig: Rig, run: Run, law: str, listener: Listener, offer_site: Callable[[str], None], progress: Report | None
) -> tuple[Run, Record]:
    scenario, clock = rig.scenario, WallClock(rig)
    async with clock.serving(listener.host, (listener.pmu_port, listener.modbus_port)):
        tables = matching_tables(scenario, rig.banks, law, {})
        offer_site(site_text(scenario, tables))
        if progress:
            progress(Progress(0.0, scenario.duration_s, "waiting for the controller"))
        started = time.monotonic()
        while not rig.connected:
            if 0 < listener.wait_s < time.monotonic() - started:
                awaited = "switched on every PMU stream" if rig.pmus.streams else "sent a Modbus request"
                error = f"no controller {awaited} within {listener.wait_s:g} s"
                return replace(run, error=error, site=tables), rig.take()
            await asyncio.sleep(0.01)
        failure = await clock.play(lambda: "serving", progress)
        return replace(run, error=failure, doubt=clock.doubt, timing=clock.timing(), site=tables), rig.take()
