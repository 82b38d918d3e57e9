"""Suite files: which scenarios to run, and with which seeds, settings and random faults."""

import glob
import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

from pydantic import Field

from akooc._files.builtin import CONFIGS, builtin_files, locate
from akooc._files.errors import InputError, refuse
from akooc._files.hints import nearest
from akooc._files.kinds import refuse_other_kind
from akooc._files.tables import merged
from akooc._files.toml import Section, read_toml, validate
from edge.site.laws import LAWS, found_in, is_own, short_name, why_no_law
from hil.campaign.cases import Case, file_digests, inputs_digest, source_of
from hil.campaign.generated import Generated, write_plants
from hil.campaign.known import KnownFailure
from hil.campaign.mixes import Mixes, draw_mixes, draw_orders
from hil.campaign.retarget import NotApplicableError, retargeted
from hil.plant.spec import load_plant
from hil.run.runner import NO_CONTROLLER, check_size
from hil.run.serve import for_a_batch
from hil.scenario.equipment import found_from
from hil.scenario.file import Scenario, load_scenario, vary
from hil.scenario.outside import Outside
from hil.verdict.harm.margins import LASTING_S, MEAN_S

MAX_RUNS = 100_000
MAX_POINTS = 10_000  # scenarios times the points of the sweep; each is checked before the first run
MIX_STRIDE = 1009  # between the numbers of one generated plant's mixes; a prime, so that each meets every kind


class LeftOut(Section):
    """A test that a reader may look for in the suite. The report lists it as not tested."""

    test: str  # what it would test
    reason: str  # why it does not apply


class _File(Section):
    """A suite has at most 100,000 runs, and 10,000 scenarios times sweep points. All are read before the first run."""

    format: Literal[1]  # the version of the file's format
    description: str = ""  # one line, for `akooc-hil list` and the report
    # Names, paths or patterns. A pattern is tried beside the suite, and then among the built-in scenarios.
    scenarios: tuple[str, ...] = Field(min_length=1, max_length=MAX_POINTS)
    # Every run is made with each law, which may be a `"module:Class"`. By default, with each scenario's own.
    controllers: tuple[str, ...] = ()
    seeds: int = Field(1, ge=1, le=MAX_RUNS)  # how many seeds
    first_seed: int = Field(0, ge=0, lt=2**62)  # the first of them
    set: dict[str, Any] = Field(default_factory=dict)  # keys to change in every scenario
    sweep: dict[str, Any] = Field(default_factory=dict)  # a list of values for each key; several keys make a grid
    random: Mixes | None = None  # random mixes of faults
    generated: Generated | None = None  # random plants
    # Adds that limit to every scenario, and lengthens a run that ends within 6 s of a fault's start or end.
    no_harm: bool = False
    known_failures: tuple[KnownFailure, ...] = Field((), max_length=MAX_RUNS)  # runs that are known to fail
    left_out: tuple[LeftOut, ...] = Field((), max_length=MAX_POINTS)  # tests that it does not have


@dataclass(slots=True)
class Suite:
    name: str
    description: str
    not_applicable: dict[str, str]  # why, for what it leaves out and what this plant cannot run
    draws: dict[str, int]  # the seed of the mixes, and that of the plants
    files: dict[str, str]  # the `file_digests` of the suite, plants and scenarios
    cases: list[Case] = field(default_factory=list)
    known_failures: dict[str, KnownFailure] = field(default_factory=dict)

    def scenarios(self) -> Iterator[Scenario]:
        """One for each scenario file, plant and point of the sweep."""
        return map(Case.scenario, {(case.source, case.inputs): case for case in self.cases}.values())


def default_folder(name: str) -> Path:
    return Path("out", f"campaign-{name}")


