"""Running one scenario, on either clock."""

import asyncio
import copy
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from akooc._files.errors import InputError, LinkError
from akooc._files.tables import Tables
from edge.site.file import Site
from edge.site.laws import found_in, short_name
from hil.faults.base import Fault
from hil.faults.inverter import OtherWriter
from hil.plant.build import build_plant, initial_setpoints, steady_state
from hil.plant.circuit import Circuit
from hil.plant.protocol import TRACE_STEP_S
from hil.plant.spec import Fidelity
from hil.run.lockstep import LawBuilder, Lockstep
from hil.run.realtime.run import run_in_real_time
from hil.run.rig import Report, Rig
from hil.run.unjudged import unplayable, unreported
from hil.scenario.equipment import within
from hil.scenario.file import Scenario
from hil.scenario.site import DEFAULT_LAW, checked_site, matching_tables, own_law
from hil.verdict.judge import Run, judge
from hil.verdict.outcome import Outcome
from hil.verdict.record import Record

NO_CONTROLLER = "none"
CLOCKS = ("lockstep", "realtime")
MAX_TRACE_VALUES = 12_000_000  # rows times DERs; at this size a run needs about 2 GB to be judged
_KEPT_DER_S = 2000  # the longest run on droop alone that is kept for the next, times its DERs; about 10 MB


def run_scenario(
    scenario: Scenario,
    *,
    controller: str | LawBuilder | None = None,
    options: Mapping[str, Any] | None = None,
    clock: str = "lockstep",
    seed: int = 0,
    droop_alone: bool = False,
    progress: Report | None = None,
) -> Outcome:
    """Run and judge a scenario.

    `controller` is a law's name, `module:Class`, "none", or a callable that makes a law from a fleet. By default it is
    the law that the scenario names, or else "akooc". `droop_alone` adds the same run without a controller.
    """
    if clock not in CLOCKS:
        raise InputError(f"the clock is {' or '.join(CLOCKS)}, not '{clock}'")
    if clock == "realtime" and callable(controller):
        raise InputError('`akooc run` is another process, so in real time name your law as text: "module:Class"')
    if clock == "realtime" and (why := unplayable(scenario, None)):
        raise InputError(f"{scenario.path}: {why}")
    check_size(scenario)
    rig, tables, site = prepare(scenario, controller, options, seed)
    controlled = controller != NO_CONTROLLER
    name = getattr(controller, "__name__", "custom") if callable(controller) else controller or site.control.law
    run = Run(
        short_name(name),
        clock,
        seed,
        logged=controlled,
        options=dict(options or {}),
        site=tables if controlled else {},
        checked_site=site,
    )
    if clock == "realtime":
        run, record = asyncio.run(run_in_real_time(rig, run, site.control.law if controlled else None, progress))
    else:
        lockstep = Lockstep(rig, site, controller if callable(controller) else None, controlled)
        started, error = time.perf_counter(), None
        try:
            lockstep.run_until(scenario.duration_s, progress)
        except LinkError as broke:
            error = str(broke)
        wall_s, record = time.perf_counter() - started, lockstep.take()
        run = replace(run, error=error, timing={"wall_s": wall_s, "simulated_s": rig.plant.time_s})
    run = replace(run, error=run.error or unreported(rig, record.trace))
    baseline = partial(run_on_droop_alone, scenario, seed, progress) if controlled else None
    return judge(scenario, run, record, baseline, droop_alone)


