"""One run of a campaign, described so that any worker can make it and a later campaign can recognise it."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any, Self

from akooc._files.builtin import builtin_files, locate
from hil.devices.meters.settings import INVERTER
from hil.plant.simulator_files import own_files
from hil.run.results import versions
from hil.run.runner import run_scenario
from hil.run.serve import serve_scenario
from hil.scenario.file import Scenario, load_scenario, vary
from hil.scenario.outside import Outside
from hil.verdict.outcome import Outcome

_ROOT = Path(__file__).parents[2]
_PACKAGES = ("akooc/_files", "firmware_bridge", "edge", "hil")
_CODE = (
    *(f"{package}/**/*.py" for package in _PACKAGES),
    "configs/profiles/*.toml",
    "configs/meters/**/*.toml",
    "configs/tuning/*.toml",
)


@dataclass(frozen=True, slots=True)
class Case:
    source: str  # a built-in name, which a worker finds in its own installation, or an absolute path
    settings: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 0
    controller: str | None = None  # None: the scenario's own
    clock: str = "lockstep"
    name: str = ""  # unique in its campaign
    summary: str = ""  # what sets it apart, if its name does not say
    inputs: str = ""  # the `inputs_digest` of its scenario
    outside: Outside | None = None  # in place of `controller`, in real time

    def scenario(self) -> Scenario:
        return vary(load_scenario(self.source), self.settings)

    def run(self, scenario: Scenario) -> Outcome:
        if self.outside:
            return serve_scenario(scenario, self.outside, seed=self.seed)
        return run_scenario(scenario, controller=self.controller, clock=self.clock, seed=self.seed)

    def varied(self, settings: Mapping[str, Any]) -> Self:
        """These settings are applied last, even where their keys were set before."""
        kept = {key: value for key, value in self.settings.items() if key not in settings}
        return replace(self, settings={**kept, **settings})

    @property
    def key(self) -> str:
        """Changes with anything that could change the result."""
        controller = (self.outside.name, self.outside.command) if self.outside else self.controller
        return digest(code_digest(), self.inputs, self.source, self.settings, self.seed, controller, self.clock)


def source_of(path: Path) -> str:
    builtin = builtin_files("scenarios").get(path.stem)
    return path.stem if builtin and builtin.resolve() == path.resolve() else str(path.resolve())


def digest(*values: object) -> str:
    return hashlib.sha256(json.dumps(values, default=str).encode()).hexdigest()[:32]


@cache
def code_digest() -> str:
    """Of the installed source and the versions of what it computes with."""
    files = sorted(path for pattern in _CODE for path in _ROOT.glob(pattern))
    packages = {name: version for name, version in versions().items() if name not in ("python", "platform")}
    return digest(packages, [hashlib.sha256(path.read_bytes()).hexdigest() for path in files])


def file_digests(paths: Iterable[Path | None]) -> dict[str, str]:
    """As `sha256sum` gives them, by path."""
    files = dict.fromkeys(path.resolve() for path in paths if path)
    return {str(path): hashlib.sha256(path.read_bytes()).hexdigest() for path in files}


def inputs_digest(scenario: Scenario) -> str:
    """Of a scenario and all that it reads: its bases, its plant, its own simulator and all profiles."""
    curves = {name: (curve.time_s.tolist(), curve.p_kw.tolist()) for name, curve in scenario.spec.curves.items()}
    profiles = [locate("profiles", name, beside=scenario.path).read_bytes() for name in _profiles(scenario.tables)]
    own = {each.by for each in scenario.instruments.values()} - {INVERTER, *builtin_files("meters")}
    profiles += [Path(name).read_bytes() for name in sorted(own)]
    simulator = []
    for path in own_files(scenario.simulator_name, scenario.plant_path):
        with suppress(OSError), path.open("rb") as file:  # the run says why it cannot be read
            simulator.append(hashlib.file_digest(file, "sha256").hexdigest())
    return digest(scenario.tables, scenario.spec.model_dump(), curves, profiles, simulator)


def _profiles(tables: Mapping[str, Any]) -> Iterator[str]:
    for key, value in tables.items():
        if isinstance(value, Mapping):
            yield from _profiles(value)
        elif key == "profile" and isinstance(value, str):
            yield value
