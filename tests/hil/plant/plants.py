"""Plants for the tests, as tables that a test may change."""

import numpy as np

from akooc._files.builtin import locate
from akooc._files.toml import read_toml
from hil.faults.plant import LoadStep
from hil.plant.build import build_plant
from hil.plant.spec import plant_from

PAPER_STEP = LoadStep(target="load3", start_s=0.9, p_kw=60, q_kvar=30)
FIDELITIES = ("dq", "phasor")


def builtin(name):
    return read_toml(locate("plants", name))


def one_inverter(**load):
    """100 kVA at 400 V, feeding one load through next to no impedance, so that its results follow by hand."""
    return {
        "format": 1,
        "nominal_hz": 50,
        "bus": [{"name": "bus", "voltage_v": 400}],
        "load": [{"name": "load", "bus": "bus", "p_kw": 40, **load}],
        "inverter": [
            {
                "name": "DER",
                "bus": "bus",
                "rating_kva": 100,
                "droop": {"frequency_pct": 2, "voltage_pct": 5},
                "coupling": {"r_pct": 0, "x_pct": 0.01},
            }
        ],
    }


def everything():
    """One or more of each element."""
    return {
        "format": 1,
        "nominal_hz": 50,
        "bus": [{"name": name, "voltage_v": 400} for name in ("a", "b", "c")]
        + [{"name": name, "voltage_v": 11000} for name in ("d", "e")],
        "line": [
            {"name": "ab", "from": "a", "to": "b", "r_ohm": 0.02, "x_ohm": 0.03},
            {"name": "de", "from": "d", "to": "e", "length_km": 3, "r_ohm_per_km": 0.6, "x_ohm_per_km": 0.3}
            | {"b_us_per_km": 30},
        ],
        "breaker": [{"name": "CB", "from": "b", "to": "c"}],
        "transformer": [
            {"name": "T", "from": "d", "to": "c", "rating_kva": 300, "x_pct": 5, "ratio": 1.025}
            | {"no_load_kw": 0.6, "no_load_kvar": 2}
        ],
        "capacitor": [{"name": "C", "bus": "c", "q_kvar": 10}],
        "load": [
            {"name": "heater", "bus": "a", "p_kw": 50},
            {"name": "drive", "bus": "b", "p_kw": 40, "q_kvar": 15, "model": "power"},
            {"name": "lamps", "bus": "b", "p_kw": 10, "q_kvar": -3},
            {"name": "village", "bus": "e", "p_kw": 90, "q_kvar": 40, "model": "recovering", "recovery_s": 0.5},
        ],
        "pv": [{"name": "roof", "bus": "b", "rating_kva": 50, "p_kw": 35, "q_kvar": 5}],
        "inverter": [
            {"name": "one", "bus": "a", "rating_kva": 150, "droop": {"frequency_pct": 1, "voltage_pct": 5}},
            {"name": "two", "bus": "c", "rating_kva": 100, "droop": {"frequency_pct": 1, "voltage_pct": 5}},
        ],
        "diesel": [{"name": "genset", "bus": "c", "rating_kva": 100, "p_kw": 40, "q_kvar": 10}],
        "grid": [{"name": "utility", "bus": "e", "short_circuit_kva": 5000}],
    }


def equipped():
    """The same with every kind of equipment, and a second island behind an open tie."""
    tables = everything()
    tables["inverter"][0] |= {"regfm_a1": {}, "battery": {"energy_kwh": 50}}
    tables["inverter"][1] |= {"regfm_b1": {}}
    tables["diesel"][0] |= {"droop_pct": 0, "frequency_hz": 49.97, "inertia_s": 0.7, "reverse_power": {}}
    tables["diesel"][0] |= {"regulator_ki": 5, "voltage_pu": 0.985, "start_delay_s": 0.1}
    tables["diesel"].append({"name": "spare", "bus": "a", "rating_kva": 80, "p_kw": 30, "running": False})
    tables["pv"][0] |= {"frequency_watt": {}, "volt_var": {}, "ride_through": {}}
    tables["load"].append({"name": "pump", "bus": "b", "p_kw": 15, "q_kvar": 8, "motor": {}})
    tables["bus"].append({"name": "f", "voltage_v": 400})
    tables["breaker"].append({"name": "tie", "from": "a", "to": "f", "closed": False, "sync_check": {}})
    tables["load"].append({"name": "shed", "bus": "f", "p_kw": 20})
    tables["inverter"].append(one_inverter()["inverter"][0] | {"bus": "f", "coupling": {"r_pct": 3, "x_pct": 15}})
    return tables


def start(tables, *faults, seed=0, **options):
    return build_plant(plant_from(builtin(tables) if isinstance(tables, str) else tables), faults, seed, **options)


def trace_of(tables, until_s, *faults, **options):
    plant = start(tables, *faults, **options)
    plant.advance(until_s)
    return plant.take_trace()


def row(time_s):
    return round(100 * time_s)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))
