"""Running a suite: reuse what the journal has, run the rest, and write the summaries however it ends."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from akooc._files.errors import InputError, LinkError
from edge.site.guards import Guard
from hil.campaign.cases import code_digest
from hil.campaign.guards import Search, find_failure
from hil.campaign.journal import Journal, open_journal
from hil.campaign.junit import junit_xml
from hil.campaign.known import counts_against, marked
from hil.campaign.pool import Pool
from hil.campaign.suite import Suite
from hil.campaign.worker import Done, Job, Result, run_case
from hil.report.campaign import write_summary
from hil.run.results import FORMAT, versions
from hil.verdict.outcome import Verdict

MAX_REPORTED_RUNS = 100  # in a larger campaign, only the runs that do not pass get a report by default

Progress = Callable[[Result, bool], None]  # a result, and whether it is from an earlier campaign


@dataclass(frozen=True, slots=True)
class Plan:
    suite: Suite
    folder: Path
    command: str  # as typed, for the record
    reports: Literal["all", "failed"] | None = None
    guards: Sequence[Guard] = ()  # to switch off in turn, after the suite has run as it is
    fresh: bool = False
    workers: int | None = None
    cluster: str | None = None


@dataclass(slots=True)
class _Campaign:
    plan: Plan
    journal: Journal
    pool: Pool
    progress: Progress
    results: dict[str, Result] = field(default_factory=dict)

    def run(self) -> None:
        plan, cases = self.plan, self.plan.suite.cases
        report = plan.reports == "all" or (plan.reports is None and len(cases) <= MAX_REPORTED_RUNS)
        code = code_digest() if plan.cluster else None
        self._complete(run_case, {case.name: (case.key, Job(case, report, code)) for case in cases}, report)
        passed = [case for case in cases if self.results[case.name]["verdict"] == "pass"]
        searches = [Search(guard, passed, code) for guard in plan.guards]
        self._complete(find_failure, {search.name: (search.key, search) for search in searches}, False)

    def _complete(self, function: Callable[[Any], Done], jobs: Mapping[str, tuple[str, Any]], report: bool) -> None:
        for name, (key, _) in jobs.items():
            earlier = None if self.plan.fresh else self.journal.reusable(name, key)
            if earlier and ("report" in earlier or not report):
                self._note(earlier, True)
        for done in self.pool.run(function, [job for name, (_, job) in jobs.items() if name not in self.results]):
            self._note(self.journal.add(jobs[done.result["name"]][0], done), False)

    def _note(self, result: Result, earlier: bool) -> None:
        self.results[result["name"]] = result = marked(result, self.plan.suite.known_failures)
        self.progress(result, earlier)


def run_campaign(plan: Plan, progress: Progress = lambda *_: None) -> dict[str, Any]:
    """Returns the tables of result.json. If the campaign is cut short, their verdict is `error`."""
    try:
        with Pool(plan.workers, plan.cluster) as pool, open_journal(plan.folder) as journal:
            campaign, error = _Campaign(plan, journal, pool, progress), None
            try:
                campaign.run()
            except KeyboardInterrupt:
                error = "interrupted"
            except LinkError as broke:
                error = str(broke)
            tables = _tables(plan, campaign.results, error)
            (plan.folder / "result.json").write_text(json.dumps(tables, indent=1, allow_nan=False) + "\n", "utf-8")
            (plan.folder / "junit.xml").write_bytes(junit_xml(tables))
            write_summary(tables, plan.folder / "report.html")
    except OSError as refused:
        raise InputError(f"{refused.filename or plan.folder}: {refused.strerror}") from None
    return tables


def _tables(plan: Plan, results: Mapping[str, Result], error: str | None) -> dict[str, Any]:
    cases = plan.suite.cases
    runs = [results[case.name] for case in cases if case.name in results]
    guards = sorted((result for result in results.values() if "guard" in result), key=lambda result: result["guard"])
    verdicts = {result["verdict"] for result in results.values() if counts_against(result)}
    verdict: Verdict = (
        "error" if error else "fail" if "fail" in verdicts else "error" if "error" in verdicts else "pass"
    )
    if error:
        error += f", with {len(runs)} of {len(cases)} runs done. The same command resumes the campaign"
    elif verdict == "error":
        error = "some runs have no verdict"
    return {
        "format": FORMAT,
        "verdict": verdict,
        "error": error,
        "suite": plan.suite.name,
        "description": plan.suite.description,
        "repeat": plan.command,
        "versions": versions(),
        "counts": {"planned": len(cases)}
        | {v: sum(r["verdict"] == v for r in runs) for v in ("pass", "fail", "error")},
        "not_applicable": [{"name": name, "reason": why} for name, why in plan.suite.not_applicable.items()],
        "runs": runs,
        "guards": guards,
    }
