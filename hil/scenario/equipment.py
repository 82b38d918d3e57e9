"""The plant and its devices as a run has them: the plant file, under the scenario's own settings."""

import copy
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from akooc._files.builtin import builtin_files
from akooc._files.errors import InputError, refusal
from akooc._files.hints import nearest
from akooc._files.tables import Tables, merged, with_settings
from akooc._files.toml import Section, read_toml, validate
from edge.site.laws import found_in
from hil.devices.inverters.settings import InverterBench, Response
from hil.devices.meters.settings import INVERTER, PMU, Instrument, MeterBench
from hil.devices.pmus.settings import CHANGEABLE, PmuBench
from hil.faults.base import Fault
from hil.faults.setting import SettingChange
from hil.plant.settings import check_change
from hil.plant.simulator_files import portable_name
from hil.plant.spec import TABLES, PlantSpec, plant_from

MAX_CHANGES = 100
PLANT = "plant."  # starts a dotted key that reaches into the plant file
PLANT_SET = "plant_set"  # the scenario's table that holds such keys
# The devices' tables, and the keys of each that can change in mid-run.
DEVICES = {"pmus": CHANGEABLE, "inverters": tuple(Response.model_fields), "meters": ()}
_OF_FILES = ("plant", "profile", "by", "gensets")  # the keys that take a built-in name or a path


class Devices(Section):
    pmus: PmuBench = PmuBench()
    inverters: InverterBench = InverterBench()
    meters: MeterBench = MeterBench()


@dataclass(frozen=True, slots=True)
class Stage:
    """The equipment from one moment on."""

    at_s: float
    spec: PlantSpec | None  # None where the plant stays as it was
    pmus: PmuBench
    inverters: InverterBench
    instruments: Mapping[str, Instrument]


@contextmanager
def within(origin: str | Path, instead_of: Path | None = None) -> Iterator[None]:
    """Begin each line of an InputError with `origin`."""
    try:
        yield
    except InputError as error:
        text = str(error).replace(f"{instead_of}: ", "") if instead_of else str(error)
        raise refusal(origin, text.splitlines()) from None


def dotted(tables: Mapping[str, Any]) -> Tables:
    """Each value under its whole key, whether the file quotes that key or nests it. An empty table is a value."""

    def leaves(table: Mapping[str, Any], above: str) -> Iterator[tuple[str, Any]]:
        for key, value in table.items():
            nested = isinstance(value, dict) and value
            yield from leaves(value, f"{above}{key}.") if nested else [(above + key, value)]

    return dict(leaves(tables, ""))


def anchored(tables: Tables, path: Path) -> Tables:
    """The same tables, with the files that they name beside `path` given in full.

    A bare name that is no such file stays, so that the nearest built-in one can be offered.
    """

    def whole(key: str, value: Any) -> Any:
        if isinstance(value, list):
            return [whole(key, each) for each in value]
        if isinstance(value, dict):
            return anchored(value, path)
        if key in _OF_FILES and isinstance(value, str) and ("." in value or "/" in value):
            return str(path.absolute().parent / os.path.expanduser(value))
        return found_from(path.parent, key, value) if key in (*_OF_FILES, "law") else value

    return {key: whole(key, value) for key, value in tables.items()}


def found_from(folder: Path, key: str, value: Any) -> Any:
    """The value of a dotted key. If it names a file or a module in `folder`, it is given with its whole path."""
    if isinstance(value, list):
        return [found_from(folder, key, each) for each in value]
    if not isinstance(value, str):
        return value
    if (last := key.rpartition(".")[2]) == "law":
        return found_in(folder, value)
    if key.endswith("simulator.name"):
        return portable_name(value, folder / last)
    if last not in (*_OF_FILES, "file") or not os.path.isfile(file := os.path.join(folder, os.path.expanduser(value))):
        return value
    built_in = value in (PMU, INVERTER) or any(
        value in builtin_files(each) for each in ("plants", "profiles", "meters")
    )
    return value if built_in else os.path.abspath(file)


def changed_plant(path: Path, settings: Mapping[str, Any], origin: str) -> PlantSpec:
    """The plant with dotted keys changed. `origin` says, in messages, where those came from."""
    tables = read_toml(path)
    spec = plant_from(tables, path)
    if not (settings := dotted(settings)):
        return spec
    with within(origin, instead_of=path):
        of_defaults = {key: settings.pop(key) for key in list(settings) if key.startswith("defaults.")}
        tables = with_settings(tables, of_defaults, empty_adds=True)
        for kind, default in tables.get("defaults", {}).items():  # so that one key of a default table can change
            if kind in TABLES and isinstance(default, dict) and kind in tables:
                tables[kind] = [{**copy.deepcopy(default), **row} for row in tables[kind]]
        return plant_from(with_settings(tables, settings, empty_adds=True), path)


