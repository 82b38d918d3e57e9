"""Random microgrids, to test a controller on plants that nobody tuned it for.

- DERs: 2 to 32, with 1 to 3 buses each. The dq model up to 8 DERs, and the phasor model above.
- Network: A tree, with a few loops in half of the plants. X/R of 0.3 to 5.
- Ratings: 20 to 500 kVA for a plant, and a factor of 2 either way within it. Couplings of 5 to 25 %.
- Droops: 0.5 to 4 % in frequency and 2 to 10 % in voltage. One plant in six has angle droop.
- Loads: 25 to 45 % of the inverters' rating, of all three models. The step adds 15 to 30 %.
- Other sources: PV in 40 % of the plants, and a diesel set in 20 %.

A plant is kept if, on droop alone, it is stable before and after the step, and the step leaves every DER under 90 % of
its rating and every bus above 0.88 pu.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from akooc._files.errors import InputError
from hil.faults.plant import LoadStep
from hil.plant.build import build_plant, check_stable, initial_setpoints, plant_modes, steady_state
from hil.plant.draws import Draw, Tables, short
from hil.plant.elements import Diesel, Inverter
from hil.plant.flows import flows
from hil.plant.generate_equipment import equipped
from hil.plant.spec import PlantSpec, plant_from

MAX_DQ_DERS = 8
MAX_LOADING_PU = 0.9  # of each DER after the step, on droop alone
MIN_VOLTAGE_PU = 0.88  # at any bus, likewise
MAX_DERS, MAX_EQUIPPED_DERS = 32, 12
MIN_DAMPING_PCT = 5.0
TRIAL_S = 5.0


def generate(seed: int, ders: int, buses: int | None = None, *, equipment: bool = False) -> Tables:
    """A plant file's tables, with real `equipment` or ideal. Not every plant is stable: see `fair_plants`."""
    draw = Draw(np.random.default_rng([seed, ders]))
    count = buses or int(draw.rng.integers(ders, 3 * ders + 1))
    typical_kva = draw.log(20, 500)
    ratings = [round(typical_kva * draw.log(0.5, 2)) for _ in range(ders)]
    volts = draw.pick(400, 480) if sum(ratings) < 1000 else draw.pick(4160, 11000, 12470)
    places = draw.rng.choice(count, ders, replace=count < ders)
    tables = {
        "format": 1,
        "name": f"generated-{ders}-{seed}",
        "nominal_hz": draw.pick(50, 60),
        "fidelity": "dq" if ders <= MAX_DQ_DERS and count <= 3 * MAX_DQ_DERS else "phasor",
        "bus": [{"name": f"bus{k + 1}", "voltage_v": volts} for k in range(count)],
        "line": _lines(draw, count, volts**2 / (1000 * typical_kva) * math.sqrt(ders / count)),
        "inverter": _inverters(draw, ratings, places),
        "load": _loads(draw, count, sum(ratings) * draw.between(0.25, 0.45)),
    }
    for table, chance, output in (("pv", 0.4, 0.8), ("diesel", 0.2, 0.5)):
        if draw.chance(chance):
            rating = round(sum(ratings) * draw.between(0.05, 0.2), 1)
            where = f"bus{draw.rng.integers(count) + 1}"
            tables[table] = [{"name": table, "bus": where, "rating_kva": rating, "p_kw": round(output * rating, 1)}]
    return equipped(Draw(np.random.default_rng([seed, ders, 2])), tables) if equipment else tables


def load_step(seed: int, tables: Tables, start_s: float = 1.0) -> Tables:
    """A `[[fault]]` table that adds 15 to 30 % of the inverters' rating to a third of the loads."""
    draw = Draw(np.random.default_rng([seed, len(tables["load"]), 1]))
    names = [load["name"] for load in tables["load"] if "motor" not in load]
    target, *also = draw.rng.choice(names, math.ceil(len(names) / 3), replace=False).tolist()
    kva = draw.power(sum(der["rating_kva"] for der in tables["inverter"]) * draw.between(0.15, 0.3))
    return {"kind": "load-step", "target": target, "also": also, "start_s": start_s, **kva}


def is_fair(tables: Tables, step: Tables) -> bool:
    """Whether the plant is stable on droop alone before and after the step, and has the capacity for it."""
    try:
        before, after = plant_from(tables), plant_from(_stepped(tables, step))
        if not _carries(after, after.ders):
            return False
        check_stable(before)
        check_stable(after)
    except InputError:
        return False
    return True


def is_sound(tables: Tables, step: Tables) -> bool:
    """More than fair: on droop alone it is well damped, its diesel sets keep to their range, and nothing trips."""
    try:
        before = plant_from(tables)
        own = zip(tables["inverter"], initial_setpoints(before), strict=True)
        held = [der | {"p_kw": setpoint.p_w / 1000} for der, setpoint in own]
        after = plant_from(_stepped(tables, step) | {"inverter": held})
        for spec in (before, after):
            if not _carries(spec, (*spec.ders, *spec.diesels)):
                return False
            if any(mode.damping_pct < MIN_DAMPING_PCT for mode in plant_modes(spec)):
                return False
        plant = build_plant(before, [LoadStep.model_validate(step | {"start_s": 0})], seed=0)
    except InputError:
        return False
    plant.advance(TRIAL_S)
    return not any(column.any() for heading, column in plant.take_trace().plant.items() if heading.endswith(".tripped"))


