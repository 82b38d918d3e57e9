"""Scenario files: a plant, its devices, what happens to them, and what the run is judged against."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, TypeVar

import tomli_w
from pydantic import Field, NonNegativeFloat, ValidationError, create_model

from akooc._files.builtin import CONFIGS, locate
from akooc._files.errors import InputError, refusal
from akooc._files.hints import nearest
from akooc._files.kinds import refuse_other_kind
from akooc._files.tables import Tables, merged, with_settings
from akooc._files.toml import Section, read_toml, validate
from edge.site.file import Control, Safety, Site
from hil.devices.inverters.settings import InverterBench
from hil.devices.meters.settings import Instrument, MeterBench
from hil.devices.pmus.settings import PmuBench
from hil.faults import KINDS
from hil.faults.base import ALL, Fault
from hil.faults.setting import SettingChange
from hil.plant.spec import PlantSpec, portable_tables
from hil.scenario.equipment import (
    PLANT,
    PLANT_SET,
    Stage,
    anchored,
    changed_plant,
    dotted,
    fault_targets,
    found_from,
    instruments_of,
    overlaid,
    plant_devices,
    stages_of,
    within,
)
from hil.scenario.limits import MAX_CHECKS, Band, Bumpless, Expect, Limits, LimitsTable
from hil.scenario.orders import MAX_ORDERS, TimedOrder, Via, timed_order
from hil.simulators.protocol import SimulatorBuilder

MAX_BASES = 16
MAX_FAULTS = 20_000
MAX_DURATION_S = 7 * 86_400

T = TypeVar("T")
S = TypeVar("S", bound=Section)


# The rest of it can be checked only once it has been laid over the generated site.
_SITE_KEYS: dict[str, Any] = {info.alias or name: (Any, None) for name, info in Site.model_fields.items()} | {
    "control": (Control, Control()),
    "safety": (Safety, Safety()),
    "der": (dict[str, dict[str, Any]], {}),
}
_SiteTable = create_model("_SiteTable", __base__=Section, **_SITE_KEYS)


class _File(Section):
    """A plant, what happens to it, and the limits that the run is judged against."""

    format: Literal[1]  # the version of the file's format
    description: str = ""  # one line, for `akooc-hil list` and the report
    # Another scenario, by name or path. Tables merge key by key, faults and orders add to the base's, and other lists
    # replace. `fault = []` drops the base's faults, and `KEY = false` drops any other inherited key.
    based_on: str | None = None
    plant: str  # by name or path; paths are relative to the file that gives them
    # Changes to the plant file, as quoted dotted keys: `"load.load3.p_kw" = 25`.
    plant_set: dict[str, Any] = Field(default_factory=dict)
    fidelity: Literal["dq", "phasor"] | None = None  # replaces the plant's
    step_s: float | None = Field(None, ge=1e-6, le=0.01)  # replaces the fidelity's time step; it must divide 10 ms
    duration_s: float = Field(ge=0.1, le=MAX_DURATION_S)  # up to 120,000 s divided by the number of DERs
    control_start_s: NonNegativeFloat = 0.5  # how long the controller watches good data before it acts, at each start
    # the time that metrics count from; by default the first event, fault or order, or 0
    event_s: NonNegativeFloat | None = None
    # The standard deviation of noise on each inverter's voltage reference in per unit, and on its angle in radians,
    # with a correlation time of 60 ms. The trace has the droop's own frequency. A PMU reports the rate of its voltage's
    # angle, so it also sees this noise and the phase jump of a fault.
    ambient: float = Field(0.0, ge=0.0, le=0.2)
    site_droop_factor: float = Field(1.0, ge=0.01, le=100.0)  # the site file states this multiple of the true droops
    # The emulated PMUs. These keys replace the plant's, and one that is set for all units also replaces what the plant
    # sets for a single unit.
    pmus: PmuBench = PmuBench()
    inverters: InverterBench = InverterBench()  # the emulated inverters, likewise
    # What is measured over Modbus, likewise. `--set meters.by=janitza-umg` makes any plant free of PMUs, and so does
    # `--set 'meters={by="inverter", refresh_s=1}'`.
    meters: MeterBench = MeterBench()
    # Keys of a site file, laid over the one that the bench generates. That one is in control mode, takes its permissive
    # from the PMUs' `ISLANDED` bit, and gives a rival law the gains that were tuned for the plant. `[site.der.all]`
    # changes every DER and `[site.der.NAME]` one. A `droop` replaces the whole droop, and `permissive = false` drops
    # the permissive. A `recorder` writes beside the scenario's file, or in the working folder for a built-in one.
    # `[[site.meter]]` replaces the list of meters. Each is laid over the bench's of its name, which is that of what it
    # measures.
    site: _SiteTable = _SiteTable()
    # events, such as a load step, and faults; they combine freely, and play alike on both clocks
    fault: list[dict[str, Any]] = Field(default_factory=list, max_length=MAX_FAULTS)
    order: list[dict[str, Any]] = Field(default_factory=list, max_length=MAX_ORDERS)  # orders to the controller
    orders_via: Via = "set"  # how orders travel unless they say
    limits: LimitsTable = LimitsTable()  # what the plant must keep to
    expect: tuple[Expect, ...] = Field((), max_length=MAX_CHECKS)  # what the controller must do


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
    simulator: SimulatorBuilder | None = None  # given from Python, in place of what the plant file says
    stages: tuple[Stage, ...] = ()  # what each `setting-change` leads to
    orders: tuple[TimedOrder, ...] = ()  # by time
    meters: MeterBench = field(default_factory=MeterBench)
    instruments: Mapping[str, Instrument] = field(default_factory=dict)  # all that is measured over Modbus, by name

    @property
    def folder(self) -> Path:
        """Where the run's own files, such as recordings, are found by a relative path."""
        return Path.cwd() if self.path.is_relative_to(CONFIGS) else self.path.absolute().parent

    @property
    def real_inverters(self) -> list[str]:
        """The DERs that have a real device in the loop."""
        return [der.name for der in self.spec.ders if self.inverters.of(der.name).device]

    @property
    def simulator_name(self) -> str:
        """Empty for the bench's own models."""
        if self.simulator:
            return getattr(self.simulator, "__name__", "custom")
        return self.spec.simulator.name if self.spec.simulator else ""

    @property
    def files(self) -> dict[str, str]:
        """TOML text by file name. Saved in one folder, these repeat the run."""
        plant = f"{self.plant_path.stem}.toml" if self.plant_path.stem != self.name else f"{self.name}.plant.toml"
        return {
            f"{self.name}.toml": tomli_w.dumps({**anchored(self.tables, self.path), "plant": plant}),
            plant: tomli_w.dumps(anchored(portable_tables(self.plant_path), self.plant_path)),
        }


