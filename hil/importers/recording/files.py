"""The plant, the load profile and the scenario that a recording leads to."""

import math
from pathlib import Path

import tomli_w

from akooc._files.errors import InputError
from akooc._files.tables import Tables
from akooc._files.text import one_line
from hil.faults import KINDS
from hil.importers.recording import controller, inverters, switching
from hil.importers.recording.draft import Draft
from hil.importers.recording.events import expectations
from hil.importers.recording.following import fit_following
from hil.importers.recording.instruments import Instrument, believed
from hil.importers.recording.load import LOAD, load_profile
from hil.importers.recording.settings import measure_as_recorded, site_keys
from hil.importers.recording.signals import Signals
from hil.plant.spec import portable_tables
from hil.scenario.equipment import anchored
from hil.scenario.file import MAX_FAULTS, scenario_from
from hil.scenario.limits import MAX_CHECKS
from hil.scenario.orders import MAX_ORDERS
from hil.verdict.harm.margins import LASTING_S

PLANT, SCENARIO = "plant.toml", "scenario.toml"
FILES = (PLANT, LOAD, SCENARIO)
HEADER = "# Written by akooc-hil import-recording.\n"


def imported(signals: Signals, plant_path: Path) -> Draft:
    plain = scenario_from({"format": 1, "plant": str(plant_path.resolve()), "duration_s": 1}, plant_path)
    spec, site = plain.spec, signals.site
    names = [der.name for der in site.ders]
    if set(names) != set(spec.names("der")) or site.nominal_hz != spec.nominal_hz:
        raise InputError(
            f"{plant_path}: it has {', '.join(spec.names('der'))} at {spec.nominal_hz} Hz, "
            f"but the recording has {', '.join(names)} at {site.nominal_hz} Hz"
        )
    draft = Draft(signals, spec, anchored(portable_tables(plant_path), plant_path))
    measure_as_recorded(draft, plain)
    site_table = site_keys(draft)
    for k, pmu in enumerate(map(plain.pmus.device, signals.places)):
        Instrument(draft, k).find_faults(shares_stream=bool(pmu.concentrator or pmu.stream))
    seen = believed(draft)
    parts = switching.network(draft, seen)
    sources = {name: switching.inverter_kw(draft, k, seen, parts) for k, name in enumerate(names)}
    sources |= {diesel.name: switching.diesel_kw(draft, diesel, seen, parts) for diesel in spec.diesels}
    draft.files[LOAD] = load_profile(draft, sources, parts)
    for k, name in enumerate(names):
        inverters.link_faults(draft, k)
        inverters.ignored_setpoints(draft, k, seen)
        inverters.battery_faults(draft, k)
        pmu = plain.pmus.device(name)
        fit_following(draft, k, pmu.window(site.nominal_hz) / 2 + pmu.latency_s, running=sources[name][1])
    controller.process_faults(draft)

    scenario = _scenario(draft) | {"site": site_table}
    missed = "".join(f"# Not carried over: {one_line(line)}\n" for line in draft.missed)
    draft.files[PLANT] = HEADER + tomli_w.dumps({"name": spec.name, **draft.plant})
    draft.files[SCENARIO] = HEADER + missed + tomli_w.dumps(scenario)
    return draft


def _scenario(draft: Draft) -> Tables:
    signals, site = draft.signals, draft.signals.site
    duration_s = math.ceil(100 * signals.time_s[-1] + 1) / 100
    draft.faults = sorted((f for f in draft.faults if _is_playable(f, draft)), key=lambda fault: fault["start_s"])
    timed = {"fault": draft.faults, "order": controller.orders(draft), "expect": expectations(draft, duration_s)}
    for (key, tables), most in zip(timed.items(), (MAX_FAULTS, MAX_ORDERS, MAX_CHECKS), strict=True):
        if len(tables) > most:
            raise InputError(f"--duration-s: it takes {len(tables)} [[{key}]] tables, and {most} fit; choose less")
    return {
        "format": 1,
        "description": f"What was recorded at {site.name}",
        "plant": PLANT,
        "duration_s": duration_s,
        "control_start_s": site.control.start_after_s if signals.cycles["number"][0] == 0 else 0.0,
        **{key: tables for key, tables in timed.items() if tables},
        "limits": {"no_harm": duration_s > LASTING_S + 1, "ieee_1547": True},
    }


def _is_playable(fault: Tables, draft: Draft) -> bool:
    """A PMU's faults are for a DER's alone, and a meter's for what the plant has."""
    kind, target = KINDS[fault["kind"]], fault.get("target")
    if target is None or kind.where == "plant" or target in draft.spec.names(kind.aimed_at):
        return True
    draft.missed.append(f"{fault['kind']} at {target}, from {fault['start_s']:.1f} s: the bench cannot play it there.")
    return False
