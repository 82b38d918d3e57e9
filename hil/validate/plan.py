"""What a validation will run, and what the files show without a run."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import tomli_w

from akooc._files.errors import InputError
from akooc._files.hints import nearest
from akooc._files.tables import Tables
from edge.site.laws import short_name
from hil.campaign.batches import not_tested
from hil.campaign.cases import Case, file_digests, inputs_digest
from hil.campaign.worker import Result
from hil.metrics.figures import METRICS
from hil.plant.build import check_stable
from hil.plant.powerflow import UnsoundPlantError
from hil.plant.spec import PlantSpec, load_plant
from hil.plant.view.tables import profile_facts
from hil.report.causes import KINDS, Cause
from hil.run.lockstep import refuse_real_devices
from hil.run.results import equipment_words
from hil.run.runner import prepare
from hil.run.serve import for_a_batch
from hil.run.unjudged import not_reported
from hil.scenario.file import Scenario, scenario_from
from hil.validate.derive import derive
from hil.validate.differences import Difference, differences
from hil.validate.scales import held_axes, scales_of
from hil.validate.subject import read_subject
from hil.verdict.outcome import Check

_LIMITS = ("loop_s", "settle_s", "hold_s", "frequency_hz", "voltage_pu", "widened")


@dataclass(frozen=True, slots=True)
class Planned:
    case: Case
    group: str
    text: str  # of its scenario file, which `akooc-hil run` repeats


@dataclass(slots=True)
class Facts:
    """What result.json says of the files. The defaults are those of a plant that cannot run."""

    plant: str
    site: str | None
    clock: str
    outside: bool
    partial: bool
    files: dict[str, str]  # their digests, as they were read
    assumed: list[str]
    law: str | None
    limits: Tables = field(default_factory=dict)
    held: dict[str, str] = field(default_factory=dict)
    differences: Sequence[Difference] = ()
    stand_ins: Sequence[str] = ()


@dataclass(slots=True)
class Plan:
    name: str
    facts: Facts
    base: Scenario | None = None  # what the tests share; None if the plant cannot run
    on_paper: list[Result] = field(default_factory=list)
    tests: dict[str, Planned] = field(default_factory=dict)
    not_applicable: list[Result] = field(default_factory=list)
    left_out: list[Result] = field(default_factory=list)  # by `only`


def plan_validation(
    plant: Path, site: Path | None, how: Case, only: Sequence[str], accepted: Sequence[str], folder: Path
) -> Plan:
    """`how` has the controller, seed and clock of every test. Whatever is wrong with the input shows here."""
    spec = load_plant(plant)
    files, outside = file_digests([plant]), how.outside.name if how.outside else None
    readings = [f"{what}: {words.rstrip('.')}." for what, words in profile_facts(spec).items()]
    plant_words, site_name = equipment_words(spec), str(site) if site else None
    facts = Facts(plant_words, site_name, how.clock, bool(outside), bool(only), files, readings, outside)
    plan = Plan(spec.name, facts)
    if problems := _as_an_island(spec):
        evidence = f"As an island it has no steady state: {'; '.join(problems[:4])}."
        plan.on_paper.append(_on_paper("plant-file", "The plant carries its load", problems, "weak", evidence))
        return plan

    subject = read_subject(plant, site, how.controller)
    plan.base, scales, found = subject.base, scales_of(subject), differences(subject)
    if how.clock == "lockstep":
        refuse_real_devices(subject.base)
    how = replace(how, controller=None, outside=how.outside and for_a_batch(how.outside, [subject.base]))
    facts.files, facts.law = files | file_digests([site]), outside or short_name(subject.base.site["control"]["law"])
    facts.limits = {key: getattr(scales, key) for key in _LIMITS}
    facts.held = held_axes(subject.site, [each.name for each in spec.diesels if each.running])
    facts.differences, facts.assumed, facts.stand_ins = found, [*subject.assumed, *readings], subject.stand_ins
    if site:
        texts, changes = ([*dict.fromkeys(getattr(d, key) for d in found if d.grave)] for key in ("text", "change"))
        words = " ".join(texts[:3]), " ".join(changes[:3])
        plan.on_paper.append(_on_paper("site-file", "The site file fits the plant", texts, "site", *words))
    if missing := _unreported(spec, subject.base):
        plan.on_paper.append(not_judged("simulator", "The simulator reports the whole plant", not_reported(missing)))

    tests = derive(subject, scales)
    names = [test.name for test in tests if not isinstance(test.tables, str)]
    for option, given in (("--accept", accepted), ("--only", only)):
        for name in (name for name in given if name not in names):
            hint = nearest(name, names) or f"; there are: {', '.join(names)}"
            raise InputError(f"{option} {name}: this plant has no such test{hint}")
    for test in tests:
        if isinstance(test.tables, str):
            plan.not_applicable.append(not_tested(test.name, test.title, test.tables))
        elif only and test.name not in only:
            plan.left_out.append(not_tested(test.name, test.title, "left out by --only"))
        else:
            path = (folder / "scenarios" / f"validate-{test.name}.toml").resolve()
            scenario = scenario_from(subject.base.tables | test.tables, path)
            case = replace(how, source=str(path), name=test.name, summary=test.title, inputs=inputs_digest(scenario))
            text = tomli_w.dumps(scenario.tables | {"description": test.title})
            plan.tests[test.name] = Planned(case, test.group, text)
    return plan


def _as_an_island(spec: PlantSpec) -> list[str]:
    """Why the plant has no steady state without the grid, if it has none."""
    grids = tuple(grid.model_copy(update={"closed": False}) for grid in spec.grids)
    try:
        if spec.simulator is None:
            check_stable(spec.model_copy(update={"grids": grids}))
    except UnsoundPlantError as error:
        return [line.partition("no steady state: ")[2] for line in str(error).splitlines()]
    return []


def _unreported(spec: PlantSpec, scenario: Scenario) -> list[str]:
    """The columns that the tests need, and the plant's first row lacks. A simulator that broke has no row."""
    start = prepare(scenario, None, None, 0)[0].take().trace
    needed = [f"{source.name}.{key}" for source in (*spec.diesels, *spec.pvs) for key in ("p_kw", "q_kvar")]
    needed += [f"{load.name}.voltage_pu" for load in spec.loads]
    return [heading for heading in needed if heading not in start.plant and len(start.time_s)]


def _on_paper(name: str, title: str, problems: Sequence[str], kind: str, evidence: str, change: str = "") -> Result:
    checks = [asdict(Check(title, not problems, len(problems), None, 0, "", " ".join(problems)))]
    cause = Cause(kind, KINDS[kind].title, evidence, change or KINDS[kind].change, 1.0)
    result = {"name": name, "summary": title, "error": None, "checks": checks, "metrics": dict.fromkeys(METRICS)}
    return result | ({"verdict": "fail", "cause": asdict(cause)} if problems else {"verdict": "pass"})


def not_judged(name: str, title: str, why: str) -> Result:
    change = "Extend the simulator, or leave [simulator] out to validate on the bench's own models."
    return _on_paper(name, title, [why], "error", why, change) | {"verdict": "error", "error": why, "checks": []}
