"""A validation, from the files to the tables of its result."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import tomli_w

from akooc._files.errors import InputError
from akooc._files.hints import nearest
from akooc._files.tables import Tables
from edge.site.laws import found_in, short_name
from hil.campaign.batches import Batches, Progress, batches_in, save_tables
from hil.campaign.cases import Case, code_digest, digest, file_digests, inputs_digest
from hil.campaign.known import KnownFailure, counts_against
from hil.campaign.pool import Pool
from hil.campaign.worker import Done, Job, Result, attempt, check_code, drawings, result_of
from hil.metrics.figures import METRICS
from hil.plant.build import check_stable
from hil.plant.powerflow import UnsoundPlantError
from hil.plant.protocol import Trace
from hil.plant.spec import PlantSpec, load_plant
from hil.plant.view.tables import profile_facts
from hil.report.causes import KINDS, Cause
from hil.report.procedure import happening
from hil.run.lockstep import refuse_real_devices
from hil.run.results import equipment_words
from hil.run.runner import prepare
from hil.run.serve import for_a_batch
from hil.run.stopping import stops_deferred
from hil.run.unjudged import not_reported
from hil.scenario.file import scenario_from
from hil.scenario.outside import Outside
from hil.validate import margins, rivals
from hil.validate.answer import answer
from hil.validate.derive import DEVICES, LOAD_STEP, NORMAL, Test, derive
from hil.validate.differences import Difference, differences
from hil.validate.held import held_axes
from hil.validate.page import write_validation
from hil.validate.scales import scales_of
from hil.validate.subject import Subject, read_subject
from hil.verdict.outcome import Check

SCENARIOS = "scenarios"
FILES = "The files"


@dataclass(frozen=True, slots=True)
class Request:
    plant: Path
    site: Path | None
    folder: Path
    command: str  # as typed, for the record
    accepted: Sequence[str] = ()  # tests whose failure is known, and borne
    only: Sequence[str] = ()
    fresh: bool = False
    workers: int | None = None
    cluster: str | None = None
    seed: int = 0  # of the noise in every test
    law: str | None = None  # in place of the site's
    clock: str = "lockstep"
    outside: Outside | None = None  # in place of akooc
    resume: bool = False

    @property
    def explores(self) -> bool:
        """Whether margins are sought and rivals run, which takes some hundred runs."""
        return self.clock == "lockstep" and not self.only


@dataclass(frozen=True, slots=True)
class Plan:
    request: Request
    spec: PlantSpec
    files: dict[str, str]  # the `file_digests` of the plant and the site file, as they were read
    on_paper: list[Result]  # what the files show without a run
    subject: Subject | None = None  # None if the plant cannot run
    tests: list[Test] = field(default_factory=list)
    not_applicable: list[Test] = field(default_factory=list)
    differences: list[Difference] = field(default_factory=list)
    scales: Tables = field(default_factory=dict)
    left_out: list[Test] = field(default_factory=list)  # by `only`


def plan_validation(request: Request) -> Plan:
    """Whatever is wrong with the input shows here, before the folder is touched."""
    spec = load_plant(request.plant)
    try:
        islanded = spec.model_copy(update={"grids": tuple(g.model_copy(update={"closed": False}) for g in spec.grids)})
        if spec.simulator is None:
            check_stable(islanded)
    except UnsoundPlantError as error:
        problems = [line.partition("no steady state: ")[2] for line in str(error).splitlines()]
        evidence = f"As an island it has no steady state: {'; '.join(problems[:4])}."
        cause = Cause("weak", KINDS["weak"].title, evidence, KINDS["weak"].change, 1.0)
        weak = _on_paper("plant-file", "The plant carries its load", problems, cause)
        return Plan(request, spec, file_digests([request.plant]), [weak])
    subject = read_subject(request.plant, request.site)
    files = file_digests((request.plant, request.site))
    if request.law:
        subject = _under_law(subject, found_in(Path(), request.law))
    if request.clock == "lockstep":
        refuse_real_devices(subject.base)
    if request.outside:
        request = replace(request, outside=for_a_batch(request.outside, [subject.base]))
    rig = prepare(subject.base, None, None, 0)[0]
    scales, found = scales_of(subject), differences(subject)
    on_paper = []
    if request.site:
        grave = [each for each in found if each.grave]
        texts, changes = ([*dict.fromkeys(getattr(each, key) for each in grave)] for key in ("text", "change"))
        cause = Cause("site", KINDS["site"].title, " ".join(texts[:3]), " ".join(changes[:3]), 1.0)
        on_paper.append(_on_paper("site-file", "The site file fits the plant", texts, cause))
    if missing := _unreported(spec, rig.take().trace):
        on_paper.append(_not_judged("simulator", "The simulator reports the whole plant", not_reported(missing)))
    derived = derive(subject, scales)
    tests = [test for test in derived if not isinstance(test.tables, str)]
    names = [test.name for test in tests]
    for option, given in (("--accept", request.accepted), ("--only", request.only)):
        for name in (name for name in given if name not in names):
            hint = nearest(name, names) or f"; there are: {', '.join(names)}"
            raise InputError(f"{option} {name}: this plant has no such test{hint}")
    keys = ("loop_s", "settle_s", "hold_s", "frequency_hz", "voltage_pu", "widened")
    figures = {key: getattr(scales, key) for key in keys}
    chosen = [test for test in tests if test.name in (request.only or names)]
    unfit, left_out = [test for test in derived if test not in tests], [test for test in tests if test not in chosen]
    return Plan(request, spec, files, on_paper, subject, chosen, unfit, found, figures, left_out)


def _under_law(subject: Subject, law: str) -> Subject:
    """The site's options go with its own law."""
    base, own = subject.base, subject.site.control
    control = base.site["control"] | {"law": law, "options": own.options if law == own.law else {}}
    site = subject.site.model_copy(update={"control": own.model_copy(update={"law": law})})
    return replace(
        subject, base=scenario_from(base.tables | {"site": base.site | {"control": control}}, base.path), site=site
    )


