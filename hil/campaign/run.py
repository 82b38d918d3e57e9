"""Running a suite, and writing the summaries however it ends."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from edge.site.guards import Guard
from hil.campaign.batches import Batch, Job, Progress
from hil.campaign.cases import digest
from hil.campaign.failures import run_case
from hil.campaign.guards import find_failure
from hil.campaign.suite import Suite
from hil.report.campaign import write_summary


def run_campaign(suite: Suite, batch: Batch, report: bool, guards: Sequence[Guard], show: Progress) -> dict[str, Any]:
    """Returns the tables of result.json. `guards` are switched off in turn, after the suite has run as it is."""
    with batch.opened():
        with batch.working(show, suite.cases[0].clock):
            batch.complete([Job(case.name, case.key, partial(run_case, case, report)) for case in suite.cases], report)
            passed = [case for case in suite.cases if batch.results.get(case.name, {}).get("verdict") == "pass"]
            key = digest([case.key for case in passed if guards])
            batch.complete([Job(f"without-guard-{each}", key, partial(find_failure, each, passed)) for each in guards])
        tables = batch.tables(suite.name, suite.cases)
        tables["not_applicable"][:0] = [{"name": name, "reason": why} for name, why in suite.not_applicable.items()]
        tables |= {"description": suite.description, "files": suite.files, "draws": suite.draws}
        tables["guards"] = sorted((each for each in batch.results.values() if "guard" in each), key=lambda r: r["name"])
        batch.save(tables)
        write_summary(tables, batch.folder)
    return tables
