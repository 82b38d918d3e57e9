"""One transient in the phasor model and in ANDES, an independent simulator.

    python -m venv /tmp/andes && /tmp/andes/bin/pip install andes
    python benchmarks/andes_transient.py /tmp/andes/bin/python

Two droop inverters and a diesel set on a ring lose a load, meet a short circuit, and clear it by opening a line. ANDES
models the inverters as classical machines, so voltage droop, regulator and current limit are switched off here.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from hil.faults.plant import LineOpen, LoadStep, ShortCircuit
from hil.plant.build import build_plant
from hil.plant.flows import flows
from hil.plant.spec import plant_from

LINES = ((1, 2, 0.10, 0.30), (2, 3, 0.20, 0.25), (3, 4, 0.15, 0.40), (4, 1, 0.05, 0.25))
INVERTER = {"rating_kva": 100, "coupling": {"r_pct": 3, "x_pct": 15}, "current_limit_pu": 100}
DIESEL = {"rating_kva": 100, "p_kw": 60, "q_kvar": 20, "damper_pu": 0, "damping_pu": 2, "regulator_gain": 0}
PLANT = {
    "format": 1,
    "nominal_hz": 60,
    "fidelity": "phasor",
    "bus": [{"name": f"bus{k}", "voltage_v": 480} for k in (1, 2, 3, 4)],
    "line": [
        {"name": f"line{a}{b}", "from": f"bus{a}", "to": f"bus{b}", "r_ohm": r, "x_ohm": x} for a, b, r, x in LINES
    ],
    "load": [
        {"name": "load3", "bus": "bus3", "p_kw": 140, "q_kvar": 50},
        {"name": "load4", "bus": "bus4", "p_kw": 50, "q_kvar": 20},
    ],
    "inverter": [
        {"name": f"DER{k}", "bus": f"bus{k}", "droop": {"frequency_pct": pct, "voltage_pct": 1e-4, "unusual": True}}
        | INVERTER
        for k, pct in ((1, 2), (2, 3))
    ],
    "diesel": [{"name": "diesel", "bus": "bus3", **DIESEL}],
}
# The events lie between the times that are compared.
FAULTS = (
    LoadStep(target="load3", start_s=0.505, p_kw=-50, q_kvar=-20),
    ShortCircuit(target="bus4", start_s=2.005, duration_s=0.1, resistance_pu=0.2),
    LineOpen(target="line34", start_s=2.105),
)


def main(andes_python: str) -> None:
    plant = build_plant(plant_from(PLANT), FAULTS, seed=0)
    circuit, start = plant.circuit, flows(plant.circuit)
    at_bus2 = start.voltage_pu["bus2"] * circuit.inverters["i"][1].conjugate()
    given = [*(abs(start.voltage_pu[f"bus{k}"]) for k in (1, 2, 3)), at_bus2.real, 0.6]
    with tempfile.NamedTemporaryFile() as file:
        case = Path(__file__).with_name("andes_case.py")
        subprocess.run([andes_python, case, file.name, *map(str, given)], check=True, stdout=sys.stderr)
        theirs = np.loadtxt(file.name)

    times, rows = np.arange(400) / 100, []
    for time_s in times:
        plant.advance(time_s)
        hz = [*(60 + circuit.inverters["slip"] / (2 * np.pi)), *(60 + 60 * circuit.diesels["speed"])]
        rows.append([*hz, *np.abs(list(flows(circuit).voltage_pu.values()))])
    ours = np.array(rows)
    theirs = np.column_stack([np.interp(times, theirs[:, 0], column) for column in theirs.T[1:]])
    for name, part in (("source frequencies, Hz", slice(0, 3)), ("bus voltages, pu", slice(3, 7))):
        swing, error = np.abs(theirs - theirs[0])[:, part].max(), np.abs(ours - theirs)[:, part]
        rms = np.sqrt(np.mean(error**2))
        print(f"{name}: swing {swing:.3g}; difference at most {error.max():.2g}, RMS {rms:.2g}")


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 2 else sys.exit(__doc__)
