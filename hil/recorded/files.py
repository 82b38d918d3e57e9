"""The plant, the load profile and the scenario that a recording leads to."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tomli_w
from scipy.ndimage import median_filter

from akooc._files.errors import InputError
from akooc._files.tables import Tables, merged
from edge.site.fleet import Floats
from hil.plant.build import steady_state
from hil.plant.spec import PlantSpec, portable_tables
from hil.recorded.inverters import following
from hil.recorded.signals import Signals, filled
from hil.scenario.equipment import anchored
from hil.scenario.file import scenario_from
from hil.verdict.harm.margins import LASTING_S

PLANT, LOAD, SCENARIO = "plant.toml", "load.csv", "scenario.toml"


@dataclass(frozen=True, slots=True)
class Imported:
    texts: dict[str, str]  # by file name
    notes: list[str]


def imported(signals: Signals, plant_path: Path) -> Imported:
    plain = scenario_from({"format": 1, "plant": str(plant_path.resolve()), "duration_s": 1}, plant_path)
    spec, site, tables = plain.spec, signals.site, anchored(portable_tables(plant_path), plant_path)
    names = [der.name for der in site.ders]
    if set(names) != set(spec.names("der")) or site.nominal_hz != spec.nominal_hz:
        ours, theirs = (
            f"{', '.join(each)} at {hz} Hz"
            for each, hz in ((spec.names("der"), spec.nominal_hz), (names, site.nominal_hz))
        )
        raise InputError(f"{plant_path}: it has {ours}, but the recording has {theirs}")
    shares = {k: load.p_kw for k, load in enumerate(spec.loads) if load.p_kw and not load.motor}
    if not shares:
        raise InputError(f"{plant_path}: it needs a [[load]] with some p_kw, to follow the recorded load")
    load_kw = _load_kw(signals, spec)
    for k, p_kw in shares.items():
        tables["load"][k]["profile"] = {
            "file": LOAD,
            "column": "load_kw",
            "scale": round(p_kw / sum(shares.values()), 6),
        }
    notes = [f"The load is {load_kw.min():.4g} to {load_kw.max():.4g} kW, shared among the loads by their sizes."]
    if spec.pvs or spec.diesels:
        notes.append("It is worked out from the DERs' power, with PV and diesel sets as the plant file has them.")

    learned: Tables = {}
    for index, name in enumerate(names):
        pmu = plain.pmus.device(name)
        if found := following(signals, index, pmu.window(spec.nominal_hz) / 2 + pmu.latency_s):
            learned[name] = {"delay_s": found.delay_s, "lags_s": [found.lag_s]}
            notes.append(f"{name}: a delay of {found.delay_s:g} s and a lag of {found.lag_s:g} s.")
        elif np.isfinite(signals.sent_kva[:, index]).any():
            notes.append(f"{name}: its setpoints were too few or too calm to show how it follows; it stays as it was.")
        else:
            notes.append(f"{name}: it was sent nothing, so it stays as it was. akooc check --active measures it.")
    if learned:
        tables = merged(tables, {"inverters": {"der": learned}})
    duration_s = round(float(signals.time_s[-1]), 2)
    control = site.control.model_dump(include={"law", "period_s", "options"})
    scenario = {
        "format": 1,
        "description": f"The load that was recorded at {site.name}",
        "plant": PLANT,
        "duration_s": duration_s,
        "site": {"control": control},
        "limits": {"no_harm": duration_s > LASTING_S + 1, "ieee_1547": True},
    }
    rows = "".join(f"{at:.3f},{kw:.5g}\n" for at, kw in zip(signals.time_s, load_kw, strict=True))
    header = "# Written by akooc-hil import-recording.\n"
    texts = {PLANT: header + tomli_w.dumps({"name": spec.name, **tables}), SCENARIO: header + tomli_w.dumps(scenario)}
    return Imported({**texts, LOAD: "time_s,load_kw\n" + rows}, notes)


def _load_kw(signals: Signals, spec: PlantSpec) -> Floats:
    """The plant file's own load, and what the sources gave beyond their part in it. So its losses are left out."""
    circuit, time_s = steady_state(spec), signals.time_s
    powers = [filled(time_s, column) for column in signals.power_kva.real.T]
    if unseen := [der.name for der, power in zip(signals.site.ders, powers, strict=True) if np.isnan(power).any()]:
        raise InputError(f"the recording has no power of {', '.join(unseen)} in this time, so the load is not known")
    more_kw = np.sum(powers, axis=0) - circuit.inverters["p"].sum() * circuit.base_kva
    hz = np.mean([filled(time_s, column) for column in signals.frequency_hz.T], axis=0)
    hz = median_filter(hz, round(1 / signals.site.control.period_s) | 1, mode="nearest")
    for diesel in (diesel for diesel in spec.diesels if diesel.running and diesel.droop_pct):
        fall = ((diesel.frequency_hz or spec.nominal_hz) - hz) / spec.nominal_hz
        more_kw += np.clip(
            100 * fall / diesel.droop_pct * diesel.rating_kva, -diesel.p_kw, diesel.rating_kva - diesel.p_kw
        )
    own_kw = circuit.loads["power"].real.sum() * circuit.base_kva
    return np.asarray(np.maximum(median_filter(own_kw + more_kw, 5, mode="nearest"), 0))  # a median keeps steps sharp
