"""Running a validation: the tests, which give the verdict, and then the margins and the comparison, which do not."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path

from akooc._files.errors import InputError
from akooc._files.tables import Tables
from akooc._files.text import write_text
from hil.campaign.batches import Batch, Job
from hil.campaign.cases import Case, file_digests
from hil.campaign.known import counts_against
from hil.campaign.worker import Done, attempt
from hil.validate import margins, rivals
from hil.validate.answer import answer
from hil.validate.derive import LOAD_STEP, NORMAL
from hil.validate.page import write_validation
from hil.validate.plan import Plan, not_judged


def write_scenarios(plan: Plan) -> None:
    for test in plan.tests.values():
        write_text(Path(test.case.source), "# Written by akooc-hil validate, which replaces it.\n" + test.text)


def run_tests(plan: Plan, batch: Batch) -> list[Job]:
    """Returns the jobs that may follow. If normal running fails, so would every other test, for the same reason."""
    for result in plan.on_paper:
        batch.note(result)
    for normal in (True, False):
        cases = [test.case for test in plan.tests.values() if (test.group == NORMAL) == normal]
        batch.complete([Job(case.name, case.key, partial(_run_test, case)) for case in cases], report=True)
        if normal and any(map(counts_against, batch.results.values())):
            return []
    if plan.facts.partial or plan.facts.clock != "lockstep" or LOAD_STEP not in plan.tests:
        return []
    step = plan.tests[LOAD_STEP].case
    stresses = margins.MARGINS if batch.results[LOAD_STEP]["verdict"] == "pass" else ()
    jobs = [Job(f"compare:{law}", step.key, partial(rivals.run_rival, law, step)) for law in rivals.laws_for(step)]
    return jobs + [Job(f"margin:{name}", step.key, partial(margins.find_margin, name, step)) for name in stresses]


def _run_test(case: Case) -> Done:
    try:
        run = attempt(case)
    except InputError as refusal:
        if case.scenario().spec.simulator is None:
            raise
        return Done(not_judged(case.name, case.summary, f"not judged: {refusal}".replace(f"{case.source}: ", "")))
    return Done(run.result() | ({"compared": rivals.entries_of(run)} if case.name == LOAD_STEP else {}), run.drawings())


def judged(plan: Plan, batch: Batch) -> Tables:
    """The tables of result.json, as far as the tests give them. If those were cut short, the verdict is `error`."""
    on_paper = [Case("", name=result["name"], summary=result["summary"]) for result in plan.on_paper]
    tables = batch.tables(plan.name, [*on_paper, *(test.case for test in plan.tests.values())])
    groups = {name: test.group for name, test in plan.tests.items()}
    return (tables | asdict(plan.facts)) | {
        "skipped": len(tables["not_applicable"]),
        "runs": [_without("compared", run) | {"group": groups.get(run["name"], "The files")} for run in tables["runs"]],
        "not_applicable": plan.not_applicable + tables["not_applicable"],
        "not_run": tables["not_run"] + plan.left_out,
        "files": plan.facts.files | file_digests(Path(test.case.source) for test in plan.tests.values()),
    }


def save(tables: Tables, batch: Batch, further: Sequence[Job]) -> Tables:
    """Add what is done of the `further` jobs, and the answer, and write the report."""
    done = [result for job in further if (result := batch.results.get(job.name)) and result["verdict"] == "pass"]
    compared = batch.results[LOAD_STEP].get("compared", []) if further else []
    compared = compared + [each for each in done if "law" in each]
    tables = tables | {"margins": [each for each in done if "stress" in each], "comparison": compared}
    tables["unfinished"] = (batch.cut_short or "not finished") if len(done) < len(further) else None
    tables["answer"] = answer(tables)
    write_validation(tables, batch.folder)
    tables["comparison"] = [_without("sketch", each) for each in compared]
    batch.save(tables)
    return tables


def _without(key: str, result: Tables) -> Tables:
    """What only the journal and the report need is kept out of result.json."""
    return {name: value for name, value in result.items() if name != key}
