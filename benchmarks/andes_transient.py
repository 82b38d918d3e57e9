"""Two transients in the phasor model and in ANDES, an independent simulator. It needs the `andes` extra.

Two inverters and a diesel set on a ring lose a load. Then, in "droop", they meet a short circuit and clear it by
opening a line. In "real" the inverters are REGFM_B1 with their voltage loop, and the set has DEGOV.

ANDES has neither of those models, so they are put together here. An inverter is a classical machine, with TGOV1 for its
washout and SEXS for its voltage loop. DEGOV is its transfer function, solved by scipy with a true dead time, and drives
an ANDES machine. Voltage droop, the set's regulator and the current limit are switched off.
"""

import logging
from collections import deque

import andes
import numpy as np
from scipy import signal

from hil.faults.plant import LineOpen, LoadStep, ShortCircuit
from hil.plant.build import build_plant
from hil.plant.flows import flows
from hil.plant.spec import PlantSpec, plant_from

KV, HZ, BASE_MVA, STEP_S, END_S = 0.48, 60, 0.1, 0.001, 4
RATED = {"Sn": BASE_MVA, "Vn": KV}
LINES = ((1, 2, 0.10, 0.30), (2, 3, 0.20, 0.25), (3, 4, 0.15, 0.40), (4, 1, 0.05, 0.25))
DROOPS_PCT = {1: 2, 2: 3}
# The events lie between the times that are compared.
FAULTS = (
    LoadStep(target="load3", start_s=0.505, p_kw=-50, q_kvar=-20),
    ShortCircuit(target="bus4", start_s=2.005, duration_s=0.1, resistance_pu=0.2),
    LineOpen(target="line34", start_s=2.105),
)


def ring(real: bool) -> PlantSpec:
    inverter = {"rating_kva": 100, "coupling": {"r_pct": 3, "x_pct": 15}, "current_limit_pu": 100}
    diesel = {"rating_kva": 100, "p_kw": 60, "q_kvar": 20, "damper_pu": 0, "damping_pu": 2, "regulator_gain": 0}
    if real:  # an ANDES machine has no filter on its power, so ours is made as quick as it goes
        inverter |= {"regfm_b1": {}, "power_filter_rad_s": 400}
        diesel |= {"degov": {}}
    droops = {k: {"frequency_pct": pct, "voltage_pct": 1e-4, "unusual": True} for k, pct in DROOPS_PCT.items()}
    lines = [
        {"name": f"line{a}{b}", "from": f"bus{a}", "to": f"bus{b}", "r_ohm": r, "x_ohm": x} for a, b, r, x in LINES
    ]
    return plant_from(
        {
            "format": 1,
            "nominal_hz": HZ,
            "fidelity": "phasor",
            "bus": [{"name": f"bus{k}", "voltage_v": 1000 * KV} for k in (1, 2, 3, 4)],
            "line": lines,
            "load": [
                {"name": "load3", "bus": "bus3", "p_kw": 140, "q_kvar": 50},
                {"name": "load4", "bus": "bus4", "p_kw": 50, "q_kvar": 20},
            ],
            "inverter": [{"name": f"DER{k}", "bus": f"bus{k}", "droop": droops[k], **inverter} for k in droops],
            "diesel": [{"name": "diesel", "bus": "bus3", **diesel}],
        }
    )


def network(voltages: list[float], p2: float, real: bool) -> andes.System:
    """The steady state is given by the voltage at each source and the power of two of them. ANDES solves the rest."""
    system = andes.System(default_config=True, no_output=True)
    system.config.mva, system.config.freq = BASE_MVA, HZ
    couplings = [(k, 10 + k, 0.03, 0.15) for k in DROOPS_PCT] if real else []
    for bus in (1, 2, 3, 4, *(terminal for _, terminal, _, _ in couplings)):
        system.add("Bus", {"idx": bus, "Vn": KV})
    ohms = KV**2 / BASE_MVA
    for a, b, r, x in [(a, b, r / ohms, x / ohms) for a, b, r, x in LINES] + couplings:
        ends = {"idx": f"line{a}{b}", "bus1": a, "bus2": b, "Vn1": KV, "Vn2": KV, "Sn": BASE_MVA}
        system.add("Line", {**ends, "r": r, "x": x})
    for name, bus, p, q in (("load3", 3, 0.9, 0.3), ("load4", 4, 0.5, 0.2), ("step", 3, 0.5, 0.2)):
        system.add("Shunt", {"idx": name, "bus": bus, "g": p, "b": -q, **RATED})
    system.add("Slack", {"idx": 1, "bus": 1 + 10 * real, "v0": voltages[0], **RATED})
    system.add("PV", {"idx": 2, "bus": 2 + 10 * real, "v0": voltages[1], "p0": p2, **RATED})
    system.add("PV", {"idx": 3, "bus": 3, "v0": voltages[2], "p0": 0.6, **RATED})
    system.add("Toggle", {"model": "Shunt", "dev": "step", "t": 0.505})
    return system


def add_machine(system: andes.System, k: int, bus: int, **settings: float) -> None:
    system.add("GENCLS", {"idx": k, "bus": bus, "gen": k, "fn": HZ, **settings, **RATED})