class Validation:
    """First the tests, which give the verdict. Then the margins and the comparison, which cannot change it.

    Each step writes the report, however it ends, and returns the tables of result.json.
    """

    def __init__(self, plan: Plan, batches: Batches) -> None:
        self._plan, self._batches, self._cases = plan, batches, _write_cases(plan)
        self._code = code_digest() if plan.request.cluster else None
        self._judged: dict[str, Any] = {}
        self.searches: list[margins.Search] = []  # known once the tests have run
        self.entries: list[rivals.Entry] = []

    def test(self, progress: Progress) -> dict[str, Any]:
        """If the tests are cut short, the verdict is `error`."""
        self._batches.progress = progress
        cut_short = self._batches.attempt(self._test, self._plan.request.clock)
        self._judged = _tables(self._plan, self._batches, self._cases, cut_short)
        return self._saved()

    def explore(self, progress: Progress) -> dict[str, Any]:
        self._batches.progress = progress
        cut_short = self._batches.attempt(self._explore, self._plan.request.clock)
        with stops_deferred():
            return self._saved(cut_short)

    def _test(self, batches: Batches) -> None:
        """If normal running fails, so would every other test, for the same reason."""
        plan, code = self._plan, self._code
        for result in plan.on_paper:
            batches.note(result, False)
        for normal in (True, False):
            chosen = [self._cases[test.name] for test in plan.tests if (test.group == NORMAL) == normal]
            batches.complete(run_test, {case.name: (case.key, Job(case, True, code)) for case in chosen}, True)
            if normal and any(map(counts_against, batches.results.values())):
                return
        if plan.request.explores and (step := self._cases.get(LOAD_STEP)):
            if batches.results[LOAD_STEP]["verdict"] == "pass":
                self.searches = [margins.Search(name, step, code) for name in margins.STRESSES]
            self.entries = [rivals.Entry(law, step, code) for law in rivals.laws_for(len(plan.spec.ders))]

    def _explore(self, batches: Batches) -> None:
        def complete(function: Callable[[Any], Done], jobs: Sequence[Any]) -> None:
            batches.complete(function, {job.name: (digest(job.case.key, job.name), job) for job in jobs}, False)

        complete(margins.find_margin, self.searches)
        complete(rivals.run_entry, self.entries)

    def _saved(self, cut_short: str | None = None) -> dict[str, Any]:
        done = {name: result for name, result in self._batches.results.items() if result["verdict"] == "pass"}
        found = [done[search.name] for search in self.searches if search.name in done]
        compared = [done[entry.name] for entry in self.entries if entry.name in done]
        compared.sort(key=lambda result: (result["law"] != rivals.OWN, result["law"]))
        unfinished = len(found) + len(compared) < len(self.searches) + len(self.entries)
        tables = self._judged | {"margins": found, "comparison": compared}
        tables["unfinished"] = (cut_short or "not finished") if unfinished else None
        tables["answer"] = asdict(answer(tables))
        write_validation(tables, self._plan.request.folder)
        tables["comparison"] = [{key: value for key, value in each.items() if key != "sketch"} for each in compared]
        save_tables(tables, self._plan.request.folder)
        return tables


@contextmanager
def validating(plan: Plan) -> Iterator[Validation]:
    request = plan.request
    known = {name: KnownFailure(case=name, reason="accepted with --accept") for name in request.accepted}
    pool = Pool(request.workers, request.cluster)
    with batches_in(request.folder, pool, lambda *_: None, request.fresh, known, request.resume) as batches:
        yield Validation(plan, batches)


