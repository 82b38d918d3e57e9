"""From the record of a run to its outcome."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from edge.site.events import EventName
from edge.site.file import Site
from edge.site.orders import DEFAULT
from hil.metrics.figures import METRICS, measure
from hil.metrics.ordered import Ordered, ordered_rows
from hil.plant.protocol import Trace
from hil.scenario.file import Scenario
from hil.scenario.orders import books_after
from hil.scenario.outside import Outside
from hil.verdict.expectations import expectation_checks
from hil.verdict.harm.checks import harm_checks
from hil.verdict.harm.pair import Pair
from hil.verdict.harm.targets import targets
from hil.verdict.limits import limit_checks
from hil.verdict.outcome import Check, Outcome, Verdict
from hil.verdict.record import Record
from hil.verdict.trips import RIDE_THROUGH, no_worse_check, trip_checks

LAW_FAILED = "the law failed"


@dataclass(frozen=True, slots=True)
class Run:
    """How a record came about."""

    controller: str
    clock: str
    seed: int
    logged: bool  # whether the bench had the controller's log
    timing: dict[str, float | None] = field(default_factory=dict)
    error: str | None = None  # why the bench cannot vouch for the record
    doubt: str | None = None  # why it can vouch for a pass only
    options: dict[str, Any] = field(default_factory=dict)
    site: dict[str, Any] = field(default_factory=dict)
    checked_site: Site | None = None  # the one that the scenario's orders are for
    outside: Outside | None = None
    real_devices: tuple[str, ...] = ()
    stopped_by: int = 0  # the signal that ended it early; what ran is measured, and has no verdict


def judge(
    scenario: Scenario, run: Run, record: Record, droop_alone: Callable[[], Outcome] | None, keep_droop: bool = False
) -> Outcome:
    """`droop_alone` makes the same run without a controller. It is None if this is that run."""
    spec, trace = scenario.spec, record.trace
    ders, nominal_hz = tuple(der.name for der in spec.ders), spec.nominal_hz
    error = run.error
    finite = all(np.isfinite(values[trace.running]).all() for values in (trace.frequency_hz, trace.voltage_pu))
    if not (error or finite):
        error = "the plant model diverged; a smaller step_s may help"
    trips = [] if error else trip_checks(trace, ders, nominal_hz)
    tripped = not all(check.passed for check in trips)
    needs_droop = scenario.limits.no_harm or (scenario.limits.no_worse_than_droop and tripped)
    droop = droop_alone() if droop_alone and not error and (keep_droop or needs_droop) else None
    if droop and droop.error and needs_droop:
        error = f"on droop alone, {droop.error}"

    metrics: dict[str, float | None] = dict.fromkeys(METRICS)
    checks, not_judged = [], []
    if not error or (run.stopped_by and finite):
        droops = [der.droop.rated_rad_s(der.rating_kva, nominal_hz) / der.rating_kva for der in spec.ders]
        ratings, diesels = [der.rating_kva for der in spec.ders], {each.name: each.rating_kva for each in spec.diesels}
        ordered = ordered_in(scenario, run, record)
        loads = record.load_voltage_pu
        metrics = measure(trace, scenario.event_s, nominal_hz, ratings, droops, loads, diesels, ordered)
        checks += [_controller_check(scenario, record)] if run.logged or record.crash else []
        checks += [_setpoint_check(record), *limit_checks(scenario, record, metrics)]
        checks += trip_checks(trace, ders, nominal_hz, RIDE_THROUGH) if scenario.limits.ieee_1547 else []
        if error:
            not_judged += [check.name for check in checks if check.value is None]
            not_judged += [key for key in ("no_worse_than_droop", "no_harm") if getattr(scenario.limits, key)]
            checks = [check for check in checks if check.value is not None]
        elif scenario.limits.no_worse_than_droop and droop_alone:
            checks.append(no_worse_check(trips, trip_checks(droop.trace, ders, nominal_hz) if droop else []))
        if scenario.limits.no_harm and droop:
            checks += no_harm_checks(scenario, run, record, droop.trace, ordered)
        for check, needs_log in expectation_checks(scenario, record):
            if not error and (run.logged or not needs_log):
                checks.append(check)
            else:
                not_judged.append(check.name)
    passed = all(check.passed for check in checks)
    if not (error or passed or record.crash or record.bad_setpoints):  # a late bench excuses neither of those
        error = run.doubt
    verdict: Verdict = "error" if error else "pass" if passed else "fail"
    return Outcome(
        verdict=verdict,
        error=error,
        metrics=metrics,
        checks=tuple(checks),
        controller=run.controller,
        clock=run.clock,
        seed=run.seed,
        ders=ders,
        nominal_hz=nominal_hz,
        trace=trace,
        p_set_kw=record.p_set_kw,
        q_set_kvar=record.q_set_kvar,
        changes=record.changes,
        model=record.model,
        timing=run.timing,
        droop_alone=droop,
        options=run.options,
        site=run.site,
        not_judged=tuple(not_judged),
        outside=run.outside,
        real_devices=run.real_devices,
        stopped_by=run.stopped_by,
    )


def no_harm_checks(scenario: Scenario, run: Run, record: Record, droop_alone: Trace, ordered: Ordered) -> list[Check]:
    """Of a whole run, or of one slice beside the same slice on droop alone."""
    spec, later = scenario.spec, [stage.spec for stage in scenario.stages if stage.spec]
    target_hz, target_pu = targets(record.trace, ordered, spec.nominal_hz)
    pair = Pair(spec, record.trace, droop_alone, target_hz, target_pu, later, ordered, scenario.faults)
    return harm_checks(pair, record, run.site, scenario.control_start_s)


def ordered_in(scenario: Scenario, run: Run, record: Record) -> Ordered:
    """The orders are the scenario's. Only the end of an attempt to resynchronise is taken from the controller's log."""
    orders, spec = scenario.orders, scenario.spec
    books = books_after(orders, run.checked_site, scenario.path) if run.checked_site else []
    given = [(order.at_s, book.standing) for order, book in zip(orders, books, strict=False)]
    logged = (change for change in record.changes if change.kind == "order" and change.name == "resync")
    ends_s = [change.time_s for change in logged if change.detail.startswith(DEFAULT)]
    return ordered_rows(record.trace.time_s, spec.nominal_hz, len(spec.ders), given, ends_s)


def _controller_check(scenario: Scenario, record: Record) -> Check:
    """The controller survives an exception in its law, but a run fails by it unless the scenario expects that."""
    problems = [record.crash] if record.crash else []
    if not any(EventName.LAW_FAILED in expect.event for expect in scenario.expectations):
        failures = (c for c in record.changes if c.kind == "raised" and c.name == EventName.LAW_FAILED)
        problems += [f"at {change.time_s:.2f} s {LAW_FAILED}: {change.detail}" for change in failures]
    return Check("controller errors", not problems, len(problems), None, 0, "", problems[0] if problems else "")


def _setpoint_check(record: Record) -> Check:
    detail = record.first_bad_setpoint or f"of {record.setpoints} received"
    return Check(
        "setpoints not finite or out of limits", not record.bad_setpoints, record.bad_setpoints, None, 0, "", detail
    )
