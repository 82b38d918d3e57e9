"""What a worker does with one case: run it whatever goes wrong, and put it into a result and a report."""

import io
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from akooc._files.errors import InputError, LinkError
from akooc._files.own_code import raised
from edge.site.laws import short_name
from hil.campaign.cases import Case
from hil.plant.protocol import Trace
from hil.report.causes import cause_of
from hil.report.charts import charts
from hil.report.plots import in_brief
from hil.report.procedure import procedure
from hil.report.run import report_html
from hil.run.results import result_tables, write_trace
from hil.run.runner import NO_CONTROLLER, run_on_droop_alone
from hil.run.serve import layout_of
from hil.run.unjudged import NOT_APPLICABLE, unplayable
from hil.scenario.file import Scenario
from hil.scenario.site import DEFAULT_LAW, own_law
from hil.verdict.judge import Run, judge
from hil.verdict.outcome import Outcome
from hil.verdict.record import Record

Result = dict[str, Any]  # an entry of `runs` or `guards` in result.json


@dataclass(frozen=True, slots=True)
class Done:
    """Files travel as text, so a worker needs no access to the campaign's folder."""

    result: Result
    files: dict[str, str] = field(default_factory=dict)  # by suffix


@dataclass(frozen=True, slots=True)
class Attempt:
    case: Case
    scenario: Scenario
    outcome: Outcome

    def result(self) -> Result:
        scenario, tables, cause = self.scenario, result_tables(self.scenario, self.outcome), cause_of(self.outcome)
        kept = {key: value for key, value in tables.items() if key not in ("format", "files", "versions", "changes")}
        words = {"summary": self.case.summary, "description": scenario.description, "procedure": procedure(scenario)}
        return {"name": self.case.name, **words, **kept, **({"cause": asdict(cause)} if cause else {})}

    def drawings(self) -> dict[str, str]:
        """The run's report, the plot for its sheet in the acceptance report, and its trace if it was stopped."""
        if (self.outcome.error or "").startswith(NOT_APPLICABLE):
            return {}
        outcome = self.beside_droop_alone().outcome
        files = {"html": report_html(self.scenario, outcome)}
        if len(outcome.trace.time_s) > 1:
            files["plot"] = str(charts(*in_brief(self.scenario, outcome)))
        if outcome.stopped_by:
            write_trace(outcome, text := io.StringIO())
            files["trace.csv"] = text.getvalue()
        return files

    def beside_droop_alone(self) -> "Attempt":
        outcome = self.outcome
        if outcome.droop_alone or outcome.controller == NO_CONTROLLER or outcome.error:
            return self
        return replace(self, outcome=replace(outcome, droop_alone=run_on_droop_alone(self.scenario, outcome.seed)))


def attempt(case: Case) -> Attempt:
    """A crash of the bench gives an outcome with no verdict, since one crash must not end a campaign.

    An outside controller or a real device that is not there does end it, since every later test would wait in vain.
    """
    scenario = case.scenario()
    if case.clock == "realtime" and (why := _misfit(case, scenario)):
        return not_run(case, scenario, NOT_APPLICABLE + why)
    needs_others = bool(case.outside or scenario.real_inverters)
    try:
        outcome = case.run(scenario)
    except Exception as crash:
        if isinstance(crash, InputError) or (needs_others and isinstance(crash, LinkError)):
            raise
        return not_run(case, scenario, raised(crash))
    if needs_others and outcome.error and not (outcome.stopped_by or outcome.timing["wall_s"]):
        raise LinkError(outcome.error)
    return Attempt(case, scenario, outcome)


def _misfit(case: Case, scenario: Scenario) -> str | None:
    why = unplayable(scenario, case.outside)
    if not why and case.outside and case.outside.layout and case.outside.layout != layout_of(scenario):
        return "its plant or devices differ from the other tests'; put {site} or {registers} into --command"
    return why


def not_run(case: Case, scenario: Scenario, error: str) -> Attempt:
    none = np.empty((0, len(scenario.spec.ders)))
    record = Record(Trace(none[:, 0], none, none, none, none, none.astype(bool)), none, none, none[:, 0], 0, 0, "")
    name = case.outside.name if case.outside else short_name(case.controller or own_law(scenario) or DEFAULT_LAW)
    run = Run(name, case.clock, case.seed, logged=False, error=error, outside=case.outside)
    return Attempt(case, scenario, judge(scenario, run, record, None))