def load_scenario(name_or_path: str | Path) -> Scenario:
    path = locate("scenarios", name_or_path)
    return scenario_from(read_toml(path), path)


def vary(scenario: Scenario, settings: Mapping[str, Any]) -> Scenario:
    """The scenario with dotted keys changed, such as `{"fault.load-step.p_kw": 12}`.

    A key such as `plant.inverter.DER1.rating_kva` reaches into the plant file. A file that a value names is looked for
    in the working folder first.
    """
    if not settings:
        return scenario
    own = {key: found_from(Path(), key, value) for key, value in settings.items() if not key.startswith(PLANT)}
    tables = with_settings(scenario.tables, own)
    if of_plant := dotted({key.removeprefix(PLANT): value for key, value in settings.items() if key not in own}):
        of_plant = {key: found_from(Path(), key, value) for key, value in of_plant.items()}
        tables[PLANT_SET] = dotted(_table(tables, PLANT_SET)) | of_plant
    varied = scenario_from(tables, scenario.path)
    return replace(varied, settings={**scenario.settings, **settings})


def scenario_from(tables: Mapping[str, Any], path: Path) -> Scenario:
    """Check a scenario's tables and report all their errors at once. Other files are found beside `path`."""
    refuse_other_kind("scenario", tables, path)
    flat = _flattened(tables, path, ())
    problems: list[str] = []

    def attempt(load: Callable[..., T], *arguments: Any) -> T | None:
        try:
            return load(*arguments)
        except InputError as error:
            problems.append(str(error))
            return None

    plant_path = attempt(_locate, "plants", "plant", flat["plant"], path) if _has(flat, "plant", str) else None
    plant_set = dotted(_table(flat, PLANT_SET))
    spec = attempt(changed_plant, plant_path, plant_set, f"{path}: plant") if plant_path else None
    of_plant = attempt(plant_devices, spec, plant_path) if spec else None
    devices = anchored(overlaid(of_plant or {}, flat), path)
    file = attempt(validate, _File, {**flat, **devices}, path)
    instruments = attempt(instruments_of, file, spec, path) if file and spec else None
    duration_s = _number(flat, "duration_s", MAX_DURATION_S)
    listed = flat["fault"][:MAX_FAULTS] if _has(flat, "fault", list) else []
    faults = [
        attempt(_fault, table, f"{path}: fault[{number}]", spec, duration_s, instruments)
        for number, table in enumerate(listed, 1)
        if isinstance(table, dict)
    ]
    good = tuple(fault for fault in faults if fault)
    timed = [
        attempt(timed_order, table, number, path, duration_s, file.orders_via if file else "set")
        for number, table in enumerate(flat["order"][:MAX_ORDERS] if _has(flat, "order", list) else (), 1)
        if isinstance(table, dict)
    ]
    orders = tuple(sorted((order for order in timed if order), key=lambda order: order.at_s))
    first_s = min([fault.start_s for fault in good] + [order.at_s for order in orders], default=0.0)
    event_s = _number(flat, "event_s", first_s)
    if spec:
        problems += [f"{path}: {p}" for p in _misfits(flat, duration_s, event_s, [der.name for der in spec.ders])]
        bands = _well_formed(_table(flat, "limits"), "band", Band)
        problems += [f"{path}: limits.band[{number}].{p}" for number, band in bands for p in band.misfits(spec)]
    for profile in {each.profile for each in (file.inverters, *file.inverters.der.values())} if file else ():
        attempt(_locate, "profiles", "inverters.profile", profile, path)
    if problems or file is None or plant_path is None or spec is None:
        raise InputError("\n".join(problems))
    changes = {f"{path}: fault[{n}] ({f.kind})": f for n, f in enumerate(faults, 1) if isinstance(f, SettingChange)}
    return Scenario(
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
        event_s=event_s,
        ambient=file.ambient,
        site_droop_factor=file.site_droop_factor,
        pmus=file.pmus,
        inverters=file.inverters,
        site=flat.get("site", {}),
        faults=good,
        limits=file.limits,
        expectations=file.expect,
        stages=stages_of(changes, spec, plant_path, plant_set, devices),
        orders=orders,
        meters=file.meters,
        instruments=instruments or {},
    )


