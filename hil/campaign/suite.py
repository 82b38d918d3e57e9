"""Suite files: which scenarios to run, and with which seeds, settings and random faults."""

import glob
import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from akooc._files.builtin import CONFIGS, builtin_files, locate
from akooc._files.errors import InputError
from akooc._files.hints import nearest
from akooc._files.toml import Section, read_toml, validate
from edge.site.laws import LAWS
from hil.campaign.cases import Case, inputs_digest, source_of
from hil.campaign.mixes import Mixes, draw_mixes
from hil.run.runner import NO_CONTROLLER, check_size
from hil.scenario.file import Scenario, load_scenario, vary

MAX_RUNS = 100_000
MAX_POINTS = 10_000  # scenarios times the points of the sweep; each is checked before the first run


class _File(Section):
    format: Literal[1]
    description: str = ""
    scenarios: tuple[str, ...] = Field(min_length=1, max_length=MAX_POINTS)
    controllers: tuple[str, ...] = ()  # by default, each scenario's own
    seeds: int = Field(1, ge=1, le=MAX_RUNS)
    first_seed: int = Field(0, ge=0, lt=2**62)
    set: dict[str, Any] = Field(default_factory=dict)
    sweep: dict[str, Any] = Field(default_factory=dict)
    random: Mixes | None = None


@dataclass(frozen=True, slots=True)
class Suite:
    name: str
    description: str
    cases: tuple[Case, ...]


def load_suite(name: str, changes: Mapping[str, Any] | None = None, clock: str = "lockstep") -> Suite:
    """Read a suite, or take a scenario as a suite of one. `changes` are keys of the file, from the command line."""
    is_scenario = name in builtin_files("scenarios") and name not in builtin_files("suites")
    path = locate("scenarios" if is_scenario else "suites", name)
    tables = read_toml(path)
    if "scenarios" not in tables and tables.keys() & {"plant", "based_on"}:
        tables = {"format": 1, "scenarios": [source_of(path)]}
    for key, value in (changes or {}).items():
        old = tables.get(key)
        tables[key] = {**dict(_dotted(old)), **value} if key in ("set", "sweep") and isinstance(old, dict) else value
        if key == "random" and isinstance(old, dict):
            tables[key] = {**old, **value}
    file = validate(_File, tables, path)
    return Suite(path.stem, file.description, tuple(_cases(file, path, clock)))


def _cases(file: _File, path: Path, clock: str) -> Iterator[Case]:
    sweep, laws = dict(_dotted(file.sweep)), [*LAWS, NO_CONTROLLER]
    problems = [f"controllers: none is named '{c}'{nearest(c, laws)}" for c in file.controllers if c not in laws]
    problems += [
        f"sweep.{key}: give a list of values, such as [0.02, 0.06]"
        for key, values in sweep.items()
        if not (isinstance(values, list) and values)
    ]
    sources = _sources(file, path, problems)
    _refuse(path, problems)
    controllers: list[str | None] = list(dict.fromkeys(file.controllers)) or [None]
    size = len(sources) * math.prod(map(len, sweep.values()))
    if size > MAX_POINTS or size * len(controllers) * file.seeds * (file.random.mixes if file.random else 1) > MAX_RUNS:
        _refuse(path, [f"a suite has at most {MAX_RUNS:,} runs, and {MAX_POINTS:,} scenarios times sweep points"])

    points = [dict(zip(sweep, values, strict=True)) for values in itertools.product(*sweep.values())]
    varied = []
    for label, source in sources.items():
        try:
            base = load_scenario(source)
            for number, point in enumerate(points, 1):
                scenario = vary(base, {**dict(_dotted(file.set)), **point})
                check_size(scenario)
                name = f"{label}-point-{number}" if sweep else label
                words = ", ".join(f"{key} = {value}" for key, value in point.items())
                varied.append((source, name, words, inputs_digest(scenario), list(_mixed(file, scenario))))
        except InputError as error:
            problems.append(str(error))
    _refuse(path, problems)

    for source, name, words, inputs, mixes in varied:
        for number, (settings, kinds) in enumerate(mixes):
            first_seed = file.first_seed + number * file.seeds  # each mix has noise of its own
            summary = "; ".join(filter(None, (words, kinds)))
            for seed, law in itertools.product(range(first_seed, first_seed + file.seeds), controllers):
                parts = [name, f"mix-{number + 1:04}" if file.random else "", law if len(controllers) > 1 else ""]
                parts.append(f"seed-{seed}" if file.seeds > 1 else "")
                yield Case(source, settings, seed, law, clock, "-".join(filter(None, parts)), summary, inputs)


def _mixed(file: _File, scenario: Scenario) -> Iterator[tuple[Mapping[str, Any], str]]:
    """The settings of each mix with a few words on it, or the scenario's own if the suite has no mixes."""
    if file.random is None:
        yield scenario.settings, ""
        return
    for mix in draw_mixes(file.random, scenario):
        settings = {**scenario.settings, "fault": [*scenario.tables.get("fault", ()), *mix]}
        yield settings, ", ".join(fault["kind"] for fault in mix)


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
