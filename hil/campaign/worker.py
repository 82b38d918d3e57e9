"""What a worker does with one case: run it, cut a failure down, ask whether it was avoidable, and draw its report."""

import io
import re
import traceback
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from akooc._files.builtin import builtin_files
from akooc._files.errors import InputError, LinkError
from edge.site.laws import short_name
from hil.campaign.cases import Case, code_digest
from hil.campaign.shrink import fewest
from hil.campaign.unavoidable import unavoidable_from
from hil.plant.protocol import Trace
from hil.report.causes import cause_of
from hil.report.charts import charts
from hil.report.plots import in_brief
from hil.report.procedure import procedure
from hil.report.run import report_html
from hil.run.results import repeat_command, result_tables, write_trace
from hil.run.runner import NO_CONTROLLER, run_on_droop_alone
from hil.run.serve import layout_of
from hil.run.unjudged import NOT_APPLICABLE, unplayable
from hil.scenario.file import Scenario
from hil.scenario.site import DEFAULT_LAW, own_law
from hil.verdict.judge import Run, judge
from hil.verdict.limits import JUMP
from hil.verdict.outcome import Outcome
from hil.verdict.record import Record

Result = dict[str, Any]  # an entry of `runs` or `guards` in result.json


@dataclass(frozen=True, slots=True)
class Job:
    case: Case
    report: bool  # even if it passes
    code: str | None  # the `code_digest` that a worker on another machine must share


@dataclass(frozen=True, slots=True)
class Done:
    """Files travel as text, so a worker needs no access to the campaign's folder."""

    result: Result
    files: dict[str, str]  # by suffix


def run_case(job: Job) -> Done:
    check_code(job.code)
    case, scenario = job.case, job.case.scenario()
    outcome = attempt(case, scenario)
    if outcome.verdict == "fail":  # the cause depends on it
        outcome = _with_droop_alone(scenario, outcome)
    result, files, small = result_of(case, scenario, outcome), {}, scenario
    if result["verdict"] != "pass" and case.clock == "lockstep" and (cut := _cut_down(case, scenario, outcome)):
        small = cut.scenario()
        result |= {"repeat": repeat_command(small, outcome), "fewest_faults": cut.settings["fault"]}
        files["toml"] = _scenario_file(small, case.seed)
    if at_s := unavoidable_from(scenario, outcome, small.faults):
        result["unavoidable"] = {"at_s": at_s}
    if job.report or outcome.verdict != "pass":
        files |= drawings(scenario, outcome)
    return Done(result, files)


def check_code(expected: str | None) -> None:
    if expected not in (None, code_digest()):
        raise LinkError("a worker has other versions of akooc or its packages than this machine; install the same")


def attempt(case: Case, scenario: Scenario) -> Outcome:
    """A crash of the bench gives an outcome with no verdict, since one crash must not end a campaign.

    An outside controller or a real device that is not there does end it, since every later test would wait in vain.
    """
    if case.clock == "realtime" and (why := _misfit(case, scenario)):
        return _not_run(case, scenario, NOT_APPLICABLE + why)
    needs_others = bool(case.outside or scenario.real_inverters)
    try:
        outcome = case.run(scenario)
    except Exception as crash:
        if isinstance(crash, InputError) or (needs_others and isinstance(crash, LinkError)):
            raise
        place = traceback.extract_tb(crash.__traceback__)[-1]
        error = f"{type(crash).__name__}: {crash} ({Path(place.filename).name}, line {place.lineno})"
        return _not_run(case, scenario, error)
    if needs_others and outcome.error and not (outcome.stopped_by or outcome.timing["wall_s"]):
        raise LinkError(outcome.error)
    return outcome


def _misfit(case: Case, scenario: Scenario) -> str | None:
    if why := unplayable(scenario, case.outside):
        return why
    if case.outside and case.outside.layout and case.outside.layout != layout_of(scenario):
        return "its plant or devices differ from the other tests'; put {site} or {registers} into --command"
    return None