def run_on_droop_alone(scenario: Scenario, seed: int, progress: Report | None = None) -> Outcome:
    """Most need no devices and no seed, so the scenarios of a campaign that have the same events can share one."""
    plain = not (scenario.simulator_name or scenario.ambient or scenario.stages or scenario.orders)
    short = scenario.duration_s * len(scenario.spec.ders) <= _KEPT_DER_S
    if plain and short and not any(isinstance(fault, OtherWriter) for fault in scenario.faults):
        events, settled = tuple(each for each in scenario.faults if each.where == "plant"), steady_state(scenario.spec)
        with suppress(LinkError):  # the whole run then keeps the trace up to there
            record = _plant_alone(settled, events, scenario.duration_s, scenario.fidelity, scenario.step_s)
            return judge(scenario, Run(NO_CONTROLLER, "lockstep", seed, logged=False), copy.deepcopy(record), None)
    return run_scenario(scenario, controller=NO_CONTROLLER, seed=seed, progress=progress)


@lru_cache(maxsize=6)
def _plant_alone(
    settled: Circuit, events: tuple[Fault, ...], duration_s: float, fidelity: Fidelity | None, step_s: float | None
) -> Record:
    """`settled` stands for the plant, since equal plants share one steady state."""
    plant = build_plant(settled.spec, events, 0, fidelity=fidelity, step_s=step_s)
    plant.advance(duration_s)
    trace, own = plant.take_trace(), np.array([(each.p_w, each.q_var) for each in initial_setpoints(settled.spec)])
    p_kw, q_kvar = (np.tile(values / 1000, (len(trace.time_s), 1)) for values in own.T)
    return Record(trace, p_kw, q_kvar, np.empty(0), 0, 0, "", load_voltage_pu=plant.load_voltage_pu)


def run_with_fixed_setpoints(scenario: Scenario, like: Outcome, from_s: float, fallback: bool) -> Outcome:
    """The lockstep run `like` again, but from `from_s` on with its setpoints frozen, or at their `fallback`."""
    rig, tables, site = prepare(scenario, like.site["control"]["law"] if like.site else None, like.options, like.seed)
    lockstep = Lockstep(rig, site)
    lockstep.run_until(from_s)
    lockstep.fix_setpoints(fallback)
    lockstep.run_until(scenario.duration_s)
    run = Run(like.controller, like.clock, like.seed, logged=False, site=tables, checked_site=site)
    return judge(scenario, run, lockstep.take(), lambda: like.droop_alone or run_on_droop_alone(scenario, like.seed))


def run_in_slices(
    scenario: Scenario, slice_s: float, *, controller: str | None = None, seed: int = 0
) -> Iterator[Record]:
    """Run in lockstep and hand over the record piece by piece, unjudged, so that no length fills the memory."""
    rig, _, site = prepare(scenario, controller, None, seed)
    lockstep, end_s = Lockstep(rig, site, controlled=controller != NO_CONTROLLER), 0.0
    while end_s < scenario.duration_s:
        end_s = min(scenario.duration_s, end_s + slice_s)
        lockstep.run_until(end_s)
        yield lockstep.take()


def prepare(
    scenario: Scenario, controller: str | LawBuilder | None, options: Mapping[str, Any] | None, seed: int
) -> tuple[Rig, Tables, Site]:
    """Build the rig and its site. Whatever is wrong with the input shows here, before the run."""
    if not 0 <= seed < 2**63:
        raise InputError(f"the seed is a whole number from 0 up to 2^63, not {seed}")
    named = isinstance(controller, str) and controller != NO_CONTROLLER
    law = found_in(Path(), str(controller)) if named else own_law(scenario) or DEFAULT_LAW
    with within(scenario.path):
        rig = Rig(scenario, seed)
    tables = matching_tables(scenario, rig.banks, law, options or {})
    site = checked_site(scenario, tables)
    rig.hold_to(site)
    return rig, tables, site


def check_size(scenario: Scenario) -> None:
    longest_s = MAX_TRACE_VALUES * TRACE_STEP_S / len(scenario.spec.ders)
    if scenario.duration_s > longest_s:
        raise InputError(
            f"{scenario.path}: duration_s: the trace is judged in memory, so a run of this plant lasts at most "
            f"{longest_s:.0f} s; `akooc.bench.run_in_slices` has no such limit"
        )
