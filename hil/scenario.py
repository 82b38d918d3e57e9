"""Scenario files: a plant, its devices, what happens to them, and what the run is judged against."""

import difflib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, TypeVar

import tomli_w
from pydantic import Field, NonNegativeFloat

from firmware_bridge.errors import InputError
from firmware_bridge.files.builtin import builtin_files, locate
from firmware_bridge.files.tables import Tables, merged, with_settings
from firmware_bridge.files.toml import Section, read_toml, validate
from hil import faults as fault_kinds
from hil.faults.base import ALL, Fault
from hil.inverters.settings import InverterBench
from hil.plant.spec import PlantSpec, load_plant
from hil.pmus.settings import PmuBench
from hil.scenario_limits import Expect, Limits, LimitsTable

MAX_BASES = 16
MAX_FAULTS = 20_000
MAX_DURATION_S = 7 * 86_400

T = TypeVar("T")


class _File(Section):
    format: Literal[1]
    description: str = ""
    based_on: str | None = None  # gone by now; listed so that a typo finds it
    plant: str
    fidelity: Literal["dq", "phasor"] | None = None
    step_s: float | None = Field(None, ge=1e-6, le=0.01)
    duration_s: float = Field(ge=0.1, le=MAX_DURATION_S)
    control_start_s: NonNegativeFloat = 0.5
    event_s: NonNegativeFloat | None = None
    ambient: float = Field(0.0, ge=0.0, le=0.2)
    site_droop_factor: float = Field(1.0, ge=0.01, le=100.0)
    pmus: PmuBench = PmuBench()
    inverters: InverterBench = InverterBench()
    site: dict[str, Any] = Field(default_factory=dict)
    fault: list[dict[str, Any]] = Field(default_factory=list, max_length=MAX_FAULTS)
    limits: LimitsTable = LimitsTable()  # type: ignore[valid-type]
    expect: tuple[Expect, ...] = Field((), max_length=1000)


@dataclass(frozen=True, slots=True)
class Scenario:
    name: str
    path: Path
    tables: Tables  # as in the file, with those of `based_on` merged in
    description: str
    plant_path: Path
    spec: PlantSpec
    fidelity: Literal["dq", "phasor"] | None
    step_s: float | None
    duration_s: float
    control_start_s: float
    event_s: float
    ambient: float
    site_droop_factor: float
    pmus: PmuBench
    inverters: InverterBench
    site: Tables
    faults: tuple[Fault, ...]
    limits: Limits
    expectations: tuple[Expect, ...]
    settings: Tables = field(default_factory=dict)  # what `vary` changed

    @property
    def files(self) -> dict[str, str]:
        """TOML text by file name. Saved in one folder, these repeat the run."""
        plant = f"{self.plant_path.stem}.plant.toml"
        return {
            f"{self.name}.toml": tomli_w.dumps({**self.tables, "plant": plant}),
            plant: tomli_w.dumps(read_toml(self.plant_path)),
        }


def load_scenario(name_or_path: str | Path) -> Scenario:
    path = locate("scenarios", name_or_path)
    return scenario_from(read_toml(path), path)


def vary(scenario: Scenario, settings: Mapping[str, Any]) -> Scenario:
    """The scenario with dotted keys changed, such as `{"fault.load-step.p_kw": 12}`."""
    if not settings:
        return scenario
    varied = scenario_from(with_settings(scenario.tables, settings), scenario.path)
    return replace(varied, settings={**scenario.settings, **settings})


def scenario_from(tables: Mapping[str, Any], path: Path) -> Scenario:
    """Check a scenario's tables and report all their errors at once. Other files are found beside `path`."""
    flat = _flattened(tables, path, ())
    problems: list[str] = []

    def attempt(load: Callable[..., T], *arguments: Any) -> T | None:
        try:
            return load(*arguments)
        except InputError as error:
            problems.append(str(error))
            return None

    file = attempt(validate, _File, flat, path)
    plant_path = attempt(_locate, "plants", "plant", flat["plant"], path) if _has(flat, "plant", str) else None
    spec = attempt(load_plant, plant_path) if plant_path else None
    duration_s = flat["duration_s"] if _has(flat, "duration_s", int | float) else MAX_DURATION_S
    listed = flat["fault"][:MAX_FAULTS] if _has(flat, "fault", list) else []
    faults = [
        attempt(_fault, table, f"{path}: fault[{number}]", spec, duration_s)
        for number, table in enumerate(listed, 1)
        if isinstance(table, dict)
    ]
    if file is None or plant_path is None or spec is None:
        raise InputError("\n".join(problems))
    good = tuple(fault for fault in faults if fault)
    start_s = file.control_start_s if file.control_start_s < file.duration_s else 0.0
    scenario = Scenario(
        name=path.stem,
        path=path,
        tables=flat,
        description=file.description,
        plant_path=plant_path,
        spec=spec,
        fidelity=file.fidelity,
        step_s=file.step_s,
        duration_s=file.duration_s,
        control_start_s=file.control_start_s,
        event_s=min((fault.start_s for fault in good), default=start_s) if file.event_s is None else file.event_s,
        ambient=file.ambient,
        site_droop_factor=file.site_droop_factor,
        pmus=file.pmus,
        inverters=file.inverters,
        site=file.site,
        faults=good,
        limits=file.limits,
        expectations=file.expect,
    )
    problems += [f"{path}: {problem}" for problem in _misfits(scenario)]
    if problems:
        raise InputError("\n".join(problems))
    return scenario


