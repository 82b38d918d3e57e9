"""Running a suite: reuse what the journal has, run the rest, and write the summaries however it ends."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

from edge.site.guards import Guard
from hil.campaign.batches import Batches, Progress, batches_in, save_tables
from hil.campaign.cases import code_digest
from hil.campaign.guards import Search, find_failure
from hil.campaign.pool import Pool
from hil.campaign.suite import Suite
from hil.campaign.worker import Job, run_case
from hil.report.acceptance import MAX_SHEETS
from hil.report.campaign import write_summary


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
    resume: bool = False


def run_campaign(plan: Plan, progress: Progress = lambda *_: None) -> dict[str, Any]:
    """Returns the tables of result.json. If the campaign is cut short, their verdict is `error`."""
    pool = Pool(plan.workers, plan.cluster)
    with batches_in(plan.folder, pool, progress, plan.fresh, plan.suite.known_failures, plan.resume) as batches:
        tables = _tables(plan, batches, batches.attempt(partial(_run, plan), plan.suite.cases[0].clock))
        save_tables(tables, plan.folder)
        write_summary(tables, plan.folder)
    return tables


def _run(plan: Plan, batches: Batches) -> None:
    cases = plan.suite.cases
    report = plan.reports == "all" or (plan.reports is None and len(cases) <= MAX_SHEETS)
    code = code_digest() if plan.cluster else None
    batches.complete(run_case, {case.name: (case.key, Job(case, report, code)) for case in cases}, report)
    passed = [case for case in cases if batches.results.get(case.name, {}).get("verdict") == "pass"]
    searches = [Search(guard, passed, code) for guard in plan.guards]
    batches.complete(find_failure, {search.name: (search.key, search) for search in searches}, False)


def _tables(plan: Plan, batches: Batches, error: str | None) -> dict[str, Any]:
    suite, guards = plan.suite, [result for result in batches.results.values() if "guard" in result]
    tables = batches.tables(suite.name, plan.command, suite.cases, error)
    left_out = [{"name": name, "reason": why} for name, why in suite.not_applicable.items()]
    return tables | {
        "description": suite.description,
        "files": dict(suite.files),
        "draws": dict(suite.draws),
        "not_applicable": left_out + tables["not_applicable"],
        "guards": sorted(guards, key=lambda result: result["guard"]),
    }