def load_suite(
    name: str,
    changes: Mapping[str, Any] | None = None,
    clock: str = "lockstep",
    folder: Path | None = None,
    seed: int | None = None,
) -> Suite:
    """Read a suite, or take a scenario as a suite of one.

    `changes` are keys of the file, from the command line. Generated plants are written below `folder`. `seed`
    replaces that of the mixes and of the generated plants or, in a suite that has neither, `first_seed`.
    """
    is_scenario = name in builtin_files("scenarios") and name not in builtin_files("suites")
    path, changes = locate("scenarios" if is_scenario else "suites", name), changes or {}
    file = validate(_File, _changed(path, changes, seed), path)
    draws = {what: table.seed for what, table in (("mixes", file.random), ("plants", file.generated)) if table}
    left_out = {each.test: each.reason for each in file.left_out}
    suite = Suite(path.stem, file.description, left_out, draws, file_digests([path]))
    sources, problems = _sources(file, path), []
    laws: Sequence[str | None] = [*dict.fromkeys(found_in(path.parent, law) for law in file.controllers)] or [None]
    points = _points(file, path, len(sources), len(laws), folder or default_folder(path.stem))
    for label, source in sources.items():
        try:
            base = load_scenario(source)
            for point in points:
                try:
                    scenario = _scenario(file, base, point.settings)
                except NotApplicableError as lacking:
                    suite.not_applicable[label + point.name] = str(lacking)
                    continue
                suite.files |= file_digests((scenario.plant_path, scenario.path))
                first = Case(source, clock=clock, name=label + point.name, inputs=inputs_digest(scenario))
                metered = scenario.instruments.keys() & scenario.spec.names("der")
                unfit = [law for law in laws if metered and law in LAWS and LAWS[law].needs_angles]
                suite.not_applicable |= {f"{first.name} with {law}": "it needs a PMU at each DER" for law in unfit}
                suite.cases += [c for c in _cases(file, first, scenario, point, laws) if c.controller not in unfit]
        except InputError as error:
            problems.append(str(error))
    refuse(path, problems)
    if not suite.cases:
        refuse(path, [f"{test} does not apply to this plant: {why}" for test, why in suite.not_applicable.items()])
    # What is known of the suite as it stands excuses nothing on another plant, or with other settings or laws.
    if seed is None and changes.keys() <= {"random"}:
        suite.known_failures = known = {failure.case: failure for failure in file.known_failures}
        names = [case.name for case in suite.cases]
        unknown = [] if file.random else [each for each in known if each not in names]
        refuse(path, [f"known_failures: no run is named '{each}'{nearest(each, names)}" for each in unknown])
    return suite


def against(suite: Suite, outside: Outside) -> Suite:
    """The suite for an outside controller, which akooc's known failures do not excuse."""
    if any(case.controller for case in suite.cases):
        raise InputError("--outside takes the place of --controller, and of a suite's own controllers")
    outside = for_a_batch(outside, suite.scenarios())
    cases = [replace(case, clock="realtime", outside=outside) for case in suite.cases]
    return replace(suite, cases=cases, known_failures={})


def _changed(path: Path, changes: Mapping[str, Any], seed: int | None) -> dict[str, Any]:
    """The file's tables under those of the command line, with dotted keys and whole paths."""
    tables = read_toml(path)
    if "scenarios" not in tables and tables.keys() & {"plant", "based_on"}:
        tables = {"format": 1, "scenarios": [source_of(path)]}
    refuse_other_kind("suite", tables, path)
    for key in ("set", "sweep"):
        if isinstance(own := tables.get(key, {}), dict):
            tables[key] = dict([*_dotted(own, path.parent), *_dotted(changes.get(key, {}), Path())])
    tables = merged(tables, {key: value for key, value in changes.items() if key not in ("set", "sweep")})
    if "controllers" in changes:
        tables["controllers"] = [found_in(Path(), law) for law in changes["controllers"]]
    if seed is not None:
        drawn = {key: {"seed": seed} for key in ("random", "generated") if isinstance(tables.get(key), dict)}
        tables = merged(tables, drawn or {"first_seed": seed})
    return tables


class _Point(NamedTuple):
    """A generated plant, or each scenario's own, at one point of the sweep."""

    name: str  # what it adds to a run's
    words: str
    settings: dict[str, Any]
    mixes: range  # their numbers


def _points(file: _File, path: Path, scenarios: int, laws: int, folder: Path) -> list[_Point]:
    generated, mixes = None if "plant" in file.set | file.sweep else file.generated, file.random and file.random.mixes
    size = scenarios * math.prod(map(len, file.sweep.values())) * (generated.plants if generated else 1)
    if size > MAX_POINTS or size * laws * file.seeds * (mixes or 1) > MAX_RUNS:
        refuse(path, [f"a suite has at most {MAX_RUNS:,} runs, and {MAX_POINTS:,} scenarios times sweep points"])
    plants = [{"plant": str(plant)} for plant in write_plants(generated, folder)] if generated else [{}]
    grid = [dict(zip(file.sweep, values, strict=True)) for values in itertools.product(*file.sweep.values())]
    return [
        _Point(
            name=f"-plant-{index + 1:03}" * bool(plant) + f"-point-{number}" * bool(swept),
            words=", ".join(f"{key} = {value}" for key, value in swept.items()),
            settings=file.set | plant | swept,
            mixes=range(index, MAX_RUNS * MIX_STRIDE, MIX_STRIDE if plant else 1)[:mixes] if mixes else range(1),
        )
        for (index, plant), (number, swept) in itertools.product(enumerate(plants), enumerate(grid, 1))
    ]


