"""From the record of a run to its outcome."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from edge.site.events import EventName
from edge.site.orders import DEFAULT
from hil.metrics.figures import METRICS, measure
from hil.metrics.ordered import Ordered, ordered_rows
from hil.scenario.file import Scenario
from hil.scenario.orders import books_after
from hil.verdict.expectations import expectation_checks
from hil.verdict.harm.checks import no_harm_checks
from hil.verdict.limits import limit_checks
from hil.verdict.outcome import Check, Outcome, Run
from hil.verdict.record import Record
from hil.verdict.trips import no_worse_check, trip_checks

__all__ = ["LAW_FAILED", "Run", "judge", "no_harm_checks", "ordered_in"]

LAW_FAILED = "the law failed"


def judge(
    scenario: Scenario, run: Run, record: Record, droop_alone: Callable[[], Outcome] | None, keep_droop: bool = False
) -> Outcome:
    """`droop_alone` makes the same run without a controller. It is None if this is that run."""
    spec, limits, trace = scenario.spec, scenario.limits, record.trace
    ders, nominal_hz = spec.names("der"), spec.nominal_hz
    finite = all(np.isfinite(values[trace.running]).all() for values in (trace.frequency_hz, trace.voltage_pu))
    error = run.error or (None if finite else "the plant model diverged; a smaller step_s may help")
    trips = trip_checks(trace, ders, nominal_hz) if limits.no_worse_than_droop and droop_alone and not error else []
    needs_droop = limits.no_harm or not all(check.passed for check in trips)
    droop = droop_alone() if droop_alone and not error and (keep_droop or needs_droop) else None
    if droop and droop.error and needs_droop:
        error = f"on droop alone, {droop.error}"

    metrics: dict[str, float | None] = dict.fromkeys(METRICS)
    checks, not_judged = [], []
    if not error or (run.stopped_by and finite):
        droops = [der.droop.rated_rad_s(der.rating_kva, nominal_hz) / der.rating_kva for der in spec.ders]
        ratings, diesels = [der.rating_kva for der in spec.ders], {each.name: each.rating_kva for each in spec.diesels}
        ordered, loads = ordered_in(scenario, run, record), record.load_voltage_pu
        metrics = measure(trace, scenario.event_s, nominal_hz, ratings, droops, loads, diesels, ordered)
        checks += [*_controller_checks(scenario, run, record), *limit_checks(scenario, record, metrics)]
        if error:
            not_judged += [check.name for check in checks if check.value is None]
            not_judged += [key for key in ("no_worse_than_droop", "no_harm") if getattr(limits, key)]
            checks = [check for check in checks if check.value is not None]
        elif trips:
            checks.append(no_worse_check(trips, trip_checks(droop.trace, ders, nominal_hz) if droop else []))
        if limits.no_harm and droop:
            checks += no_harm_checks(scenario, run, record, droop.trace, ordered)
        for check, needs_log in expectation_checks(scenario, record):
            if not error and (run.logged or not needs_log):
                checks.append(check)
            else:
                not_judged.append(check.name)
    passed = all(check.passed for check in checks)
    if not (error or passed or record.crash or record.bad_setpoints):  # a late bench excuses neither of those
        error = run.doubt
    return Outcome(
        **vars(replace(run, error=error)),
        verdict="error" if error else "pass" if passed else "fail",
        metrics=metrics,
        checks=tuple(checks),
        not_judged=tuple(not_judged),
        ders=ders,
        nominal_hz=nominal_hz,
        trace=trace,
        p_set_kw=record.p_set_kw,
        q_set_kvar=record.q_set_kvar,
        changes=record.changes,
        model=record.model,
        droop_alone=droop,
    )


def ordered_in(scenario: Scenario, run: Run, record: Record) -> Ordered:
    """The orders are the scenario's. Only the end of an attempt to resynchronise is taken from the controller's log."""
    orders, spec = scenario.orders, scenario.spec
    books = books_after(orders, run.checked_site, scenario.path) if run.checked_site else []
    given = [(order.at_s, book.standing) for order, book in zip(orders, books, strict=False)]
    logged = (change for change in record.changes if change.kind == "order" and change.name == "resync")
    ends_s = [change.time_s for change in logged if change.detail.startswith(DEFAULT)]
    return ordered_rows(record.trace.time_s, spec.nominal_hz, len(spec.ders), given, ends_s)


def _controller_checks(scenario: Scenario, run: Run, record: Record) -> Iterator[Check]:
    """The controller survives an exception in its law, but a run fails by it unless the scenario expects that."""
    problems = [record.crash] if record.crash else []
    if not any(EventName.LAW_FAILED in expect.event for expect in scenario.expectations):
        failures = (c for c in record.changes if c.kind == "raised" and c.name == EventName.LAW_FAILED)
        problems += [f"at {change.time_s:.2f} s {LAW_FAILED}: {change.detail}" for change in failures]
    if run.logged or record.crash:
        yield Check("controller errors", not problems, len(problems), None, 0, "", problems[0] if problems else "")
    bad, detail = record.bad_setpoints, record.first_bad_setpoint or f"of {record.setpoints} received"
    yield Check("setpoints not finite or out of limits", not bad, bad, None, 0, "", detail)
