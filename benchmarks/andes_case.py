"""The ANDES half of andes_transient.py. It runs in a Python that has ANDES, and saves its trace to the file named."""

import sys

import andes
import numpy as np

KV, HZ, BASE_MVA = 0.48, 60, 0.1
BASE_OHM = KV**2 / BASE_MVA

system = andes.System(default_config=True, no_output=True)
system.config.mva, system.config.freq = BASE_MVA, HZ
for bus in (1, 2, 3, 4):
    system.add("Bus", {"idx": bus, "Vn": KV})
for a, b, r, x in ((1, 2, 0.10, 0.30), (2, 3, 0.20, 0.25), (3, 4, 0.15, 0.40), (4, 1, 0.05, 0.25)):
    ends = {"idx": f"line{a}{b}", "bus1": a, "bus2": b, "Vn1": KV, "Vn2": KV, "Sn": BASE_MVA}
    system.add("Line", {**ends, "r": r / BASE_OHM, "x": x / BASE_OHM})
for bus, p, q in ((3, 0.9, 0.3), (4, 0.5, 0.2)):
    system.add("Shunt", {"bus": bus, "Vn": KV, "Sn": BASE_MVA, "g": p, "b": -q})
system.add("Shunt", {"idx": "step", "bus": 3, "Vn": KV, "Sn": BASE_MVA, "g": 0.5, "b": -0.2, "u": 1})

# The steady state is given by the voltage at each source and the power of two of them. ANDES solves the rest.
v1, v2, v3, p2, p3 = map(float, sys.argv[2:])
rated = {"Sn": BASE_MVA, "Vn": KV}
system.add("Slack", {"idx": 1, "bus": 1, "v0": v1, **rated})
system.add("PV", {"idx": 2, "bus": 2, "v0": v2, "p0": p2, **rated})
system.add("PV", {"idx": 3, "bus": 3, "v0": v3, "p0": p3, **rated})
# A frequency droop σ behind a power filter ωc is a classical machine with D = 1/σ and M = D/ωc.
for gen, droop in ((1, 0.02), (2, 0.03)):
    machine = {"M": 1 / droop / 31.4, "D": 1 / droop, "ra": 0.03, "xd1": 0.15}
    system.add("GENCLS", {"idx": gen, "bus": gen, "gen": gen, "fn": HZ, **machine, **rated})
system.add("GENCLS", {"idx": 3, "bus": 3, "gen": 3, "fn": HZ, "M": 4, "D": 2, "ra": 0.02, "xd1": 0.25, **rated})
system.add("TGOV1", {"syn": 3, "R": 0.05, "T1": 0.5, "T2": 1, "T3": 1, "VMAX": 10, "VMIN": -10})

system.add("Toggle", {"model": "Shunt", "dev": "step", "t": 0.505})
system.add("Fault", {"bus": 4, "tf": 2.005, "tc": 2.105, "rf": 0.2, "xf": 0})
system.add("Toggle", {"model": "Line", "dev": "line34", "t": 2.105})
system.setup()
system.PFlow.run()
system.TDS.config.tf, system.TDS.config.tstep, system.TDS.config.no_tqdm = 4, 0.001, 1
system.TDS.config.tol = 1e-5
if not system.TDS.run():
    sys.exit("ANDES did not finish")
series = system.dae.ts
columns = (series.t, HZ * series.x[:, system.GENCLS.omega.a], series.y[:, system.Bus.v.a])
np.savetxt(sys.argv[1], np.column_stack(columns))