def run_test(job: Job) -> Done:
    check_code(job.code)
    scenario = job.case.scenario()
    try:
        outcome = attempt(job.case, scenario)
    except InputError as refusal:
        if scenario.spec.simulator is None:
            raise
        reason = str(refusal).replace(f"{scenario.path}: ", "")
        return Done(_not_judged(job.case.name, job.case.summary, f"not judged: {reason}"), {})
    return Done(result_of(job.case, scenario, outcome), drawings(scenario, outcome))


def _write_cases(plan: Plan) -> dict[str, Case]:
    """Each test is a scenario file of its own, which `akooc-hil run` repeats."""
    cases = {}
    for test in plan.tests:
        assert plan.subject and not isinstance(test.tables, str)
        path = (plan.request.folder / SCENARIOS / f"validate-{test.name}.toml").resolve()
        tables = {**plan.subject.base.tables, **test.tables}
        scenario = scenario_from(tables, path)
        tables["description"] = title = happening(scenario.faults[-1]) if test.group == DEVICES else test.title
        path.parent.mkdir(exist_ok=True)
        path.write_text("# Written by akooc-hil validate, which replaces it.\n" + tomli_w.dumps(tables), "utf-8")
        case = Case(str(path), name=test.name, summary=title, inputs=inputs_digest(scenario))
        cases[test.name] = replace(case, seed=plan.request.seed, clock=plan.request.clock, outside=plan.request.outside)
    return cases


def _on_paper(name: str, title: str, problems: Sequence[str], cause: Cause) -> Result:
    checks = [asdict(Check(title, not problems, len(problems), None, 0, "", " ".join(problems)))]
    result = {"name": name, "summary": title, "verdict": "fail" if problems else "pass", "error": None}
    return (
        result | {"checks": checks, "metrics": dict.fromkeys(METRICS)} | ({"cause": asdict(cause)} if problems else {})
    )


def _not_judged(name: str, title: str, why: str) -> Result:
    change = "Extend the simulator, or leave [simulator] out to validate on the bench's own models."
    cause = asdict(Cause("error", KINDS["error"].title, why, change, 0.0))
    result = {"name": name, "summary": title, "verdict": "error", "error": why, "cause": cause}
    return result | {"checks": [], "metrics": dict.fromkeys(METRICS)}


def _unreported(spec: PlantSpec, start: Trace) -> list[str]:
    """The columns that the tests need, and the plant's first row lacks. A simulator that broke has no row."""
    needed = [f"{source.name}.{key}" for source in (*spec.diesels, *spec.pvs) for key in ("p_kw", "q_kvar")]
    needed += [f"{load.name}.voltage_pu" for load in spec.loads]
    return [heading for heading in needed if heading not in start.plant and len(start.time_s)]


def _tables(plan: Plan, batches: Batches, cases: Mapping[str, Case], error: str | None) -> dict[str, Any]:
    def listed(tests: Sequence[Test], reason: str = "") -> list[Tables]:
        return [{"name": test.name, "summary": test.title, "reason": reason or test.tables} for test in tests]

    request, spec = plan.request, plan.spec
    groups = {result["name"]: FILES for result in plan.on_paper} | {test.name: test.group for test in plan.tests}
    on_paper = [Case("", name=result["name"], summary=result["summary"]) for result in plan.on_paper]
    tables = batches.tables(spec.name, request.command, (*on_paper, *cases.values()), error)
    readings = [f"{what}: {how.rstrip('.')}." for what, how in profile_facts(spec).items()]
    law = plan.subject and short_name(plan.subject.site.control.law)
    return tables | {
        "plant": equipment_words(spec),
        "site": request.site and str(request.site),
        "law": request.outside.name if request.outside else law,
        "outside": bool(request.outside),
        "clock": request.clock,
        "skipped": len(tables["not_applicable"]),
        "partial": bool(request.only),
        "limits": plan.scales,
        "held": held_axes(plan.subject.site, [d.name for d in spec.diesels if d.running]) if plan.subject else {},
        "differences": [asdict(each) for each in plan.differences],
        "assumed": [*(plan.subject.assumed if plan.subject else ()), *readings],
        "stand_ins": list(plan.subject.stand_ins) if plan.subject else [],
        "not_applicable": listed(plan.not_applicable) + tables["not_applicable"],
        "runs": [run | {"group": groups[run["name"]]} for run in tables["runs"]],
        "not_run": tables["not_run"] + listed(plan.left_out, "left out by --only"),
        "files": plan.files | file_digests(Path(case.source) for case in cases.values()),
    }