def _cases(file: _File, first: Case, scenario: Scenario, point: _Point, laws: Sequence[str | None]) -> Iterator[Case]:
    """For each mix, seed and law."""
    mixes = draw_mixes(file.random, scenario, point.mixes) if file.random else [[]]
    for count, (number, mix) in enumerate(zip(point.mixes, mixes, strict=True), 1):
        name, settings = first.name, scenario.settings
        if mix:
            name += f"-mix-{count:04}"
            settings = {key: value for key, value in settings.items() if key.partition(".")[0] != "fault"}
            settings["fault"] = [*scenario.tables.get("fault", ()), *mix]
        if orders := draw_orders(file.random, scenario, number) if file.random else []:
            settings["order"] = [*scenario.tables.get("order", ()), *orders]
        kinds = [fault["kind"] for fault in mix] + [key for order in orders for key in order if key != "at_s"]
        summary = "; ".join(filter(None, (point.words, ", ".join(kinds))))
        first_seed = file.first_seed + number * file.seeds  # each mix has noise of its own
        for seed, law in itertools.product(range(first_seed, first_seed + file.seeds), laws):
            ending = f"-{short_name(law or '')}" * (len(laws) > 1) + f"-seed-{seed}" * (file.seeds > 1)
            yield replace(first, settings=settings, seed=seed, controller=law, name=name + ending, summary=summary)


def _scenario(file: _File, base: Scenario, settings: dict[str, Any]) -> Scenario:
    """A built-in scenario follows another plant. The suite's own settings come after that, and have the last word."""
    plant, first = settings.get("plant"), dict[str, Any]()
    if isinstance(plant, str) and base.path.is_relative_to(CONFIGS):
        first = retargeted(base, load_plant(locate("plants", plant)))
    if file.no_harm:
        first["limits.no_harm"] = True
        edges = [time_s for f in base.faults for time_s in (f.start_s, f.end_s) if time_s < base.duration_s]
        edges += [file.random.start_s[1] + file.random.overlap_s[1]] if file.random else []
        if (needed_s := round(max([base.control_start_s, *edges]) + LASTING_S + MEAN_S, 1)) > base.duration_s:
            first["duration_s"] = needed_s
    scenario = vary(base, {key: value for key, value in first.items() if key not in settings} | settings)
    check_size(scenario)
    return scenario


def _sources(file: _File, path: Path) -> dict[str, str]:
    """Each scenario once, by a name that is unique even where file names ignore case. It checks the other lists too."""
    known, found = [*LAWS, NO_CONTROLLER], list[Path]()
    problems = [
        f"controllers: {why_no_law(c)}" if is_own(c) else f"controllers: none is named '{c}'{nearest(c, known)}"
        for c in file.controllers
        if c not in known and why_no_law(c)
    ]
    if len({short_name(law) for law in file.controllers}) < len(set(file.controllers)):
        problems.append("controllers: two have the same module and class, so the runs could not be told apart")
    for key in (key for key, values in file.sweep.items() if not (isinstance(values, list) and values)):
        problems.append(f"sweep.{key}: give a list of values, such as [0.02, 0.06]")
    for entry in file.scenarios:
        try:
            found += _matches(entry, path)
        except InputError as error:
            problems.append(f"scenarios: {error}")
    refuse(path, problems)
    sources, used = {}, Counter[str]()
    for source, stem in {source_of(each): each.stem for each in found}.items():
        label = stem
        while used[label.casefold()]:
            used[stem.casefold()] += 1
            label = f"{stem}-{used[stem.casefold()]}"
        used[label.casefold()] += 1
        sources[label] = source
    return sources


def _matches(entry: str, path: Path) -> list[Path]:
    """A pattern is tried beside the suite, and then among the built-in scenarios."""
    pattern = entry.replace("\\", "/")
    if not set(pattern) & set("*?[") or (path.parent / pattern).is_file():
        return [locate("scenarios", pattern, beside=path)]
    for folder in ([] if path.is_relative_to(CONFIGS) else [path.parent]) + [CONFIGS / "scenarios"]:
        files = (folder / name for name in sorted(glob.glob(pattern, root_dir=folder, recursive=True)))
        if found := [f for f in files if f.suffix.lower() == ".toml" and f.resolve() != path.resolve()]:
            return found
    raise InputError(f"'{entry}' matches no .toml file beside the suite, and no built-in scenario")


def _dotted(tables: Mapping[str, Any], folder: Path, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads `a.b = 1` as nested tables unless it is quoted. Both mean the same. Paths are from `folder`."""
    for key, value in tables.items():
        if isinstance(value, dict) and value and "." not in key:
            yield from _dotted(value, folder, f"{prefix}{key}.")
        else:
            yield prefix + key, found_from(folder, prefix + key, value)