def _has(tables: Tables, key: str, kind: Any) -> bool:
    return isinstance(tables.get(key), kind)


def _table(tables: Tables, key: str) -> Tables:
    return tables[key] if _has(tables, key, dict) else {}


def _number(tables: Tables, key: str, default: float) -> float:
    """A time, before the file is known to be well formed."""
    try:
        return float(tables[key])
    except (KeyError, TypeError, ValueError, OverflowError):
        return default


def _locate(folder: str, key: str, name: str, beside: Path) -> Path:
    with within(f"{beside}: {key}"):
        if (path := locate(folder, name, beside=beside)).is_dir():
            raise InputError(f"'{name}' is a folder, not a file")
        return path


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
    base = anchored(base, base_path)
    for key in ("fault", "order"):
        if _has(base, key, list) and _has(own, key, list) and own[key]:
            own[key] = [*base[key], *own[key]]
    return merged(base, own)


def _fault(
    table: Tables, origin: str, spec: PlantSpec | None, duration_s: float, instruments: Mapping[str, Instrument] | None
) -> Fault:
    kind = table.get("kind")
    if kind is None:
        raise InputError(f"{origin}: kind: this key is required; `akooc-hil list` shows the kinds")
    if not isinstance(kind, str) or (kind := kind.lower()) not in KINDS:
        raise InputError(f"{origin}: kind: {_unknown('event or fault', str(kind), list(KINDS))}")
    origin = f"{origin} ({kind})"
    fault = validate(KINDS[kind], table, origin)
    problems = []
    if fault.start_s >= duration_s:
        problems.append(f"start_s: {fault.start_s:g} s is not before the end of the run, at {duration_s:g} s")
    if fault.aimed_at == "site" and fault.target != ALL:
        problems.append("target: this kind takes none")
    elif spec and fault.aimed_at != "site":
        names = spec.names(fault.aimed_at)
        targets = [("target", fault.target), *(("also", name) for name in getattr(fault, "also", ()))]
        problems += [f"{key}: {_unknown(fault.aimed_at, n, names)}" for key, n in targets if n not in (ALL, *names)]
        if not problems and instruments is not None and fault.where in ("pmu", "link", "meter"):
            needs = {"reading": "Modbus measurement", "meter": "meter"}.get(fault.aimed_at, "PMU")
            if not any(map(fault.hits, fault_targets(type(fault), spec, instruments))):
                who = "this plant" if fault.target == ALL else fault.target
                problems.append(f"target: {who} has no {needs}; [meters] says how each is measured")
    if spec and abs(complex(getattr(fault, "p_kw", 0), getattr(fault, "q_kvar", 0))) > 50 * spec.capacity_kva:
        problems.append(f"the change is over 50 times the sources' {spec.capacity_kva:g} kVA; is it in W or var?")
    if problems:
        raise refusal(origin, problems)
    return fault


