"""Suite files: which scenarios to run, and with which seeds, settings and random faults."""

import glob
import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from akooc._files.builtin import CONFIGS, builtin_files, locate
from akooc._files.errors import InputError
from akooc._files.hints import nearest
from akooc._files.toml import Section, read_toml, validate
from edge.site.laws import LAWS, found_in, is_own, short_name, why_no_law
from hil.campaign.cases import Case, file_digests, inputs_digest, source_of
from hil.campaign.generated import Generated, write_plants
from hil.campaign.known import KnownFailure
from hil.campaign.mixes import Mixes, draw_mixes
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


@dataclass(frozen=True, slots=True)
class Suite:
    name: str
    description: str
    cases: tuple[Case, ...]
    not_applicable: Mapping[str, str] = field(default_factory=dict)  # why, for what this plant cannot run
    known_failures: Mapping[str, KnownFailure] = field(default_factory=dict)
    draws: Mapping[str, int] = field(default_factory=dict)  # the seed of the mixes, and that of the plants
    files: Mapping[str, str] = field(default_factory=dict)  # the `file_digests` of the suite, plants and scenarios

    @property
    def scenarios(self) -> list[Case]:
        """One case for each scenario, plant and point of the sweep."""
        return list({(case.source, case.inputs): case for case in self.cases}.values())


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
    path = locate("scenarios" if is_scenario else "suites", name)
    tables, changes = read_toml(path), changes or {}
    if "scenarios" not in tables and tables.keys() & {"plant", "based_on"}:
        tables = {"format": 1, "scenarios": [source_of(path)]}
    for key in ("set", "sweep"):
        if isinstance(tables.get(key), dict):
            tables[key] = _with_full_paths(tables[key], path.parent)
    for key, value in changes.items():
        old = tables.get(key)
        if key == "controllers":
            tables[key] = [found_in(Path(), law) for law in value]
        elif key in ("set", "sweep"):
            tables[key] = {**(old if isinstance(old, dict) else {}), **_with_full_paths(value, Path())}
        else:
            tables[key] = {**old, **value} if key == "random" and isinstance(old, dict) else value
    if seed is not None:
        drawn = [key for key in ("random", "generated") if isinstance(tables.get(key), dict)]
        tables |= {key: {**tables[key], "seed": seed} for key in drawn} if drawn else {"first_seed": seed}
    file = validate(_File, tables, path)
    skipped: dict[str, str] = {}
    read: list[tuple[Path, Path]] = []
    cases = tuple(_cases(file, path, clock, folder or default_folder(path.stem), skipped, read))
    if not cases:
        _refuse(path, [f"{name} does not apply to this plant: {why}" for name, why in skipped.items()])
    # What is known of the suite as it stands excuses nothing on another plant, or with other settings or laws.
    changed = seed is not None or changes.keys() - {"random"}
    known = {} if changed else {failure.case: failure for failure in file.known_failures}
    if not (changes or file.random):
        names = [case.name for case in cases]
        _refuse(path, [f"known_failures: no run is named '{n}'{nearest(n, names)}" for n in known if n not in names])
    draws = {what: table.seed for what, table in (("mixes", file.random), ("plants", file.generated)) if table}
    left_out = {each.test: each.reason for each in file.left_out}
    plants, scenarios = zip(*read, strict=True)
    files = file_digests((path, *plants, *scenarios))
    return Suite(path.stem, file.description, cases, left_out | skipped, known, draws, files)


def against(suite: Suite, outside: Outside) -> Suite:
    """The suite for an outside controller, which akooc's known failures do not excuse."""
    if any(case.controller for case in suite.cases):
        raise InputError("--outside takes the place of --controller, and of a suite's own controllers")
    outside = for_a_batch(outside, (case.scenario() for case in suite.scenarios))
    cases = tuple(replace(case, clock="realtime", outside=outside) for case in suite.cases)
    return replace(suite, cases=cases, known_failures={})