def plant_devices(spec: PlantSpec, path: Path) -> Tables:
    """The plant file's `[pmus]`, `[inverters]` and `[meters]`, checked."""
    tables = anchored({"pmus": spec.pmus, "inverters": spec.inverters, "meters": spec.meters}, path)
    instruments_of(_checked(tables, spec, str(path)), spec, path)
    return tables


def instruments_of(devices: Devices, spec: PlantSpec, path: Path) -> dict[str, Instrument]:
    """All that is measured over Modbus, by name. `path` is for messages."""
    with within(path):
        return devices.meters.instruments(spec, devices.pmus.also, devices.inverters)


def fault_targets(kind: type[Fault], spec: PlantSpec, instruments: Mapping[str, Instrument]) -> tuple[str, ...]:
    """What it can hit, as this plant is measured."""
    if kind.where == "meter":
        return tuple(name for name, own in instruments.items() if kind.aimed_at == "reading" or own.by != INVERTER)
    without_pmu = instruments if kind.where in ("pmu", "link") else ()
    return tuple(name for name in spec.names(kind.aimed_at) if name not in without_pmu)


def _checked(tables: Tables, spec: PlantSpec, origin: str) -> Devices:
    devices = validate(Devices, tables, origin)
    if problems := [*devices.inverters.problems(spec), *devices.pmus.problems(spec)]:
        raise refusal(origin, problems)
    return devices


def overlaid(below: Tables, above: Tables) -> Tables:
    """Device tables under others. What is set above for all units beats what is set below for one."""
    result = {}
    for name in DEVICES:
        base, over = below.get(name, {}), above.get(name, {})
        if isinstance(over, dict):
            units = {
                der: merged(own, {key: value for key, value in over.items() if key in own})
                for der, own in base.get("der", {}).items()
            }
            over = merged({**base, "der": units} if units else base, over)
        result[name] = over
    return result


def stages_of(
    changes: Mapping[str, SettingChange], spec: PlantSpec, path: Path, plant_set: Tables, devices: Tables
) -> tuple[Stage, ...]:
    """The equipment after each start and end of a change. `changes` are keyed by their name in messages."""
    if len(changes) > MAX_CHANGES:
        raise InputError(f"{list(changes)[MAX_CHANGES]}: a run takes at most {MAX_CHANGES} of these")
    ordered = sorted(changes.items(), key=lambda named: named[1].start_s)
    stages, last_set = [], plant_set
    for at_s in sorted({edge for change in changes.values() for edge in (change.start_s, change.end_s)} - {math.inf}):
        of_plant, of_devices, origin = plant_set, devices, str(path)
        for name, change in ordered:
            if change.active(at_s):
                origin = f"{name}: set"
                more_plant, more_devices = _split(change.set, origin)
                of_plant, of_devices = of_plant | more_plant, overlaid(of_devices, more_devices)
        checked = _checked(of_devices, spec, origin)
        changed = changed_plant(path, of_plant, origin) if of_plant != last_set else None
        if changed:
            check_change(spec, changed, origin)
        stages.append(Stage(at_s, changed, checked.pmus, checked.inverters, instruments_of(checked, spec, path)))
        last_set = of_plant
    return tuple(stages)


def _split(settings: Mapping[str, Any], origin: str) -> tuple[Tables, Tables]:
    """The plant's dotted keys and the devices' tables, from what a `setting-change` sets."""
    plant, devices = {}, {}
    for key, value in dotted(settings).items():
        table, last = key.partition(".")[0], key.rpartition(".")[2]
        if key.startswith(PLANT) and key.split(".")[1] not in DEVICES:
            plant[key.removeprefix(PLANT)] = value
            continue
        if not DEVICES.get(table):
            raise InputError(f"{origin}: {key}: a key starts with inverters, pmus, or plant and one of its elements")
        if last not in DEVICES[table]:
            hint = nearest(last, DEVICES[table]) or f"; these can: {', '.join(DEVICES[table])}"
            raise InputError(f"{origin}: {key}: it cannot change in mid-run{hint}")
        devices[key] = value
    return plant, with_settings({}, devices)
