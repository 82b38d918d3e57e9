"""The plant's modes on droop alone, from the kernel's own step, so that they are those of the model that is run."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hil.plant import kernel, records
from hil.plant.circuit import Circuit
from hil.plant.elements import Element
from hil.plant.spec import label

UNSTABLE_PER_S = 1e-3
_NUDGE = 1e-6


@dataclass(frozen=True, slots=True)
class Mode:
    rate: complex  # the eigenvalue, in 1/s
    mostly_in: str  # the element that takes the largest part in it

    @property
    def frequency_hz(self) -> float:
        return self.rate.imag / math.tau

    @property
    def damping_pct(self) -> float:
        return -100 * self.rate.real / max(abs(self.rate), 1e-12)

    @property
    def unstable(self) -> bool:
        return self.rate.real > UNSTABLE_PER_S


def find_modes(settled: Circuit) -> tuple[Mode, ...]:
    """One mode of each conjugate pair, the least damped first."""
    from scipy import linalg  # slow to import

    jacobian, owners = _linearised(settled.copy())
    growth, left, right = linalg.eig(jacobian, left=True)
    parts = np.abs(left * right).argmax(axis=0)
    modes = [Mode(rate, label(owners[parts[k]])) for k, rate in _rates(settled, growth).items()]
    return tuple(sorted(modes, key=lambda mode: (not mode.unstable, round(mode.damping_pct, 6), -mode.rate.real)))


@functools.lru_cache(maxsize=16)
def is_stable(settled: Circuit) -> bool:
    """Several times as fast as `find_modes`."""
    growth = np.linalg.eigvals(_linearised(settled.copy())[0]).astype(complex)
    return all(rate.real <= UNSTABLE_PER_S for rate in _rates(settled, growth).values())


def _rates(circuit: Circuit, growth: Any) -> dict[int, complex]:
    """The eigenvalues in 1/s, by their index among those of one step. The free turning of an island is left out."""
    # BDF2 adds roots near 1/3 that are no part of the plant. Nothing that dies within two steps is resolved anyway.
    kept = np.flatnonzero((np.abs(growth) > 0.6) & (growth.imag >= 0))
    rates = dict(zip(kept.tolist(), (np.log(growth[kept]) / circuit.step_s).tolist(), strict=True))
    labels, ders = circuit.islands(), circuit.inverters
    held = labels[ders["bus"][ders["angle_leak"] * ders["running"] + ders["tied"] > 0]]
    for _ in set(labels) - set(held):
        del rates[min(rates, key=lambda k: abs(rates[k]))]
    return rates


def _linearised(circuit: Circuit) -> tuple[Any, list[Element]]:
    """The Jacobian of one step, in the frame that turns with the steady state, and the element of each state."""
    places, owners = list[int](), list[Element]()
    slips = {}  # by the index of the real part of each phasor that turns
    for table, elements, in_use, fields in _states(circuit):
        for row, field in itertools.product(np.flatnonzero(in_use).tolist(), fields.split()):
            place, words = circuit.place(table, row, field), table.dtype[field].itemsize // 8
            if words == 2 and table is not circuit.pvs:  # whose order is in the frame of its own loop
                bus = next((table[end][row] for end in ("bus", "b") if end in table.dtype.names), row)
                slips[len(places)] = circuit.buses["start_slip"][bus]
            places += range(place, place + words)
            owners += [elements[row]] * words
    circuit.clock["steps_per_row"] = 1000
    start, memory, slow_s, index = circuit.memory.copy(), circuit.memory, circuit.clock["slow_s"], np.array(places)
    relays, meters, history = np.zeros(0, records.RELAY), np.zeros(0, records.METER), np.zeros((2, 0, 3), complex)
    arguments = (*circuit.kernel_arguments(), (relays, meters, history, np.zeros(0, np.int64), np.zeros((1, 0))))
    run = kernel.compiled(kernel.run, 0, *arguments)

    def after_step(place: int, nudge: float) -> Any:
        memory[:] = start
        memory[place] += nudge
        if not circuit.dq:  # the network has no states, and must first follow the nudge
            slow_s[0] = 0
            run(1, *arguments)
            slow_s[0] = circuit.step_s
        run(1 if circuit.dq else 2, *arguments)
        return memory[index]

    jacobian = np.array([after_step(place, _NUDGE) - after_step(place, -_NUDGE) for place in places]).T / (2 * _NUDGE)
    for real, slip in slips.items():
        turned = (jacobian[real] + 1j * jacobian[real + 1]) * np.exp(-1j * slip * circuit.step_s)
        jacobian[real], jacobian[real + 1] = turned.real, turned.imag
    return jacobian, owners


def _states(circuit: Circuit) -> Iterator[tuple[Any, Sequence[Element], Any, str]]:
    """A table, its elements, which of them have these states, and the states' fields."""
    spec, ders, sets, pvs, loads = circuit.spec, circuit.inverters, circuit.diesels, circuit.pvs, circuit.loads
    on, turning = ders["running"], circuit.stators_closed
    yield ders, spec.ders, on, "p q angle magnitude"
    yield ders, spec.ders, on * ders["emf_ki"], "size emf_sum"
    yield ders, spec.ders, on * ders["inertia"], "rotor washout"
    yield sets, spec.diesels, turning, "angle speed shaft emf load_angle"
    yield sets, spec.diesels, turning * sets["regulator_ki"], "emf_set"
    yield sets, spec.diesels, turning * sets["actuator_gain"], "box box_rate valve lagged throttle delayed delayed_rate"
    yield pvs, spec.pvs, np.ones(len(pvs)), "angle slip order"
    yield pvs, spec.pvs, pvs["curtailed"], "curtailed"
    yield pvs, spec.pvs, pvs["most_vars"], "vars"
    yield loads, spec.loads, loads["recovery_rate"], "recovery"
    if circuit.dq:
        buses, branches = sorted(spec.buses, key=lambda bus: circuit.bus_index[bus.name]), circuit.branches
        yield ders, spec.ders, on, "v i i_old"
        yield ders, spec.ders, on * ders["loops"], "inductor capacitor voltage_sum current_sum"
        yield ders, spec.ders, on * ders["loops"], "inductor_old capacitor_old voltage_sum_old current_sum_old"
        yield loads, spec.loads, loads["power"].imag > 0, "i i_old"
        yield circuit.buses, buses, np.ones(len(buses)), "v v_old"
        yield branches, circuit.branch_elements, branches["closed"], "i i_old"
        yield branches, circuit.branch_elements, np.bincount(sets["branch"], turning), "emf"
