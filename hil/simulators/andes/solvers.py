"""Two ways to step an ANDES system: by its own solver, or by copying its equations onto a tape."""

from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from andes.core.discrete import AntiWindup, LessThan, Limiter

from edge.site.fleet import Floats
from hil.simulators.andes.tape import Equations, Tape

LIVE = (("Shunt", "g"), ("Shunt", "b"), ("REGCV2", "Pref"), ("REGCV2", "Qref"))  # the parameters that a run changes


def state(system: Any) -> Floats:
    """The variables, and then the live parameters."""
    return np.concatenate(list(_arrays(system).values()))


def address(system: Any, model: str, device: str, *names: str) -> list[int]:
    """Where some variables or live parameters of a device are in the `state`."""
    arrays, row = _arrays(system), system.models[model].idx2uid(device)
    first = dict(zip(arrays, accumulate(map(len, arrays.values()), initial=0), strict=False))
    found = {name: getattr(system.models[model], name) for name in names}
    return [
        first[model, name] + row if (model, name) in LIVE else first[v.v_code] + v.a[row] for name, v in found.items()
    ]


def _arrays(system: Any) -> dict[Any, Floats]:
    parameters = {(model, name): getattr(system.models[model], name).v for model, name in LIVE}
    return {"x": system.dae.x, "y": system.dae.y, **parameters}


class OwnSolver:
    """ANDES's own time-domain routine, with the interface of `Trapezoid`."""

    def __init__(self, system: Any, step_s: float) -> None:
        self._system, self._step_s, self._steps = system, step_s, 0
        system.TDS.config.tstep = step_s

    @property
    def variables(self) -> Floats:
        return self._system.dae.xy

    def step(self, change: Floats) -> None:
        system, routine = self._system, self._system.TDS
        for array in _arrays(system).values():
            array += change[: len(array)]
            change = change[len(array) :]
        system.vars_to_models()
        self._steps += 1
        routine.config.tf = self._steps * self._step_s
        routine.run(no_summary=True)
        if routine.busted:  # `run` can return False after a good step
            raise ArithmeticError(routine.err_msg)


def copy_equations(system: Any) -> Equations:
    """Call the code that ANDES generated for each device, with terms in place of numbers."""
    dae, start = system.dae, state(system)
    tape = Tape(len(start))
    free = iter(tape.inputs)
    inputs = {key: [next(free) for _ in array] for key, array in _arrays(system).items()}
    sums: dict[str, list[Any]] = {"f": [0.0] * dae.n, "g": [0.0] * dae.m}
    low, high = np.full(dae.n, -np.inf), np.full(dae.n, np.inf)

    for title, model in system.exist.pflow_tds.items():
        if not model.n or model.group == "StaticGen":  # those stood in for the sources in the power flow
            continue
        terms = {name: np.broadcast_to(v, model.n).tolist() for name, v in model.get_inputs(refresh=True).items()}
        terms |= {name: inputs[owner, name] for owner, name in LIVE if owner == title}
        terms |= {name: [inputs[v.v_code][a] for a in v.a] for name, v in model.cache.all_vars.items() if len(v.a)}
        for name, switch in model.discrete.items():
            if isinstance(switch, AntiWindup):
                low[switch.state.a], high[switch.state.a] = switch.lower.v, switch.upper.v
            elif switch.u.name in model.cache.all_vars:
                terms |= {f"{name}_{flag}": column for flag, column in _flags(switch, terms[switch.u.name]).items()}
        for code, owners in (("f", model.cache.states_and_ext), ("g", model.cache.algebs_and_ext)):
            if callable(function := getattr(model.calls, code)):
                for k in range(model.n):
                    values = function(*(terms[name][k] for name in getattr(model.calls, f"{code}_args")))
                    for variable, value in zip(owners.values(), values, strict=True):
                        if len(variable.a):
                            sums[code][variable.a[k]] += value

    results = np.array([tape.register(value) for value in (*sums["f"], *sums["g"])], np.uint32)
    registers = np.array(tape.registers)
    registers[: len(start)] = start
    return Equations(np.array(tape.operations, np.uint32), registers, results, dae.Tf.copy(), low, high)


def _flags(switch: Any, inputs: Sequence[Any]) -> dict[str, list[Any]]:
    def each(bound: Any) -> Iterable[tuple[Any, float]]:
        return zip(inputs, np.broadcast_to(bound.v, len(inputs)).tolist(), strict=True)

    if isinstance(switch, LessThan):
        below = [value < bound for value, bound in each(switch.bound)]
        return {"z1": below, "z0": [1 - flag for flag in below]}
    if isinstance(switch, Limiter):
        below = [value < bound for value, bound in each(switch.lower)]
        above = [value > bound for value, bound in each(switch.upper)]
        return {"zl": below, "zu": above, "zi": [1 - a - b for a, b in zip(below, above, strict=True)]}
    raise NotImplementedError(f"{type(switch).__name__} cannot be copied")
