"""The plant, the load profile and the scenario that a recording leads to."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tomli_w

from akooc._files.errors import InputError
from akooc._files.tables import Tables, merged
from akooc._files.text import one_line
from edge.site.events import EventName
from edge.site.fleet import Flags
from hil.faults import KINDS
from hil.importers.recording import controller, inverters, switching
from hil.importers.recording.draft import Draft, window
from hil.importers.recording.events import expectations
from hil.importers.recording.following import following
from hil.importers.recording.instruments import Instrument, believed, in_fault
from hil.importers.recording.load import LOAD, load_profile
from hil.importers.recording.settings import measure_as_recorded, site_keys
from hil.importers.recording.signals import Signals
from hil.plant.spec import portable_tables
from hil.scenario.equipment import anchored
from hil.scenario.file import MAX_FAULTS, Scenario, scenario_from
from hil.scenario.limits import MAX_CHECKS
from hil.scenario.orders import MAX_ORDERS
from hil.verdict.harm.margins import LASTING_S

PLANT, SCENARIO = "plant.toml", "scenario.toml"
FILES = (PLANT, LOAD, SCENARIO)


@dataclass(frozen=True, slots=True)
class Imported:
    texts: dict[str, str]  # by file name
    notes: list[str]
    missed: list[str]  # what could not be carried over


def imported(signals: Signals, plant_path: Path) -> Imported:
    plain = scenario_from({"format": 1, "plant": str(plant_path.resolve()), "duration_s": 1}, plant_path)
    spec, site, events = plain.spec, signals.site, signals.events()
    names = [der.name for der in site.ders]
    if set(names) != set(spec.names("der")) or site.nominal_hz != spec.nominal_hz:
        ours, theirs = (
            f"{', '.join(each)} at {hz} Hz"
            for each, hz in ((spec.names("der"), spec.nominal_hz), (names, site.nominal_hz))
        )
        raise InputError(f"{plant_path}: it has {ours}, but the recording has {theirs}")
    draft = Draft(spec, anchored(portable_tables(plant_path), plant_path))
    measure_as_recorded(signals, plain, draft)
    site_table = site_keys(signals, draft)

    for k, name in enumerate(signals.places):
        pmu = plain.pmus.device(name)
        Instrument(signals, k, events, draft).find_faults(shares_stream=bool(pmu.concentrator or pmu.stream))
    seen = believed(signals, draft.faults)
    parts = switching.network(signals, seen, draft)
    sources = {name: switching.inverter_kw(signals, k, seen, parts, draft) for k, name in enumerate(names)}
    sources |= {diesel.name: switching.diesel_kw(signals, diesel, seen, parts, draft) for diesel in spec.diesels}
    disturbed = events.get((EventName.DISTURBANCE, ""), np.zeros(len(signals.time_s), dtype=bool))
    load_text = load_profile(signals, sources, parts, disturbed, draft)
    for k, name in enumerate(names):
        inverters.link_faults(signals, k, draft)
        inverters.ignored_setpoints(signals, k, events, seen, draft)
        inverters.battery_faults(signals, k, draft)
        _fit(signals, k, plain, events, sources[name][1] & ~disturbed, draft)
    controller.process_faults(signals, draft)

    duration_s = math.ceil(100 * signals.time_s[-1] + 1) / 100
    draft.faults = sorted((f for f in draft.faults if _is_playable(f, draft)), key=lambda fault: fault["start_s"])
    timed = {
        "fault": draft.faults,
        "order": controller.orders(signals, draft),
        "expect": expectations(signals, events, duration_s, draft),
    }
    for (key, tables), most in zip(timed.items(), (MAX_FAULTS, MAX_ORDERS, MAX_CHECKS), strict=True):
        if len(tables) > most:
            raise InputError(f"--duration-s: it takes {len(tables)} [[{key}]] tables, and {most} fit; choose less")
    scenario = {
        "format": 1,
        "description": f"What was recorded at {site.name}",
        "plant": PLANT,
        "duration_s": duration_s,
        "control_start_s": site.control.start_after_s if signals.cycles["number"][0] == 0 else 0.0,
        **{key: tables for key, tables in timed.items() if tables},
        "limits": {"no_harm": duration_s > LASTING_S + 1, "ieee_1547": True},
        "site": site_table,
    }
    header = "# Written by akooc-hil import-recording.\n"
    missed = "".join(f"# Not carried over: {one_line(line)}\n" for line in draft.missed)
    texts = {
        PLANT: header + tomli_w.dumps({"name": spec.name, **draft.plant}),
        LOAD: load_text,
        SCENARIO: header + missed + tomli_w.dumps(scenario),
    }
    return Imported(texts, draft.notes, draft.missed)


def _is_playable(fault: Tables, draft: Draft) -> bool:
    """A PMU's faults are for a DER's alone, and a meter's for what the plant has."""
    kind, target = KINDS[fault["kind"]], fault.get("target")
    if target is None or kind.where == "plant" or target in draft.spec.names(kind.aimed_at):
        return True
    draft.missed.append(f"{fault['kind']} at {target}, from {window(fault)[0]:.1f} s: the bench cannot play it there.")
    return False


def _fit(
    signals: Signals, index: int, plain: Scenario, events: Mapping[tuple[str, str], Flags], sound: Flags, draft: Draft
) -> None:
    """An inverter's delay and lag, from the times at which nothing was wrong with it."""
    name, pmu = signals.places[index], plain.pmus.device(signals.places[index])
    if np.isnan(signals.inverters["sent_kw"][:, index]).all():
        draft.notes.append(f"{name}: it was sent nothing, so it stays as it was. akooc check --active measures it.")
        return
    if not signals.site.points[index].pmu:
        draft.notes.append(
            f"{name}: it has no PMU to time it, so it stays as it was. akooc check --active measures it."
        )
        return
    sound = sound & ~in_fault(signals, draft.faults, name)
    for holds in (holds for (_, subject), holds in events.items() if subject == name):
        sound &= ~holds
    if found := following(signals, index, pmu.window(signals.site.nominal_hz) / 2 + pmu.latency_s, sound):
        learned = {name: {"delay_s": found.delay_s, "lags_s": [found.lag_s]}}
        draft.plant = merged(draft.plant, {"inverters": {"der": learned}})
        draft.notes.append(f"{name}: a delay of {found.delay_s:g} s and a lag of {found.lag_s:g} s.")
    else:
        draft.notes.append(
            f"{name}: its setpoints were too few or too calm to show how it follows; it stays as it was."
        )