def _with_full_paths(settings: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    return {key: found_from(folder, key, value) for key, value in _dotted(settings)}


def _cases(
    file: _File, path: Path, clock: str, folder: Path, skipped: dict[str, str], read: list[tuple[Path, Path]]
) -> Iterator[Case]:
    """It adds to `skipped` what does not apply, and to `read` the plant file and the scenario file of the rest."""
    fixed, sweep, laws = dict(_dotted(file.set)), dict(_dotted(file.sweep)), [*LAWS, NO_CONTROLLER]
    problems = [
        f"controllers: {why_no_law(c)}" if is_own(c) else f"controllers: none is named '{c}'{nearest(c, laws)}"
        for c in file.controllers
        if c not in laws and why_no_law(c)
    ]
    problems += [
        f"sweep.{key}: give a list of values, such as [0.02, 0.06]"
        for key, values in sweep.items()
        if not (isinstance(values, list) and values)
    ]
    sources = _sources(file, path, problems)
    if len({short_name(law) for law in file.controllers}) < len(set(file.controllers)):
        problems.append("controllers: two laws have the same module and class, so the runs could not be told apart")
    _refuse(path, problems)
    controllers: Sequence[str | None] = [*dict.fromkeys(found_in(path.parent, c) for c in file.controllers)] or [None]
    generated = None if "plant" in fixed | sweep else file.generated
    size = len(sources) * math.prod(map(len, sweep.values())) * (generated.plants if generated else 1)
    if size > MAX_POINTS or size * len(controllers) * file.seeds * (file.random.mixes if file.random else 1) > MAX_RUNS:
        _refuse(path, [f"a suite has at most {MAX_RUNS:,} runs, and {MAX_POINTS:,} scenarios times sweep points"])

    points = [dict(zip(sweep, values, strict=True)) for values in itertools.product(*sweep.values())]
    plants = [{"plant": str(plant)} for plant in write_plants(generated, folder)] if generated else [{}]
    varied = []
    for label, source in sources.items():
        try:
            base = load_scenario(source)
            for (index, plant), (number, point) in itertools.product(enumerate(plants), enumerate(points, 1)):
                name = label + (f"-plant-{index + 1:03}" if generated else "") + (f"-point-{number}" if sweep else "")
                try:
                    scenario = _scenario(file, base, {**fixed, **plant, **point})
                except NotApplicableError as lacking:
                    skipped[name] = str(lacking)
                    continue
                read.append((scenario.plant_path, scenario.path))
                words = ", ".join(f"{key} = {value}" for key, value in point.items())
                numbers = range(index, MAX_RUNS * MIX_STRIDE, MIX_STRIDE if generated else 1)
                varied.append((source, name, words, inputs_digest(scenario), list(_mixed(file, scenario, numbers))))
        except InputError as error:
            problems.append(str(error))
    _refuse(path, problems)

    for source, name, words, inputs, mixes in varied:
        for count, (number, settings, kinds) in enumerate(mixes, 1):
            first_seed = file.first_seed + number * file.seeds  # each mix has noise of its own
            summary = "; ".join(filter(None, (words, kinds)))
            for seed, law in itertools.product(range(first_seed, first_seed + file.seeds), controllers):
                parts = [name, f"mix-{count:04}" if file.random else "", short_name(law or "") * (len(controllers) > 1)]
                parts.append(f"seed-{seed}" if file.seeds > 1 else "")
                yield Case(source, settings, seed, law, clock, "-".join(filter(None, parts)), summary, inputs)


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


def _mixed(file: _File, scenario: Scenario, numbers: range) -> Iterator[tuple[int, Mapping[str, Any], str]]:
    """Each mix's number and settings with a few words on it, or the scenario's own if the suite has no mixes."""
    if file.random is None:
        yield 0, scenario.settings, ""
        return
    numbers = numbers[: file.random.mixes]
    for number, mix in zip(numbers, draw_mixes(file.random, scenario, numbers), strict=True):
        settings = {key: value for key, value in scenario.settings.items() if key.partition(".")[0] != "fault"}
        settings["fault"] = [*scenario.tables.get("fault", ()), *mix]
        yield number, settings, ", ".join(fault["kind"] for fault in mix)


def _sources(file: _File, path: Path, problems: list[str]) -> dict[str, str]:
    """Each scenario once, by a name that is unique even where file names ignore case."""
    found: list[Path] = []
    for entry in file.scenarios:
        try:
            found += _matches(entry, path)
        except InputError as error:
            problems.append(f"scenarios: {error}")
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


def _dotted(tables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads `a.b = 1` as nested tables, unless the key is quoted. Both mean the same here."""
    for key, value in tables.items():
        if isinstance(value, dict) and value and "." not in key:
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _refuse(path: Path, problems: list[str]) -> None:
    if problems:
        lines = dict.fromkeys(line for problem in problems for line in problem.splitlines())
        raise InputError("\n".join(line if line.startswith(str(path)) else f"{path}: {line}" for line in lines))