def _has(tables: Tables, key: str, kind: Any) -> bool:
    return isinstance(tables.get(key), kind)


def _locate(folder: str, key: str, name: str, beside: Path) -> Path:
    try:
        return locate(folder, name, beside=beside)
    except InputError as error:
        raise InputError(f"{beside}: {key}: {error}") from None


def _flattened(tables: Mapping[str, Any], path: Path, above: tuple[Path, ...]) -> Tables:
    own = dict(tables)
    if not _has(own, "based_on", str):
        return own
    base_path = _locate("scenarios", "based_on", own.pop("based_on"), path).resolve()
    if base_path in above or len(above) >= MAX_BASES:
        raise InputError(f"{path}: based_on: it leads round in a circle, or through more than {MAX_BASES} files")
    base = _flattened(read_toml(base_path), base_path, (*above, base_path))
    for key in ("format", "description"):
        base.pop(key, None)
    if _has(base, "plant", str) and base["plant"] not in builtin_files("plants"):
        base["plant"] = str(base_path.parent / Path(base["plant"]).expanduser())
    if _has(base, "fault", list) and _has(own, "fault", list) and own["fault"]:
        own["fault"] = [*base["fault"], *own["fault"]]
    return merged(base, own)


def _fault(table: Tables, origin: str, spec: PlantSpec | None, duration_s: float) -> Fault:
    kinds, kind = fault_kinds.KINDS, table.get("kind")
    if kind is None:
        raise InputError(f"{origin}: kind: this key is required; `akooc-hil list` shows the kinds")
    if not isinstance(kind, str) or kind not in kinds:
        raise InputError(f"{origin}: kind: {_unknown('fault', str(kind), list(kinds))}")
    origin = f"{origin} ({kind})"
    fault = validate(kinds[kind], table, origin)
    problems = []
    if fault.start_s >= duration_s:
        problems.append(f"start_s: {fault.start_s:g} s is not before the end of the run, at {duration_s:g} s")
    if fault.aimed_at == "site" and fault.target != ALL:
        problems.append("target: this kind of fault takes none")
    elif spec and fault.aimed_at != "site":
        names = spec.names(fault.aimed_at)
        targets = [("target", fault.target), *(("also", name) for name in getattr(fault, "also", ()))]
        problems += [f"{key}: {_unknown(fault.aimed_at, n, names)}" for key, n in targets if n not in (ALL, *names)]
    if problems:
        raise InputError("\n".join(f"{origin}: {problem}" for problem in problems))
    return fault


def _misfits(scenario: Scenario) -> Iterator[str]:
    """Times and names that are well formed, but lie outside this run or this plant."""
    end_s, ders = scenario.duration_s, [der.name for der in scenario.spec.ders]
    if scenario.event_s >= end_s:
        yield f"event_s: {scenario.event_s:g} s is not before the end of the run, at {end_s:g} s"
    limits = scenario.limits
    windows = [
        (f"limits.{key}[{number}]", window.der, window.after_s, 0.0, window.until_s)
        for key, listed in (("band", limits.bands), ("bumpless", limits.bumpless))
        for number, window in enumerate(listed, 1)
    ]
    windows += [
        (f"expect[{number}]", expect.der, expect.start_s(scenario.event_s), expect.within_s or 0.0, expect.until_s)
        for number, expect in enumerate(scenario.expectations, 1)
    ]
    for key, der, after_s, within_s, until_s in windows:
        if der is not None and der not in ders:
            yield f"{key}.der: {_unknown('der', der, ders)}"
        if until_s is not None and until_s > end_s:
            yield f"{key}.until_s: {until_s:g} s is after the end of the run, at {end_s:g} s"
        elif after_s >= (until_s or end_s) or after_s + within_s > (until_s or end_s) + 1e-9:
            last = "until_s" if until_s else "the end of the run"
            yield f"{key}: it applies from {after_s + within_s:g} s, which is not before {last}, {until_s or end_s:g} s"
    overrides = scenario.site.get("der", {})
    if not isinstance(overrides, dict) or not all(isinstance(table, dict) for table in overrides.values()):
        yield "site.der: write [site.der.NAME] or [site.der.all]"
    else:
        yield from (f"site.der.{n}: {_unknown('der', n, ders)}" for n in overrides if n not in (ALL, *ders))


def _unknown(what: str, name: str, names: Sequence[str]) -> str:
    nearest = difflib.get_close_matches(name.lower(), folded := {n.lower(): n for n in names}, n=1)
    known = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
    hint = f"did you mean '{folded[nearest[0]]}'?" if nearest else f"there are: {known or 'none'}"
    return f"no {'DER' if what == 'der' else what} is named '{name}'; {hint}"
