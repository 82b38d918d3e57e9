"""What is validated: a plant as its file describes it, under a controller that has the site file's claims."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from akooc._files.builtin import builtin_files
from akooc._files.errors import InputError, refuse
from akooc._files.hints import nearest
from akooc._files.tables import Tables, merged
from akooc._files.toml import read_toml
from edge.laws.registry import make_law
from edge.site.file import Der, Site, load_site
from edge.site.meters import Measurement
from edge.site.signals import Signal
from firmware_bridge.modbus.profile import load_profile
from hil.devices.inverters.settings import InverterModel
from hil.devices.pmus.station import ISLANDED
from hil.plant.spec import PlantSpec, load_plant
from hil.run.rig import Rig
from hil.run.runner import prepare
from hil.scenario.file import Scenario, scenario_from, vary
from hil.scenario.gains import tuned_options
from hil.tuning.search import TUNABLE
from hil.validate.meters import Meters
from hil.validate.wiring import Metering, der_with, has_own_link, modbus_link, names_channel, profile_name, stated_keys

_OF_THE_BOARD = {"format", "pmus", "modbus_meters", "recorder", "status", "process", "scada"}  # no cycle sees these
_Bit = tuple[str, Signal, str]  # a status bit in words, its signal, and the bench's channel for it


@dataclass(frozen=True, slots=True)
class Subject:
    base: Scenario  # what every test shares: the plant, its devices, and the site file with the bench's addresses
    site: Site  # as it will be deployed, with its DERs in the plant's order
    measured: Mapping[str, Measurement]  # the site's measurements, by the element of the plant that each is at
    contacts: bool  # status bits come from the bench's I/O module
    assumed: tuple[str, ...]  # what the plant file does not say, and the bench has taken on trust
    stand_ins: tuple[str, ...]  # where the bench cannot be wired as the site is

    @property
    def spec(self) -> PlantSpec:
        return self.base.spec


def read_subject(plant_path: Path, site_path: Path | None, law: str | None = None) -> Subject:
    """Without a site file, it is the one that `akooc-hil site` writes. `law` takes the place of its own."""
    spec = load_plant(plant_path)
    if not any(der.running for der in spec.ders):
        raise InputError(f"{spec.origin}: every inverter has running = false, so there is no control to validate")
    tables: Tables = {"format": 1, "plant": str(plant_path.resolve()), "duration_s": 1}
    if any(grid.closed for grid in spec.grids):
        tables["plant_set"] = {"grid.1.closed": False}  # the controller's work begins when the site islands
    plain, path, notes = scenario_from(tables, plant_path), site_path or plant_path, list[str]()
    site = _matched(load_site(site_path), spec, site_path) if site_path else prepare(plain, None, None, 0)[2]
    measured = _measured(site, places := _places(site, spec, path))
    metering, meters = Metering(site, measured), Meters(site, measured)
    bits = _bits(site, meters)
    if site_path:
        tables["inverters"] = {"der": {der.name: _device(der, plain, notes) for der in site.ders}}
        known = {*spec.names("der"), *(f"{grid.name} far" for grid in spec.grids)}
        others = [name for name, ours in measured.items() if ours.pmu and name not in known]
        tables["pmus"] = metering.pmu_tables(plain.pmus) | {"also": others}
        tables["meters"] = meters.meter_tables(plain, notes)
        tables = merged(tables, _frequency_points(site, measured, meters, plain, notes))
        notes += [*metering.shared_voltages(), *_unknown_senses(bits)]
    tables = merged(tables, _tripping(site, plain, notes))
    if holder := _permissive_holder(site, scenario_from(tables, plant_path)):
        tables = merged(tables, {"inverters": {"permissive": holder}})
        bits = [bit for bit in bits if bit[1] is not site.permissive]
    bench = scenario_from(tables, plant_path)
    served = Rig(bench, 0).pmus.measurements()
    claims = _claims(site, places, measured, metering, meters, served)
    claims |= {"meter": meters.claims(bench)} if meters.at else {}
    if law and law != site.control.law:  # the site's options go with its own
        claims["control"] |= {"law": law, "options": {}}
    elif tuned_options(spec.name, site.control.law):  # the bench's gains for a plant of this name
        claims["control"]["options"] = dict(TUNABLE[site.control.law]()) | site.control.options
    if holder:  # the bench gives the address
        del claims["permissive"]
    tables |= {"control_start_s": site.control.start_after_s, "site": claims}
    stand_ins = (*_stand_ins(site, bits, metering, bool(served)), *meters.left_out())
    return Subject(scenario_from(tables, path), site, measured, bool(bits and not served), tuple(notes), stand_ins)


def frequency_place(der: Der, measured: Mapping[str, Measurement]) -> str:
    """Where the bench measures the frequency that this DER runs on."""
    if (source := der.frequency) is None:
        return der.name
    return next((name for name, ours in measured.items() if source.is_at(ours)), source.name)


def _matched(site: Site, spec: PlantSpec, path: Path) -> Site:
    ours, theirs = {der.name: der for der in site.ders}, spec.names("der")
    problems = [
        f"der[{name}]: {spec.origin} has no [[inverter]] of this name"
        + (nearest(name, theirs) or f"; it has {', '.join(theirs[:12])}")
        for name in ours
        if name not in theirs
    ]
    problems = problems or [f"der: none is named '{n}', an inverter of {spec.origin}" for n in theirs if n not in ours]
    problems += [
        f"breaker[{each.name}]: {spec.origin} has no [[breaker]] of this name{nearest(each.name, spec.breakers)}"
        for each in site.breakers
        if each.name not in spec.breakers
    ]
    try:
        make_law(site.control.law, site.fleet(), site.control.options)
    except InputError as error:
        problems.append(str(error))
    refuse(path, problems)
    return site.model_copy(update={"ders": tuple(ours[name] for name in theirs)})


def _claims(
    site: Site,
    places: Mapping[str, str],
    measured: Mapping[str, Measurement],
    metering: Metering,
    meters: Meters,
    served: Mapping[str, Tables],
) -> Tables:
    """A scenario's `[site]`. It states every key, so that nothing of the plant's truth leaks in beneath it."""

    def on_bench(name: str, ours: Measurement) -> Tables:
        return metering.on_bench(name, ours, served) if ours.pmu else meters.on_bench(ours)

    tables = site.model_dump(mode="json", by_alias=True, exclude_none=True, exclude={"ders", *_OF_THE_BOARD})
    tables["control"] |= {"mode": "control", "all_sources_listed": True}
    tables["permissive"] = metering.bit(site.permissive, ISLANDED, served) if site.permissive else False
    tables["breaker"] = [
        {"name": each.name, "zones": list(each.zones), **metering.bit(each, each.name, served)}
        for each in site.breakers
    ]
    for table, genset in zip(tables["genset"], site.gensets, strict=True):
        if meters.shows_running(genset):  # its profile gives the bit again
            del table["running"]
        elif genset.running:
            table["running"] = metering.bit(genset.running, genset.name, served)
    for table in (*tables["genset"], *tables["load_bus"]):
        if "measurement" in table:
            place = places[table["name"]]
            table["measurement"] = on_bench(place, measured[place])
    if site.tie and not site.tie.breaker:
        grid = places[site.tie.name]
        tables["tie"] |= {"near": on_bench(grid, site.tie.near), "far": on_bench(f"{grid} far", site.tie.far)}
    else:
        tables.pop("tie", None)
    tables["der"] = {der.name: _der_claims(der, on_bench(der.name, der.measurement)) for der in site.ders}
    for der in site.ders:
        if der.frequency:
            place = frequency_place(der, measured)
            source = tables["der"][der.name]["frequency"] = on_bench(place, der.frequency)
            if place == der.frequency.name:  # it stands beside a DER, whatever its voltage on site
                source.pop("voltage_v", None)
    return tables


def _places(site: Site, spec: PlantSpec, path: Path) -> dict[str, str]:
    """The element of the plant at which each genset, load bus and tie is measured."""
    loads = {load.bus: load.name for load in spec.loads} | {load.name: load.name for load in spec.loads}
    grids = {site.tie.name: spec.grids[0].name} if site.tie and spec.grids else {}
    found = {}
    for key, places, known, what in (
        ("genset", site.gensets, {name: name for name in spec.names("diesel")}, "[[diesel]] of this name"),
        ("load_bus", site.load_buses, loads, "[[load]] of this name, or at a bus of this name"),
        ("tie", [site.tie] if site.tie and not site.tie.breaker else [], grids, "[[grid]]"),
    ):
        for name in (place.name for place in places):
            if name not in known:
                raise InputError(f"{path}: {key}[{name}]: {spec.origin} has no {what}{nearest(name, known)}")
            found[name] = known[name]
    return found


def _measured(site: Site, places: Mapping[str, str]) -> dict[str, Measurement]:
    """The site's measurements, by the name of the bench's station."""
    found = {der.name: der.measurement for der in site.ders}
    found |= {genset.name: genset.measurement for genset in site.gensets if genset.measurement}
    found |= {places[bus.name]: bus.measurement for bus in site.load_buses}
    if site.tie and not site.tie.breaker:
        found |= {places[site.tie.name]: site.tie.near, f"{places[site.tie.name]} far": site.tie.far}
    for der in site.ders:
        if der.frequency:
            found.setdefault(frequency_place(der, found), der.frequency)
    return found


def _frequency_points(
    site: Site, measured: Mapping[str, Measurement], meters: Meters, plain: Scenario, notes: list[str]
) -> Tables:
    """The bench measures only at elements. So an instrument that gives nothing but frequency gets a load of 0 kW."""
    loads, tables = {}, dict[str, Tables]()
    for der, true in zip(site.ders, plain.spec.ders, strict=True):
        if (source := der.frequency) and (name := source.name) in measured and name not in loads:
            loads[name] = {"name": name, "bus": true.bus, "p_kw": 0, "q_kvar": 0}
            right = {"voltage_ratio": 1 / meters.at.get(name, source).voltage_ratio}
            table = {"pmus": {"der": {name: {"wiring": right}}}} if source.pmu else {"meters": {"der": {name: right}}}
            tables = merged(tables, table)
            notes.append(f"{name} is taken to be at the bus of {der.name}, and to have the right ratio.")
    if loads:
        tables["plant_set"] = {"load": [*read_toml(plain.plant_path).get("load", ()), *loads.values()]}
    return tables


def _tripping(site: Site, plain: Scenario, notes: list[str]) -> Tables:
    """An inverter that latches a fault on silence is taken to disconnect too, unless the plant file says otherwise."""
    names = [
        der.name
        for der in site.ders
        if load_profile(der.inverter.profile).silence == "trip"
        and "on_timeout" not in stated_keys(plain.inverters, der.name)
    ]
    if not names or plain.simulator_name:  # another simulator's inverters can only latch
        return {}
    notes += [f"The plant file gives no on_timeout for {name}, so it is taken to disconnect." for name in names]
    return {"inverters": {"der": {name: {"on_timeout": "trip"} for name in names}}}


def _der_claims(der: Der, measurement: Tables) -> Tables:
    tables = der.model_dump(mode="json", exclude_none=True, exclude={"name", "measurement", "frequency", "inverter"})
    limits = ("p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar")
    # False removes the emulator's true refresh time, where the site file states none.
    inverter = {"refresh_s": False} | der.inverter.model_dump(exclude={"url", "unit"}, exclude_none=True)
    return merged(
        tables | dict(zip(limits, der.p_range_kw + der.q_range_kvar, strict=True)),
        {"measurement": measurement, "inverter": inverter | {"profile": profile_name(der.inverter.profile)}},
    )


def _permissive_holder(site: Site, scenario: Scenario) -> str | None:
    """The DER that the permissive is read from, if its emulated inverter can give it as one bit."""
    if not (site.permissive and (name := der_with(site.permissive, site))):
        return None
    try:
        Rig(vary(scenario, {"inverters.permissive": name}), 0).inverters.site_tables()
    except InputError:
        return None
    return name


def _bits(site: Site, meters: Meters) -> list[_Bit]:
    """Without those that a genset's own controller gives, since the bench has that controller."""
    bits = [("the permissive", site.permissive, ISLANDED)] if site.permissive else []
    bits += [(f"the breaker {breaker.name}", breaker, breaker.name) for breaker in site.breakers]
    gensets = [genset for genset in site.gensets if not meters.shows_running(genset)]
    return bits + [(f"the genset {each.name}", each.running, each.name) for each in gensets if each.running]