def _misfits(tables: Tables, end_s: float, event_s: float, ders: Sequence[str]) -> Iterator[str]:
    """Times and names that are well formed, but lie outside this run or this plant."""
    if "event_s" in tables and event_s >= end_s:
        yield f"event_s: {event_s:g} s is not before the end of the run, at {end_s:g} s"
    limits, site = _table(tables, "limits"), _table(tables, "site")
    windows = [
        (f"limits.{key}[{number}]", window.der, window.after_s, 0.0, window.until_s)
        for key, model in (("band", Band), ("bumpless", Bumpless))
        for number, window in _well_formed(limits, key, model)
    ]
    windows += [
        (f"expect[{number}]", expect.der, expect.start_s(event_s, 0.0), expect.within_s or 0.0, expect.until_s)
        for number, expect in _well_formed(tables, "expect", Expect)
    ]
    for key, der, after_s, within_s, until_s in windows:
        if der is not None and der not in ders:
            yield f"{key}.der: {_unknown('der', der, ders)}"
        if until_s is not None and until_s > end_s:
            yield f"{key}.until_s: {until_s:g} s is after the end of the run, at {end_s:g} s"
        elif after_s >= (until_s or end_s) or after_s + within_s > (until_s or end_s) + 1e-9:
            last = "until_s" if until_s else "the end of the run"
            yield f"{key}: it applies from {after_s + within_s:g} s, which is not before {last}, {until_s or end_s:g} s"
    yield from (f"site.der.{n}: {_unknown('der', n, ders)}" for n in _table(site, "der") if n not in (ALL, *ders))


def _well_formed(tables: Tables, key: str, model: type[S]) -> Iterator[tuple[int, S]]:
    for number, table in enumerate(tables[key][:MAX_CHECKS] if _has(tables, key, list) else (), 1):
        with contextlib.suppress(ValidationError):
            yield number, model.model_validate(table)


def _unknown(what: str, name: str, names: Sequence[str]) -> str:
    known = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
    hint = nearest(name, names) or f"; there are: {known or 'none'}"
    what = {"der": "DER", **dict.fromkeys(("reading", "meter"), "DER, diesel set or load")}.get(what, what)
    return f"no {what} is named '{name}'{hint}"
