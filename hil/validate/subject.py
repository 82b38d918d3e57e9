"""What is validated: a plant as its file describes it, under a controller that has the site file's claims."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from akooc._files.builtin import builtin_files
from akooc._files.errors import InputError
from akooc._files.hints import nearest
from akooc._files.tables import Tables, merged
from edge.laws.registry import make_law
from edge.site.file import Der, Site, load_site
from edge.site.meters import Measurement
from edge.site.signals import Signal
from firmware_bridge.modbus.profile import load_profile
from hil.devices.inverters.settings import InverterModel
from hil.devices.pmus.bank import PmuBank
from hil.devices.pmus.station import ISLANDED
from hil.plant.spec import PlantSpec, load_plant
from hil.run.rig import Rig
from hil.run.runner import prepare
from hil.scenario.file import Scenario, scenario_from, vary
from hil.scenario.gains import tuned_options
from hil.tuning.search import TUNABLE
from hil.validate.wiring import Metering, der_with, inverter_link, names_channel

_OF_THE_BOARD = {
    "format",
    "pmus",
    "modbus_meters",
    "recorder",
    "status",
    "process",
    "scada",
}  # addresses, and what no cycle sees


@dataclass(frozen=True, slots=True)
class Subject:
    base: Scenario  # what every test shares: the plant, its devices, and the site file with the bench's addresses
    site: Site  # as it will be deployed, with its DERs in the plant's order
    assumed: tuple[str, ...]  # what the plant file does not say, and the bench has taken on trust
    stand_ins: tuple[str, ...]  # where the bench cannot be wired as the site is

    @property
    def spec(self) -> PlantSpec:
        return self.base.spec


def read_subject(plant_path: Path, site_path: Path | None) -> Subject:
    """Without a site file, it is the one that `akooc-hil site` writes."""
    spec = load_plant(plant_path)
    if not any(der.running for der in spec.ders):
        raise InputError(f"{spec.origin}: every inverter has running = false, so there is no control to validate")
    tables: Tables = {"format": 1, "plant": str(plant_path.resolve()), "duration_s": 1}
    if any(grid.closed for grid in spec.grids):
        tables["plant_set"] = {"grid.1.closed": False}  # the controller's work begins when the site islands
    plain = scenario_from(tables, plant_path)
    site = _matched(load_site(site_path), spec, site_path) if site_path else prepare(plain, None, None, 0)[2]
    if plain.instruments or not all(point.pmu for point in site.points) or any(der.frequency for der in site.ders):
        raise InputError(f"{site_path or plant_path}: only a site that is measured by PMUs alone can be validated")
    measured, notes = _measured(site, spec, site_path or plant_path), list[str]()
    metering = Metering(site, measured)
    if site_path:
        tables["inverters"] = {"der": {der.name: _device(der, plain, notes) for der in site.ders}}
        others = [each.name for each in (*spec.diesels, *spec.loads, *spec.grids) if each.name in measured]
        tables["pmus"] = metering.pmu_tables(plain.pmus) | {"also": others}
        notes += [*metering.shared_voltages(), *_unknown_senses(site)]
    if holder := _permissive_holder(site, scenario_from(tables, plant_path)):
        tables = merged(tables, {"inverters": {"permissive": holder}})
    bench = Rig(scenario_from(tables, plant_path), 0).pmus
    claims = _claims(site, spec, metering, bench, site_path or plant_path)
    if holder:  # the bench gives the address
        del claims["permissive"]
    tables |= {"control_start_s": site.control.start_after_s, "site": claims}
    stand_ins = tuple(_stand_ins(site, metering, holder))
    return Subject(scenario_from(tables, site_path or plant_path), site, tuple(notes), stand_ins)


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
        problems += str(error).splitlines()
    if problems:
        raise InputError("\n".join(f"{path}: {problem}" for problem in problems))
    return site.model_copy(update={"ders": tuple(ours[name] for name in theirs)})


def _claims(site: Site, spec: PlantSpec, metering: Metering, bench: PmuBank, path: Path) -> Tables:
    """A scenario's `[site]`. It states every key, so that nothing of the plant's truth leaks in beneath it."""
    served, places = bench.measurements(), _places(site, spec, path)
    tables = site.model_dump(mode="json", by_alias=True, exclude_none=True, exclude={"ders", *_OF_THE_BOARD})
    tables["control"] |= {"mode": "control", "all_sources_listed": True}
    if tuned_options(spec.name, site.control.law):  # the bench's gains for a plant of this name
        tables["control"]["options"] = dict(TUNABLE[site.control.law]()) | site.control.options
    tables["permissive"] = metering.bit(site.permissive, ISLANDED, served) if site.permissive else False
    tables["breaker"] = [
        {"name": each.name, "zones": list(each.zones), **metering.bit(each, each.name, served)}
        for each in site.breakers
    ]
    for table, genset in zip(tables["genset"], site.gensets, strict=True):
        if genset.running:
            table["running"] = metering.bit(genset.running, genset.name, served)
    for table in (*tables["genset"], *tables["load_bus"]):
        if "measurement" in table:
            table["measurement"] = metering.on_bench(places[table["name"]], served)
    if site.tie and not site.tie.breaker:
        grid = places[site.tie.name]
        tables["tie"] |= {"near": metering.on_bench(grid, served), "far": metering.on_bench(f"{grid} far", served)}
    else:
        tables.pop("tie", None)
    return tables | {"der": {der.name: _der_claims(der, metering.on_bench(der.name, served)) for der in site.ders}}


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
        for place in places:
            if place.name not in known:
                raise InputError(
                    f"{path}: {key}[{place.name}]: {spec.origin} has no {what}{nearest(place.name, known)}"
                )
            found[place.name] = known[place.name]
    return found


def _measured(site: Site, spec: PlantSpec, path: Path) -> dict[str, Measurement]:
    """The site's measurements, by the name of the bench's station."""
    places = _places(site, spec, path)
    found = {der.name: der.measurement for der in site.ders}
    found |= {genset.name: genset.measurement for genset in site.gensets if genset.measurement}
    found |= {places[bus.name]: bus.measurement for bus in site.load_buses}
    if site.tie and not site.tie.breaker:
        found |= {places[site.tie.name]: site.tie.near, f"{places[site.tie.name]} far": site.tie.far}
    return found


def _der_claims(der: Der, measurement: Tables) -> Tables:
    tables = der.model_dump(mode="json", exclude_none=True, exclude={"name", "measurement", "inverter"})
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


def _signals(site: Site) -> list[tuple[str, Signal, str]]:
    """Each status bit in words, with the bench's channel for it."""
    signals = [("the permissive", site.permissive, ISLANDED)] if site.permissive else []
    signals += [(f"the breaker {breaker.name}", breaker, breaker.name) for breaker in site.breakers]
    return signals + [(f"the genset {each.name}", each.running, each.name) for each in site.gensets if each.running]


