"""The bench, set up as the recorded site was: what measures each place, and the keys of its site file."""

from pathlib import Path, PurePosixPath

import numpy as np

from akooc._files.builtin import builtin_files
from akooc._files.tables import Tables, merged
from edge.site.events import Mode
from edge.site.laws import is_own, short_name
from hil.devices.meters.settings import INVERTER, PMU, USUAL_METER
from hil.importers.recording.draft import Draft
from hil.importers.recording.signals import refresh_s
from hil.plant.site import site_tables
from hil.scenario.file import Scenario

_OF_A_DER = {"droop", "p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar", "fallback_p_kw", "fallback_q_kvar"}


def measure_as_recorded(draft: Draft, plain: Scenario) -> None:
    """Where the plant file has the same kind of instrument, it knows more of it, and stays."""
    signals, site, spec = draft.signals, draft.signals.site, draft.spec
    places = {name: k for k, name in enumerate(signals.places)}
    meters: Tables = {}
    also = [spec.grids[0].name] if site.tie and spec.grids else []
    for name in spec.names("reading"):
        own, point = plain.instruments.get(name), site.points[places[name]] if name in places else None
        if point is None or point.pmu:
            meters |= {name: {"by": PMU}} if own else {}
            also += [name] if point and name not in spec.names("der") else []
        elif own is None or (own.by == INVERTER) != point.own:
            meters[name] = {"by": INVERTER if point.own else _profile(draft, str(point.meter))}
            if slowest_s := refresh_s(signals.samples[:, places[name]]):
                meters[name]["refresh_s"] = float(np.clip(slowest_s, 0.02, 60))
    changes: Tables = {"meters": {"der": meters}} if meters else {}
    sources = [der.frequency for der in site.ders if der.frequency]
    if giver := next((der.name for der in site.ders if any(each.is_at(der.measurement) for each in sources)), None):
        changes = merged(changes, {"meters": {"frequency": giver}})
    elif sources:
        draft.missed.append("The DERs' shared source of frequency: the bench has one only at a DER.")
    if set(also) != set(plain.pmus.also) - meters.keys() - plain.instruments.keys():
        kept = [name for name in plain.pmus.also if name in plain.instruments and name not in meters]
        changes["pmus"] = {"also": list(dict.fromkeys(also + kept))}
    if site.gensets and (bits := any(genset.running for genset in site.gensets)) != plain.pmus.running_bits:
        changes = merged(changes, {"pmus": {"running_bits": bits}})
    draft.plant = merged(draft.plant, changes)
    for bus in (bus for bus in site.load_buses if bus.name not in spec.names("load")):
        draft.missed.append(f"The load bus {bus.name}: the plant has no load of that name.")


def _profile(draft: Draft, meter: str) -> str:
    """A recording has its path on the site's machine."""
    path = next((each.profile for each in draft.signals.site.modbus_meters if each.name == meter), USUAL_METER)
    if (name := PurePosixPath(path).stem) in builtin_files("meters"):
        return name
    if Path(path).is_file():
        return path
    draft.missed.append(f"The profile of meter {meter}: {path} is not here, so {USUAL_METER} stands in.")
    return USUAL_METER


def site_keys(draft: Draft) -> Tables:
    """The scenario's `[site]`. The site file's fallback setpoints are also what the plant's inverters begin on."""
    signals, site, spec = draft.signals, draft.signals.site, draft.spec
    control = site.control.model_dump(include={"law", "period_s", "options", "regulate"})
    if is_own(law := short_name(signals.law)):
        draft.missed.append(
            f"The law {law} and its options: a recording may not choose what code runs, so {site.control.law} stands "
            f"in. If you trust it, run with --controller {law} where its module is."
        )
    if not np.isin(signals.cycles["mode"], (Mode.WAITING, Mode.SHADOW)).all():
        control["mode"] = site.usual_mode
    elif site.usual_mode == "shadow":
        draft.notes.append("It was in shadow mode. The run takes control, unless you --set site.control.mode=shadow.")
    whole = site.model_dump(mode="json", exclude_defaults=True, exclude={"orders": {"directory"}})
    tables = {"control": control} | {key: whole[key] for key in ("safety", "steering", "orders") if whole.get(key)}
    if site.tie and spec.grids:
        tables["tie"] = site.tie.model_dump(exclude={"name", "voltage_v", "beside", "near", "far", "breaker"})
    elif not site.permissive:
        tables["permissive"] = False

    by_angle = any(der.droop.angle_rad for der in spec.ders)
    for der in site.ders:
        plants = draft.inverter(der.name)
        if der.rating_kva != plants.rating_kva:
            draft.missed.append(f"The site file's keys for {der.name}: the plant file gives it another rating.")
            continue
        tables.setdefault("der", {})[der.name] = der.model_dump(include=_OF_A_DER, exclude_none=True)
        if plants.p_kw is None and not by_angle:
            draft.change(plants, p_kw=der.fallback_p_kw)
        if plants.q_kvar is None and plants.start_voltage_pu is None:
            draft.change(plants, q_kvar=der.fallback_q_kvar)

    listed = {genset.name: genset for genset in site.gensets}
    for diesel, table in zip(spec.diesels, site_tables(spec).get("genset", ()), strict=True):
        if genset := listed.pop(diesel.name, None):
            if genset.meter and genset.min_load_pct != diesel.min_load_pct:
                draft.change(diesel, min_load_pct=genset.min_load_pct)
            ours = {"max_load_pct": 100.0} | table
            keys = ("rating_kva", "governor", "regulator", "max_load_pct")
            if other := [key for key in keys if getattr(genset, key) != ours[key]]:
                draft.missed.append(f"The site file's {', '.join(other)} for {diesel.name}: the plant file's differs.")
    draft.missed += [f"The genset {name}: the plant has no diesel set of that name." for name in listed]
    return tables