def _not_run(case: Case, scenario: Scenario, error: str) -> Outcome:
    none = np.empty((0, len(scenario.spec.ders)))
    record = Record(Trace(none[:, 0], none, none, none, none, none.astype(bool)), none, none, none[:, 0], 0, 0, "")
    name = case.outside.name if case.outside else short_name(case.controller or own_law(scenario) or DEFAULT_LAW)
    run = Run(name, case.clock, case.seed, logged=False, error=error, outside=case.outside)
    return judge(scenario, run, record, None)


def result_of(case: Case, scenario: Scenario, outcome: Outcome) -> Result:
    tables = result_tables(scenario, outcome)
    kept = {key: value for key, value in tables.items() if key not in ("format", "files", "versions", "changes")}
    cause = cause_of(outcome)
    words = {"summary": case.summary, "description": scenario.description, "procedure": procedure(scenario)}
    return {"name": case.name, **words, **kept, **({"cause": asdict(cause)} if cause else {})}


def drawings(scenario: Scenario, outcome: Outcome) -> dict[str, str]:
    """The run's report, the plot for its sheet in the acceptance report, and its trace if it was stopped."""
    if (outcome.error or "").startswith(NOT_APPLICABLE):
        return {}
    outcome = _with_droop_alone(scenario, outcome)
    files = {"html": report_html(scenario, outcome)}
    if len(outcome.trace.time_s) > 1:
        files["plot"] = str(charts(*in_brief(scenario, outcome)))
    if outcome.stopped_by:
        write_trace(outcome, text := io.StringIO())
        files["trace.csv"] = text.getvalue()
    return files


def _with_droop_alone(scenario: Scenario, outcome: Outcome) -> Outcome:
    if outcome.droop_alone is None and outcome.controller != NO_CONTROLLER and not outcome.error:
        return replace(outcome, droop_alone=run_on_droop_alone(scenario, outcome.seed))
    return outcome


def _cut_down(case: Case, scenario: Scenario, outcome: Outcome) -> Case | None:
    """The case without the faults that it does not need to miss all the same limits, if there are any."""
    symptoms, faults = _symptoms(outcome), scenario.tables.get("fault", [])
    # Without its fault, an expected reaction is missed as a matter of course, which would prove nothing.
    expect = scenario.tables.get("expect", [])
    kept = [table for table in expect if table.get("absent")]
    others = {key: value for key, value in case.settings.items() if key.partition(".")[0] not in ("fault", "expect")}
    fixed: dict[str, Any] = {} if "event_s" in scenario.tables else {"event_s": scenario.event_s}
    fixed |= {"expect": kept} if expect else {}

    def having(part: list[Any]) -> Case:
        return replace(case, settings={**others, **fixed, "fault": part})

    def symptoms_of(part: list[Any]) -> set[str]:
        return _symptoms(attempt(having(part), having(part).scenario()))

    def fails(part: list[Any]) -> bool:
        return symptoms <= symptoms_of(part)

    if faults and kept != expect:
        symptoms &= symptoms_of(faults)
    # Nor would a bump, since a load step by itself makes one.
    symptoms = {name for name in symptoms if not name.startswith(JUMP)}
    if not (faults and symptoms):
        return None
    part = fewest(faults, fails)
    return having(part) if len(part) < len(faults) else None


def _symptoms(outcome: Outcome) -> set[str]:
    return {re.split(r"[:\d]", outcome.error)[0]} if outcome.error else {check.name for check in outcome.failures}


def _scenario_file(scenario: Scenario, seed: int) -> str:
    plant = scenario.tables["plant"]
    plant = plant if plant in builtin_files("plants") else str(scenario.plant_path.resolve())
    return f"# Found by a campaign, with --seed {seed}.\n" + tomli_w.dumps({**scenario.tables, "plant": plant})
