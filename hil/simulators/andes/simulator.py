"""The `Simulator` that a plant file names "andes"."""

import math
from functools import lru_cache
from importlib.util import find_spec
from typing import Any

import numpy as np

from akooc._start import install_hint
from hil.plant.build import steady_state
from hil.plant.circuit import Circuit
from hil.plant.spec import PlantSpec
from hil.simulators.andes.options import Options, read_options
from hil.simulators.andes.tape import Equations, Trapezoid
from hil.simulators.protocol import Drive, Sample, Setup

if find_spec("andes") is None:
    raise ModuleNotFoundError(install_hint("andes"), name="andes")

from hil.simulators.andes.solvers import OwnSolver, address, copy_equations, state
from hil.simulators.andes.system import build_system, factors, terminals


class Andes:
    def __init__(self, setup: Setup) -> None:
        spec, options = setup.plant, read_options(setup.plant)
        self._solver: OwnSolver | Trapezoid
        if options.solver == "andes":
            system = build_system(spec, options)
            self._wiring, self._solver = _Wiring(system, spec, options), OwnSolver(system, setup.step_s)
        else:
            self._wiring, equations = _taped(steady_state(spec))
            self._solver = Trapezoid(equations, setup.step_s)
        self._inputs_kva, self._nominal_hz, self._base_kva = self._wiring.start_kva, spec.nominal_hz, spec.base_kva

    def step(self, drive: Drive) -> None:
        before_kva, self._inputs_kva = self._inputs_kva, np.concatenate([drive.setpoint_kva, drive.load_kva])
        self._solver.step(self._wiring.effect @ (self._inputs_kva - before_kva).view(float) / self._base_kva)

    def sample(self) -> Sample:
        wiring, variables = self._wiring, self._solver.variables
        voltage, angle, p, q, speed = variables[wiring.of_ders]
        return Sample(
            voltage_pu=voltage * np.exp(1j * angle),
            power_kva=(p + 1j * q) * self._base_kva,
            frequency_hz=self._nominal_hz + wiring.hz_per_speed * speed,
            others={heading: variables[place] * scale for heading, (place, scale) in wiring.others.items()},
        )


@lru_cache(maxsize=16)
def _taped(circuit: Circuit) -> tuple["_Wiring", Equations]:
    """Building a system takes longer than running it. Runs on the same plant share one circuit."""
    options = read_options(circuit.spec)
    system = build_system(circuit.spec, options)
    return _Wiring(system, circuit.spec, options), copy_equations(system)


class _Wiring:
    """Where the bench's values lie in the `state` of a system. The inputs are the setpoints, and then the loads."""

    def __init__(self, system: Any, spec: PlantSpec, options: Options) -> None:
        start, start_pu, of_ders, hz_per_speed = state(system), [], [], []
        targets: list[tuple[int, float]] = []  # for the P and the Q of each input: what it moves, and by how much
        for der in spec.ders:
            model = options.model_of(der.name)
            # REGF1-3 read Pref and Qref only at the start, and keep them in their limiters' integrators.
            p_set, q_set, speed = ("Pref", "Qref", "dw") if model == "REGCV2" else ("PIplim_xi", "PIqlim_xi", "dw_x")
            targets += zip(address(system, model, der.name, p_set, q_set), factors(options, der), strict=True)
            at_bus = address(system, "Bus", terminals(der), "v", "a")
            of_ders.append(at_bus + address(system, model, der.name, "Pe", "Qe", speed))
            hz_per_speed.append(spec.nominal_hz if model == "REGCV2" else 1 / math.tau)
            voltage, _, p, q, _ = start[of_ders[-1]]
            droop_pu = der.droop.rated_pu(der.rating_kva, der.voltage_v) * spec.base_kva / der.rating_kva
            start_pu.append(complex(p, q + (voltage - 1) / droop_pu))  # the setpoint that its steady state implies
        self.others: dict[str, tuple[int, float]] = {}
        for load in spec.loads:
            targets += zip(address(system, "Shunt", load.name, "g", "b"), (1, -1), strict=True)
            start_pu.append(steady_state(spec).scheduled_kva(load, 0.0)[0] / spec.base_kva)
            self.others[f"{load.name}.voltage_pu"] = address(system, "Bus", load.bus, "v")[0], 1.0
        for diesel in spec.diesels:
            p, q = address(system, "GENROU", diesel.name, "Pe", "Qe")
            self.others |= {f"{diesel.name}.p_kw": (p, spec.base_kva), f"{diesel.name}.q_kvar": (q, spec.base_kva)}
        self.effect = np.zeros((len(start), len(targets)))  # from a change of the inputs to one of the state
        for column, (place, factor) in enumerate(targets):
            self.effect[place, column] = factor
        self.start_kva = spec.base_kva * np.array(start_pu)
        self.of_ders, self.hz_per_speed = np.array(of_ders).T, np.array(hz_per_speed)