def _unknown_senses(bits: list[_Bit]) -> Iterator[str]:
    for what, signal, channel in bits:
        if not names_channel(signal, channel):
            yield f"The bit of {what} is taken to have the right sense. Check it on site, with akooc check."


def _stand_ins(site: Site, bits: list[_Bit], metering: Metering, has_pmus: bool) -> Iterator[str]:
    stand_in = "the PMUs" if has_pmus else "an I/O module with a link of its own"
    for what, signal, _ in bits:
        if not (metering.carrier(signal) if has_pmus else has_own_link(signal, site)):
            yield (
                f"Not tested as it is wired: the bit of {what} was read from {stand_in}, so the delay and loss of "
                "the device that really gives it are untested."
            )
    if site.tie and site.tie.breaker:
        yield f"Not tested: the tie {site.tie.name} is left out, since the bench meters only a grid's."


def _device(der: Der, plain: Scenario, notes: list[str]) -> Tables:
    """What an emulated inverter takes from the site file, where the plant file is silent: its link and its map."""
    stated = stated_keys(plain.inverters, der.name)
    device = modbus_link(der.inverter.url, plain.inverters.of(der.name).transport)
    if "profile" in stated:
        return device
    name, usual = profile_name(der.inverter.profile), load_profile(InverterModel().profile)
    if name in builtin_files("profiles"):
        return device | {"profile": name}
    profile = load_profile(name)
    assert usual.setpoint
    addresses = [axis.address for axis in points.axes] if (points := profile.setpoint) else []
    if addresses == [axis.address for axis in usual.setpoint.axes] and profile.silence == usual.silence:
        return device
    # A device that was built from the profile under test would share its wrong sign.
    signs = [-1 if axis.invert else 1 for axis in points.axes] if points else [1, 1]
    notes.append(
        f"The plant file names no profile for {der.name}, so its registers and their scales are taken from "
        f"{Path(name).name}, and generation is taken to count as positive."
    )
    scales = {key: sign for key, sign in zip(("p_scale", "q_scale"), signs, strict=True) if key not in stated}
    return device | {"profile": name} | scales