def fair_plants(first_seed: int = 0, *, equipment: bool = False) -> Iterator[tuple[Tables, Tables]]:
    """Endless pairs of a plant and its load step that pass `is_fair`, with 2 to 32 DERs spread evenly in ratio.

    With `equipment` they pass `is_sound`, and have 2 to 12.
    """
    most, passes = (MAX_EQUIPPED_DERS, is_sound) if equipment else (MAX_DERS, is_fair)
    for seed in itertools.count(first_seed):
        tables = generate(seed, round(Draw(np.random.default_rng(seed)).log(2, most)), equipment=equipment)
        if passes(tables, step := load_step(seed, tables)):
            yield tables, step


def write_scenario(tables: Tables, step: Tables, folder: Path, duration_s: float = 8.0) -> Path:
    """Save a plant, and a scenario that asks for it to be restored after the step. Return the scenario's path."""
    plant, scenario = folder / f"{tables['name']}.plant.toml", folder / f"{tables['name']}.toml"
    limits = {"steady_frequency_rms_hz": 0.02, "steady_voltage_rms_pu": 0.01, "peak_loading_pu": 1.0}
    folder.mkdir(parents=True, exist_ok=True)
    plant.write_text(tomli_w.dumps(tables), "utf-8")
    run = {"format": 1, "plant": plant.name, "duration_s": duration_s, "fault": [step], "limits": limits}
    scenario.write_text(tomli_w.dumps(run), "utf-8")
    return scenario


def _carries(spec: PlantSpec, sources: Sequence[Inverter | Diesel]) -> bool:
    state = flows(steady_state(spec))
    for unit in sources:
        loading = state.supplied_kva[unit.name] / unit.rating_kva
        if abs(loading) > MAX_LOADING_PU or (isinstance(unit, Diesel) and loading.real < unit.min_load_pct / 100):
            return False
    return min(map(abs, state.voltage_pu.values())) >= MIN_VOLTAGE_PU


def _stepped(tables: Tables, step: Tables) -> Tables:
    hit = [load for load in tables["load"] if load["name"] in (step["target"], *step["also"])]
    total = sum(math.hypot(load["p_kw"], load["q_kvar"]) for load in hit)
    added = [
        {**load, "name": f"step at {load['name']}"}
        | {key: step[key] * math.hypot(load["p_kw"], load["q_kvar"]) / total for key in ("p_kw", "q_kvar")}
        for load in hit
    ]
    return {**tables, "load": tables["load"] + added}


def _lines(draw: Draw, count: int, base_ohm: float) -> list[Tables]:
    """A random tree, in half of the plants with a few loops."""
    pairs = [(int(draw.rng.integers(k // 2, k)), k) for k in range(1, count)]
    if count > 2 and draw.chance(0.5):
        pairs += [tuple(draw.rng.choice(count, 2, replace=False).tolist()) for _ in range(1 + count // 25)]
    size, x_over_r = base_ohm * draw.log(0.004, 0.05), draw.log(0.3, 5)
    lines = []
    for k, (a, b) in enumerate(pairs, 1):
        ohms, angle = size * draw.log(0.4, 2.5), math.atan(x_over_r * draw.log(0.7, 1.4))
        impedance = {"r_ohm": short(ohms * math.cos(angle)), "x_ohm": short(ohms * math.sin(angle))}
        lines.append({"name": f"line{k}", "from": f"bus{a + 1}", "to": f"bus{b + 1}", **impedance})
    return lines


def _inverters(draw: Draw, ratings: list[int], places: Any) -> list[Tables]:
    """One plant in six has droop (4). Each inverter's droops stray from those of its plant."""
    angle_droop = draw.chance(1 / 6)
    frequency_pct, voltage_pct, x_pct = draw.log(0.5, 4), draw.log(2, 10), draw.log(5, 25)
    angle_tau_s, voltage_tau_s = short(draw.log(2, 8)), short(draw.log(1, 4))
    inverters = []
    for k, (rating, bus) in enumerate(zip(ratings, places, strict=True), 1):
        steep, sagging, x = (value * draw.log(0.8, 1.25) for value in (frequency_pct, voltage_pct, x_pct))
        droop = {"frequency_pct": short(steep), "voltage_pct": short(sagging)}
        if angle_droop:
            droop = {"angle_rad": short(steep), "angle_tau_s": angle_tau_s}
            droop |= {"voltage_pct": short(10 * sagging), "voltage_tau_s": voltage_tau_s}
        coupling = {"r_pct": short(x * draw.between(0.1, 0.3)), "x_pct": short(x)}
        inverter = {"name": f"DER{k}", "bus": f"bus{bus + 1}", "rating_kva": rating, "droop": droop}
        inverters.append(inverter | {"coupling": coupling} | ({"start_voltage_pu": 1.0} if angle_droop else {}))
    return inverters


def _loads(draw: Draw, count: int, total_kva: float) -> list[Tables]:
    places = np.sort(draw.rng.choice(count, math.ceil(0.7 * count), replace=False))
    shares = draw.rng.uniform(0.3, 1.7, len(places))
    return [
        {"name": f"load{bus + 1}", "bus": f"bus{bus + 1}", "model": draw.pick("impedance", "power", "recovering")}
        | draw.power(total_kva * share / shares.sum())
        for bus, share in zip(places, shares, strict=True)
    ]
