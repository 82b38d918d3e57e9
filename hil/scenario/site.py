"""The site file that matches a scenario's plant and devices."""

from collections.abc import Mapping, Sequence
from typing import Any

import tomli_w

from akooc._files.builtin import builtin_files
from akooc._files.errors import InputError
from akooc._files.tables import Tables, merged
from edge.laws.registry import make_law
from edge.site.file import Site, site_from
from edge.site.laws import LAWS, found_in
from hil.devices.bank import Described
from hil.faults.base import ALL
from hil.plant.site import site_tables
from hil.scenario.file import Scenario
from hil.scenario.gains import tuned_options
from hil.scenario.orders import books_after

DEFAULT_LAW = "akooc"
SITE_HEADER = "# Written by akooc-hil to match the devices of one run. Another run may replace it.\n\n"
_DROOP_GAINS = ("frequency_pct", "hz_per_kw", "angle_rad", "voltage_pct", "v_per_kvar")


def own_law(scenario: Scenario) -> str | None:
    """The law that the scenario's `[site.control]` names, if it names one."""
    control = scenario.site.get("control")
    return found_in(scenario.folder, str(control["law"])) if isinstance(control, dict) and "law" in control else None


def matching_tables(scenario: Scenario, banks: Sequence[Described], law: str, options: Mapping[str, Any]) -> Tables:
    """What the plant and the banks imply, under the scenario's `[site]`, under the caller's law and options."""
    tables = site_tables(scenario.spec)
    ders = tables.pop("der")
    for bank in banks:
        part = dict(bank.site_tables())
        ders = [merged(der, more) for der, more in zip(ders, part.pop("der"), strict=True)]
        if by_name := {table["name"]: table for table in part.pop("genset", ())}:
            tables["genset"] = [merged(genset, by_name.get(genset["name"], {})) for genset in tables["genset"]]
        if "load_bus" in part:
            part["load_bus"] = [*tables.get("load_bus", ()), *part["load_bus"]]
        tables = merged(tables, part)
    contacts = tables.pop("contacts", {})
    tables.setdefault("permissive", {"digital": {"channel": "ISLANDED"}})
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
    ders, site = [], checked_site(scenario, tables)
    for der, checked in zip(tables["der"], site.ders, strict=True):
        builtin = der["inverter"].get("profile", "akooc") in builtin_files("profiles")
        ders.append(der if builtin else merged(der, {"inverter": {"profile": checked.inverter.profile}}))
    meters = [
        meter if meter["profile"] in builtin_files("meters") else meter | {"profile": found.profile}
        for meter, found in zip(tables.get("meter", ()), site.modbus_meters, strict=True)
    ]
    return SITE_HEADER + tomli_w.dumps({**tables, "der": ders} | ({"meter": meters} if meters else {}))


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
