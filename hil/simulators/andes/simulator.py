"""The `Simulator` that a plant file names "andes"."""

import math
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np

from akooc._start import install_hint
from edge.site.fleet import Floats
from hil.plant.spec import PlantSpec
from hil.simulators.andes.options import Options, read_options
from hil.simulators.andes.tape import Equations, Trapezoid
from hil.simulators.protocol import Drive, Sample, Setup

if find_spec("andes") is None:
    raise ModuleNotFoundError(install_hint("andes"), name="andes")

from hil.simulators.andes.solvers import OwnSolver, copy_equations
from hil.simulators.andes.system import build_system, factors, terminals

LIVE = (("Shunt", "g"), ("Shunt", "b"), ("REGCV2", "Pref"), ("REGCV2", "Qref"))
MAX_KEPT = 16


@dataclass(frozen=True, slots=True)
class _Wiring:
    """Where the bench's values lie among those of an ANDES system. Powers are in pairs, P and Q, in kVA."""

    start: Floats  # the setpoints that its steady state implies
    parameters: Floats  # those of LIVE, at the start
    per_load: Floats  # from a change of the loads to one of the parameters
    per_setpoint: Floats
    jump: Floats  # from a change of the setpoints to one of the variables
    outputs: Any  # a row of addresses each for the DERs' voltage, angle, P, Q and speed
    hz_per_speed: Floats
    others: list[str]
    other_addresses: Any
    other_scales: Floats


_kept: dict[str, tuple[_Wiring, Equations]] = {}


class Andes:
    def __init__(self, setup: Setup) -> None:
        spec = self._spec = setup.plant
        options = read_options(setup.options, spec)
        self._solver: OwnSolver | Trapezoid
        if options.solver == "andes":
            system = build_system(spec, options)
            self._wiring, self._solver = _wire(system, spec, options), OwnSolver(system, LIVE, setup.step_s)
        else:
            # Building a system takes longer than running it.
            if (key := f"{spec.model_dump_json()}{options}{setup.start.load_kva.tolist()}") not in _kept:
                if len(_kept) >= MAX_KEPT:
                    del _kept[next(iter(_kept))]
                system = build_system(spec, options)
                _kept[key] = _wire(system, spec, options), copy_equations(system, LIVE)
            self._wiring, equations = _kept[key]
            self._solver = Trapezoid(equations, setup.step_s)
        self._base_kva, self._start_loads = spec.base_kva, setup.start.load_kva.view(float)
        self._setpoints = self._wiring.start

    def step(self, drive: Drive) -> None:
        wiring, setpoints = self._wiring, drive.setpoint_kva.view(float)
        parameters = wiring.parameters + wiring.per_load @ (drive.load_kva.view(float) - self._start_loads)
        parameters += wiring.per_setpoint @ (setpoints - wiring.start)
        self._solver.step(parameters, wiring.jump @ (setpoints - self._setpoints))
        self._setpoints = setpoints

    def sample(self) -> Sample:
        wiring, variables = self._wiring, self._solver.variables
        voltage, angle, p, q, speed = variables[wiring.outputs]
        others = (variables[wiring.other_addresses] * wiring.other_scales).tolist()
        return Sample(
            voltage_pu=voltage * np.exp(1j * angle),
            power_kva=(p + 1j * q) * self._base_kva,
            frequency_hz=self._spec.nominal_hz + wiring.hz_per_speed * speed,
            others=dict(zip(wiring.others, others, strict=True)),
        )


def _wire(system: Any, spec: PlantSpec, options: Options) -> _Wiring:
    def address(model: str, variable: str, name: str) -> int:
        found = getattr(system.models[model], variable)
        return int(found.a[system.models[model].idx2uid(name)]) + system.dae.n * (found.v_code == "y")

    arrays = [getattr(system.models[model], name).v for model, name in LIVE]
    first = dict(zip(LIVE, np.cumsum([0, *map(len, arrays)]).tolist(), strict=False))
    parameters, variables, base_kva = np.concatenate(arrays), system.dae.xy, spec.base_kva
    per_load, per_setpoint = (np.zeros((len(parameters), 2 * len(group))) for group in (spec.loads, spec.ders))
    jump = np.zeros((len(variables), 2 * len(spec.ders)))
    for k in range(len(spec.loads)):
        per_load[first["Shunt", "g"] + k, 2 * k], per_load[first["Shunt", "b"] + k, 2 * k + 1] = 1, -1

    start, outputs, hz_per_speed = [], [], []
    for k, der in enumerate(spec.ders):
        model, units = options.model_of(der.name), factors(options, der)
        if model == "REGCV2":
            for axis, name in enumerate(("Pref", "Qref")):
                per_setpoint[first[model, name] + system.REGCV2.idx2uid(der.name), 2 * k + axis] = 1
        else:  # REGF1-3 read Pref and Qref only at the start, and keep them in their limiters' integrators
            for axis, name in enumerate(("PIplim_xi", "PIqlim_xi")):
                jump[address(model, name, der.name), 2 * k + axis] = units[axis]
        at_bus = [address("Bus", name, terminals(der)) for name in ("v", "a")]
        speed = "dw" if model == "REGCV2" else "dw_x"
        outputs.append([*at_bus, *(address(model, name, der.name) for name in ("Pe", "Qe", speed))])
        hz_per_speed.append(spec.nominal_hz if model == "REGCV2" else 1 / math.tau)
        voltage, _, p, q, _ = variables[outputs[-1]]
        off_nominal_kvar = (voltage - 1) * der.rating_kva / der.droop.rated_pu(der.rating_kva, der.voltage_v)
        start += [p * base_kva, q * base_kva + off_nominal_kvar]

    others = {f"{load.name}.voltage_pu": (address("Bus", "v", load.bus), 1.0) for load in spec.loads}
    for diesel in spec.diesels:
        for column, name in (("p_kw", "Pe"), ("q_kvar", "Qe")):
            others[f"{diesel.name}.{column}"] = address("GENROU", name, diesel.name), base_kva
    return _Wiring(
        start=np.array(start),
        parameters=parameters,
        per_load=per_load / base_kva,
        per_setpoint=per_setpoint / base_kva,
        jump=jump / base_kva,
        outputs=np.array(outputs).T,
        hz_per_speed=np.array(hz_per_speed),
        others=list(others),
        other_addresses=np.array([place for place, _ in others.values()], np.intp),
        other_scales=np.array([scale for _, scale in others.values()]),
    )