def _unknown_senses(site: Site) -> Iterator[str]:
    for what, signal, channel in _signals(site):
        if not names_channel(signal, channel):
            yield f"The bit of {what} is taken to have the right sense. Check it on site, with akooc check."


def _stand_ins(site: Site, metering: Metering, permissive_holder: str | None) -> Iterator[str]:
    for what, signal, _ in _signals(site):
        if not (metering.carrier(signal) or (signal is site.permissive and permissive_holder)):
            yield (
                f"Not tested as it is wired: the bit of {what} comes from a device that the bench does not have. "
                "It was read from the PMUs, so that device's delay and loss are untested."
            )
    if site.tie and site.tie.breaker:
        yield f"Not tested: the tie {site.tie.name} is left out, since the bench meters only a grid's."


def profile_name(path: str) -> str:
    return next((name for name, file in builtin_files("profiles").items() if file.resolve() == Path(path)), path)


def _device(der: Der, plain: Scenario, notes: list[str]) -> Tables:
    """What an emulated inverter takes from the site file, where the plant file is silent: its link and its map."""
    stated = plain.inverters.model_fields_set | plain.inverters.der.get(der.name, InverterModel()).model_fields_set
    device = inverter_link(der, plain.inverters.of(der.name))
    if "profile" in stated:
        return device
    name, usual = profile_name(der.inverter.profile), load_profile(InverterModel().profile)
    if name in builtin_files("profiles"):
        return device | {"profile": name}
    points = load_profile(name).setpoint
    assert usual.setpoint
    if points and [axis.address for axis in points.axes] == [axis.address for axis in usual.setpoint.axes]:
        return device
    # A device that was built from the profile under test would share its wrong sign.
    signs = [-1 if axis.invert else 1 for axis in points.axes] if points else [1, 1]
    notes.append(
        f"The plant file names no profile for {der.name}, so its registers and their scales are taken from "
        f"{Path(name).name}, and generation is taken to count as positive."
    )
    scales = {key: sign for key, sign in zip(("p_scale", "q_scale"), signs, strict=True) if key not in stated}
    return device | {"profile": name} | scales
