"""The site file that matches a scenario's plant and devices."""

from collections.abc import Mapping
from typing import Any

import tomli_w

from akooc._files.errors import InputError
from akooc._files.tables import Tables, merged
from edge.laws.registry import make_law
from edge.site.file import Site, site_from
from edge.site.laws import LAWS, found_in
from hil.devices.inverters.bank import InverterBank
from hil.devices.meters.bank import MeterBank
from hil.devices.pmus.bank import PmuBank
from hil.faults.base import ALL
from hil.plant.site import site_tables
from hil.scenario.equipment import anchored
from hil.scenario.file import Scenario
from hil.scenario.gains import tuned_options
from hil.scenario.orders import books_after

DEFAULT_LAW = "akooc"
SITE_HEADER = "# Written by akooc-hil to match the devices of one run. Another run may replace it.\n\n"
_DROOP_GAINS = ("frequency_pct", "hz_per_kw", "angle_rad", "voltage_pct", "v_per_kvar")

Banks = tuple[PmuBank, InverterBank, MeterBank]


def own_law(scenario: Scenario) -> str | None:
    """The law that the scenario's `[site.control]` names, if it names one."""
    control = scenario.site.get("control")
    return found_in(scenario.folder, str(control["law"])) if isinstance(control, dict) and "law" in control else None


def matching_tables(scenario: Scenario, banks: Banks, law: str, options: Mapping[str, Any]) -> Tables:
    """What the plant and the banks imply, under the scenario's `[site]`, under the caller's law and options."""
    tables, contacts = _served_tables(scenario, banks), banks[2].contacts()
    ders = tables.pop("der")
    control = {
        "mode": "control",
        "start_after_s": scenario.control_start_s,
        "options": tuned_options(scenario.spec.name, law),
    }
    tables = merged(tables, {"control": control})

    own = dict(scenario.site)
    by_der = own.pop("der", {})
    if isinstance(listed := own.get("meter"), list) and all(isinstance(each, dict) for each in listed):
        served = {meter["name"]: meter for meter in tables.get("meter", ())}  # with addresses that no file can know
        own["meter"] = [merged(served.get(str(each.get("name")), {}), each) for each in listed]
    if isinstance(own.get("permissive"), dict) and own["permissive"].keys() & {"digital", "modbus"}:
        del tables["permissive"]
    if own_law(scenario) not in (None, law):
        own["control"] = {key: value for key, value in own["control"].items() if key != "options"}
    tables = merged(merged(tables, own), {"control": {"law": law, "options": dict(options)}})
    tables = _on_contacts(tables, contacts) if contacts else tables
    for der in ders:
        der["droop"] = scaled_droop(der["droop"], scenario.site_droop_factor)
    tables["der"] = [_overridden(_overridden(der, by_der.get(ALL, {})), by_der.get(der["name"], {})) for der in ders]
    return tables


def _served_tables(scenario: Scenario, banks: Banks) -> Tables:
    """The plant's, with the address and the channels of each device."""
    (pmus, inverters, meters), tables = banks, site_tables(scenario.spec)
    of_inverters, measured = inverters.site_tables(), pmus.measurements()
    tables |= {key: rows for key, rows in (("pmu", pmus.site_tables()), ("meter", meters.site_tables())) if rows}
    tables["permissive"] = of_inverters.get("permissive", {"digital": {"channel": "ISLANDED"}})
    measured |= {name: {"meter": name} for name in meters.addresses}
    voltage = {name: {key: each[key] for key in each if key != "current"} for name, each in measured.items()}
    gensets = {table["name"]: table for table in tables.get("genset", ())}
    for name, kind, voltage_v, _, terminal in meters.places:
        table = {"name": name, "voltage_v": voltage_v}
        if kind == "der":
            der = tables["der"][terminal]
            der |= of_inverters["der"][terminal]
            if name in measured:
                der["measurement"] = measured[name]
            else:
                der["inverter"]["refresh_s"] = scenario.instruments[name].refresh_s
            if name in scenario.instruments and (source := scenario.meters.frequency) not in (None, name):
                if source not in measured:
                    why = f"{source} has no PMU or meter, and an inverter's readings serve only it"
                    raise InputError(f"{scenario.path}: meters.frequency: {why}")
                der["frequency"] = voltage[source]
        elif kind == "diesel":
            least = next(diesel.min_load_pct for diesel in scenario.spec.diesels if diesel.name == name)
            gensets[name] |= table | {"min_load_pct": least, "measurement": measured[name]}
        elif kind == "load":
            tables.setdefault("load_bus", []).append(table | {"measurement": voltage[name]})
        else:
            tables.setdefault("tie", table)[kind] = voltage[name]
    for name in gensets.keys() - meters.with_state if scenario.pmus.running_bits else ():
        gensets[name]["running"] = {"digital": {"channel": name}}
    return tables


def checked_site(scenario: Scenario, tables: Tables) -> Site:
    try:
        site = site_from(tables, scenario.path)
    except InputError as error:
        raise InputError(str(error).replace(f"{scenario.path}: ", f"{scenario.path}: site.")) from None
    try:
        make_law(site.control.law, site.fleet(), site.control.options)
    except InputError as error:
        if site.control.law in LAWS:
            raise InputError("\n".join(f"{scenario.path}: site.{line}" for line in str(error).splitlines())) from None
        if site.control.law == own_law(scenario):
            raise InputError(f"{scenario.path}: site.control.law: {error}") from None
        raise
    books_after(scenario.orders, site, scenario.path)
    return site


def site_text(scenario: Scenario, tables: Tables) -> str:
    """A site file that works from any folder."""
    return SITE_HEADER + tomli_w.dumps(anchored(tables, scenario.path))


def scaled_droop(droop: Tables, factor: float) -> Tables:
    if factor == 1:
        return droop
    return {**droop, **{key: factor * droop[key] for key in _DROOP_GAINS if droop.get(key)}, "unusual": True}


def _on_contacts(value: Any, contacts: Mapping[str, Tables]) -> Any:
    """With each signal that names a PMU's digital channel read from its Modbus contact instead."""
    if isinstance(value, list):
        return [_on_contacts(each, contacts) for each in value]
    if not isinstance(value, dict):
        return value
    if isinstance(bit := value.get("digital"), dict) and (contact := contacts.get(str(bit.get("channel")))):
        return {key: each for key, each in value.items() if key != "digital"} | {"modbus": contact}
    return {key: _on_contacts(each, contacts) for key, each in value.items()}


def _overridden(der: Tables, own: Tables) -> Tables:
    # A droop may be stated in other units than the plant's, so it replaces the generated one whole.
    return merged({key: value for key, value in der.items() if key != "droop" or key not in own}, own)
