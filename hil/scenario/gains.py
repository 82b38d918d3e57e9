"""Tuning files: the gains of the rival laws for one plant, and the command that found each."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import tomli_w

from akooc._files.builtin import builtin_files
from akooc._files.errors import InputError
from akooc._files.text import write_text
from akooc._files.toml import Section, load_toml

HEADER = "# Written by `akooc-hil tune`. Each law's options also go under [control.options] in a site file.\n"


class TunedLaw(Section):
    command: str = ""  # the command that found these gains
    options: dict[str, bool | float | str]  # the law's options


class Tuning(Section):
    """The rivals' gains for one plant, as `akooc-hil tune` writes them."""

    format: Literal[1]  # the version of the file's format
    plant: str  # the plant's name
    law: dict[str, TunedLaw]  # the gains, by the law's name

    def options(self, law: str) -> dict[str, Any]:
        return dict(self.law[law].options) if law in self.law else {}


def tuned_options(plant_name: str, law: str) -> dict[str, Any]:
    """The built-in gains of a law for a built-in plant. Empty if there are none."""
    path = builtin_files("tuning").get(plant_name)
    return load_tuning(path, plant_name).options(law) if path else {}


def load_tuning(path: Path, plant_name: str | None = None) -> Tuning:
    tuning = load_toml(Tuning, path)
    if plant_name not in (None, tuning.plant):
        raise InputError(f"{path}: plant: these gains are for '{tuning.plant}', not for '{plant_name}'")
    return tuning


def load_tunings(path: Path) -> dict[str, Tuning]:
    """By plant, from one file or from a folder of them."""
    tunings: dict[str, Tuning] = {}
    for file in sorted(path.glob("*.toml")) if path.is_dir() else [path]:
        tuning = load_tuning(file)
        if tunings.setdefault(tuning.plant, tuning) is not tuning:
            raise InputError(f"{file}: plant: another file in this folder has gains for '{tuning.plant}' too")
    if not tunings:
        raise InputError(f"{path}: this folder has no .toml file")
    return tunings


def kept_laws(path: Path, plant_name: str, laws: list[str], force: bool) -> dict[str, TunedLaw]:
    """What `path` already holds. Refuses to lose the gains of any of `laws` unless forced."""
    if not path.parent.is_dir():
        raise InputError(f"{path.parent}: no such folder")
    kept = dict(load_tuning(path, plant_name).law) if path.exists() else {}
    if not force and (taken := [law for law in laws if law in kept]):
        raise InputError(f"{path} already has gains for {', '.join(taken)}; replace them with --force, or use --out")
    return kept


def save_tuning(path: Path, plant_name: str, laws: Mapping[str, TunedLaw]) -> None:
    tables = Tuning(format=1, plant=plant_name, law=dict(sorted(laws.items()))).model_dump()
    write_text(path, HEADER + tomli_w.dumps(tables))