def add_lag(system: andes.System, k: int, gain: float, lag_s: float) -> None:
    system.add("TGOV1", {"syn": k, "R": 1 / gain, "T1": lag_s, "T2": 1, "T3": 1, "VMAX": 10, "VMIN": -10})


def degov(system: andes.System, spec: PlantSpec):
    """What ANDES calls before each step, to set the diesel's torque."""
    diesel, s = spec.diesels[0], np.poly1d([1, 0])
    g = diesel.degov
    top = (g.t3_s * s + 1) * (g.t4_s * s + 1) * g.gain
    bottom = (g.t1_s * g.t2_s * s * s + g.t1_s * s + 1) * s * (g.t5_s * s + 1) * (g.t6_s * s + 1)
    a, b, c, _, _ = signal.cont2discrete(signal.tf2ss(top.c, (bottom + top * (diesel.droop_pct / 100)).c), STEP_S)
    state, engine, machines = np.zeros(len(a)), deque([0.0] * round(g.dead_time_s / STEP_S)), system.GENCLS
    start, steps = machines.tm0.v[2], 0

    def act(time_s: float, _: andes.System) -> None:
        nonlocal state, steps
        while (steps + 0.5) * STEP_S < time_s:
            state, steps = a @ state + b[:, 0] * (1 - machines.omega.v[2]), steps + 1
            engine.append(c[0] @ state)
            machines.tm0.v[2] = start + engine.popleft()

    return act


def in_andes(spec: PlantSpec, voltages: list[float], p2: float, real: bool) -> np.ndarray:
    system = network(voltages, p2, real)
    for (k, pct), der in zip(DROOPS_PCT.items(), spec.ders, strict=True):
        if real:  # D2 s/(s + ωD) = D2 - D2/(1 + s/ωD), and a lag of 1000 s is an integrator here
            b1 = der.regfm_b1
            add_machine(system, k, 10 + k, M=2 * b1.inertia_s, D=100 / pct + b1.damping_pu, xd1=b1.x_pct / 100)
            add_lag(system, k, -b1.damping_pu, 1 / b1.washout_rad_s)
            system.add("SEXS", {"syn": k, "TATB": 1, "K": 1000 * b1.voltage_ki, "TE": 1000, "EMIN": 0, "EMAX": 2})
        else:  # a frequency droop σ behind a power filter ωc is a classical machine with D = 1/σ and M = D/ωc
            add_machine(system, k, k, M=100 / pct / 31.4, D=100 / pct, ra=0.03, xd1=0.15)
    add_machine(system, 3, 3, M=4, D=2, ra=0.02, xd1=0.25)
    if not real:
        add_lag(system, 3, 20, 0.5)
        system.add("Fault", {"bus": 4, "tf": 2.005, "tc": 2.105, "rf": 0.2, "xf": 0})
        system.add("Toggle", {"model": "Line", "dev": "line34", "t": 2.105})
    system.setup()
    system.PFlow.run()
    config = system.TDS.config
    config.tf, config.tstep, config.no_tqdm, config.tol = END_S, STEP_S, 1, 1e-5
    system.TDS.init()
    system.TDS.callpert = degov(system, spec) if real else None
    system.TDS.run()
    if system.TDS.busted:
        raise SystemExit("ANDES did not finish")
    series = system.dae.ts
    return np.column_stack((series.t, HZ * series.x[:, system.GENCLS.omega.a], series.y[:, system.Bus.v.a[:4]]))


def compare(real: bool) -> None:
    spec = ring(real)
    plant = build_plant(spec, FAULTS[:1] if real else FAULTS, seed=0)
    circuit, start = plant.circuit, flows(plant.circuit).voltage_pu
    at_sources = [*(circuit.inverters["v"] if real else (start["bus1"], start["bus2"])), start["bus3"]]
    p2 = (at_sources[1] * circuit.inverters["i"][1].conjugate()).real
    theirs = in_andes(spec, list(np.abs(at_sources)), p2, real)

    times, rows = np.arange(100 * END_S) / 100, []
    for time_s in times:
        plant.advance(time_s)
        hz = [*(HZ + circuit.inverters["slip"] / (2 * np.pi)), *(HZ + HZ * circuit.diesels["speed"])]
        rows.append([*hz, *np.abs(list(flows(circuit).voltage_pu.values()))])
    theirs = np.column_stack([np.interp(times, theirs[:, 0], column) for column in theirs.T[1:]])
    for name, part in (("inverters, Hz", slice(0, 2)), ("diesel, Hz", slice(2, 3)), ("buses, pu", slice(3, 7))):
        swing, error = np.abs(theirs - theirs[0])[:, part].max(), np.abs(rows - theirs)[:, part]
        figures = f"swing {swing:.3g}; difference at most {error.max():.2g}, RMS {np.sqrt(np.mean(error**2)):.2g}"
        print(f"{'real' if real else 'droop'}: {name}: {figures}", flush=True)


if __name__ == "__main__":
    logging.getLogger("andes").setLevel(logging.ERROR)
    compare(real=True)
    compare(real=False)
