"""The steady state on droop alone, by Newton's method, and every state of the models set to it."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from akooc._files.errors import InputError
from hil.plant.circuit import Circuit, fill
from hil.plant.kernel import EXCITATION_LIMIT_PU, LEAKAGE_PU, LOWEST_RECOVERY_PU, SHAFT_LIMIT_PU
from hil.plant.spec import label

MAX_ITERATIONS = 40


def settle(circuit: Circuit) -> None:
    """Put the circuit in its steady state, or raise InputError with the reason that it has none."""
    _check_connected(circuit)
    flow = _Flow(circuit)
    flow.solve()
    _set_states(circuit, flow.v, flow.slip)
    if problems := _beyond_limits(circuit):
        raise InputError("\n".join(f"{circuit.spec.origin}: no steady state: {problem}" for problem in problems))


def settle_inverters(circuit: Circuit, ders: Any, v: Any, i: Any, slip: float) -> None:
    """Set the filters and inner loops of the records `ders` to carry `i` at `v` steadily."""
    clock = circuit.clock[0]
    speed, back = 1 + slip / clock["nominal_rad_s"], np.exp(-1j * slip * clock["step_s"])
    charging = v / (ders["damping_r"] + 1 / (1j * speed * ders["capacitor_b"]))
    inductor = i + charging
    drop = (ders["filter_r"] + 1j * (speed - 1) * ders["filter_x"]) * inductor
    states = {
        "i": i,
        "inductor": inductor,
        "capacitor": v - ders["damping_r"] * charging,
        "voltage_sum": inductor - ders["current_feedforward"] * i - 1j * ders["capacitor_b"] * v,
        "current_sum": (1 - ders["voltage_feedforward"]) * v + drop,
    }
    fill(ders, **states, **{f"{name}_old": state * back for name, state in states.items()})
    fill(ders, v=v, v_seen=v, magnitude=np.abs(v), slip=slip, limited=0, virtual=0.0)


class _Flow:
    """Nodes are the buses and then the inverters' terminals. The unknowns are their angles and magnitudes.

    In an island, the first angle is fixed and one more unknown balances the power: `share`, which the inverters without
    a stated P* take up at nominal frequency, or else `slip`, the deviation of the frequency.
    """

    def __init__(self, circuit: Circuit) -> None:
        self.circuit, spec, ders = circuit, circuit.spec, circuit.inverters
        self.count = circuit.ground + len(ders)
        self.terminals = np.arange(circuit.ground, self.count)
        self.tied = bool(circuit.utility["closed"])
        self.v, self.slip, self.share = np.ones(self.count, complex), 0.0, 0.0
        self.given = np.zeros(self.count, complex)  # the power into each node at nominal voltage and frequency
        self.per_slip, self.per_share, self.per_volt = np.zeros((3, self.count))
        self.held = np.zeros(self.count)  # 1 where the magnitude is given, and Q is not

        for node, record, der in zip(self.terminals, ders, spec.ders, strict=True):
            self.given[node] = complex(der.p_kw or 0, der.q_kvar or 0) / circuit.base_kva
            self.per_slip[node] = -1 / record["frequency_droop"]
            self.per_share[node] = (der.p_kw is None) / record["frequency_droop"]
            self.per_volt[node] = 1 / record["voltage_droop"]
            self.held[node], self.v[node] = der.start_voltage_pu is not None, der.start_voltage_pu or 1.0
        for record, diesel in zip(circuit.diesels, spec.diesels, strict=True):
            bus, stiffness = circuit.bus_index[diesel.bus], record["governor_gain"] + record["damping"]
            self.given[bus] += complex(diesel.p_kw, diesel.q_kvar) / circuit.base_kva
            self.per_slip[bus] -= stiffness * record["rating"] / circuit.clock["nominal_rad_s"][0]
        np.add.at(self.given, circuit.pvs["bus"], circuit.pvs["power"])
        if not (self.tied or self.per_share.any()) and ders["angle_leak"].any():
            raise InputError(
                f"{spec.origin}: no steady state: an angle droop holds nominal frequency, so one inverter has to "
                "balance the load; leave p_kw out of at least one [[inverter]]"
            )

    def solve(self) -> None:
        count, balancing = self.count, self.per_share if self.per_share.any() else self.per_slip
        for _ in range(MAX_ITERATIONS):
            y, source, drawn = self._network()
            v, size = self.v, np.abs(self.v)
            current = y @ v - source
            wanted = self.given - drawn + self.per_slip * self.slip + self.per_share * self.share
            error = v * current.conj() - wanted + 1j * self.per_volt * (size - 1)
            residual = np.concatenate([error.real, error.imag * (1 - self.held)])

            across = sparse.diags(v) @ (y @ sparse.diags(v)).conj()
            own = sparse.diags(v * current.conj())
            by_angle = 1j * (own - across)
            by_size = (own + across) @ sparse.diags(1 / size) + sparse.diags(1j * self.per_volt)
            free = sparse.diags(1 - self.held)
            blocks = [
                [by_angle.real, by_size.real],
                [free @ by_angle.imag, free @ by_size.imag + sparse.diags(self.held)],
            ]
            jacobian = sparse.bmat(blocks, format="csc")
            if not self.tied:
                column = sparse.csc_matrix(np.concatenate([-balancing, np.zeros(count)])[:, None])
                jacobian = sparse.hstack([column, jacobian[:, 1:]], format="csc")
            try:
                step = splu(jacobian).solve(-residual)
            except RuntimeError:
                break
            largest = np.abs(step).max()
            step *= min(1.0, 0.3 / (np.abs(step[1:]).max() + 1e-300))
            if not self.tied:
                self.share += step[0] * (balancing is self.per_share)
                self.slip += step[0] * (balancing is self.per_slip)
                step[0] = 0
            if not np.isfinite(largest) or (size + step[count:]).min() < 0.05:
                break
            self.v = (size + step[count:]) * v / size * np.exp(1j * step[:count])
            if largest < 1e-8:
                return
        circuit, load_kva = self.circuit, abs(self.circuit.loads["power"].sum()) * self.circuit.base_kva
        raise InputError(
            f"{circuit.spec.origin}: no steady state: the power flow does not converge, with "
            f"{load_kva:.4g} kVA of load on {circuit.spec.capacity_kva:g} kVA "
            "of sources. Check the units of the loads and of the impedances"
        )

    def _network(self) -> tuple[Any, Any, Any]:
        """The admittance matrix at the present frequency, the grid's Norton current, and the constant-power loads."""
        circuit, ders, count = self.circuit, self.circuit.inverters, self.count
        speed = _speed(circuit, self.slip)
        branches = np.delete(circuit.branches, circuit.diesels["branch"])
        a = np.concatenate([np.where(branches["a"] == circuit.ground, count, branches["a"]), self.terminals])
        b = np.concatenate([branches["b"], ders["bus"]])
        gain = np.concatenate([branches["gain"], np.ones(len(ders))])
        series = np.concatenate([branches["closed"] / _at(branches["z"], speed), 1 / _at(ders["coupling"], speed)])
        entries = np.concatenate([series * gain**2, series, -series * gain, -series * gain])
        y = sparse.csr_matrix((entries, (np.r_[a, b, a, b], np.r_[a, b, b, a])), shape=(count + 1, count + 1))

        shunt, source, drawn = np.zeros((3, count), complex)
        shunt[: circuit.ground] = LEAKAGE_PU + circuit.buses["conductance"] + 1j * speed * circuit.buses["susceptance"]
        loads, admittance = circuit.loads, _load_admittance(circuit.loads["power"], speed)
        np.add.at(shunt, loads["bus"], admittance * (loads["recovery_rate"] == 0))
        np.add.at(drawn, loads["bus"], admittance.conj() * (loads["recovery_rate"] > 0))
        source[circuit.utility["b"]] = self.tied * circuit.utility["emf"] / circuit.utility["z"]
        return y[:count, :count] + sparse.diags(shunt), source, drawn


def _speed(circuit: Circuit, slip: float) -> float:
    """What reactances are scaled by. The phasor model keeps them at their nominal values."""
    return 1 + circuit.clock["dq"][0] * slip / circuit.clock["nominal_rad_s"][0]


def _at(z: Any, speed: float) -> Any:
    return z.real + 1j * speed * z.imag


def _load_admittance(power: Any, speed: float) -> Any:
    """An inductive load is R and L in series, and a capacitive one is R and C in parallel."""
    inductive = power.imag > 1e-12
    return np.where(inductive, 1 / _at(1 / np.where(inductive, power.conj(), 1), speed), _at(power.conj(), speed))


def _set_states(circuit: Circuit, nodes: Any, slip: float) -> None:
    spec, clock, speed = circuit.spec, circuit.clock[0], _speed(circuit, slip)
    v, terminal = np.append(nodes[: circuit.ground], 0), nodes[circuit.ground :]
    back = np.exp(-1j * slip * clock["step_s"])
    fill(circuit.buses, v=v[:-1], v_old=v[:-1] * back)

    branches, rotor_speed = circuit.branches, slip / clock["nominal_rad_s"]
    for record, diesel in zip(circuit.diesels, spec.diesels, strict=True):
        stator = branches[record["branch"]]
        bus_v, relief = v[stator["b"]], (record["governor_gain"] + record["damping"]) * rotor_speed * record["rating"]
        i = ((complex(diesel.p_kw, diesel.q_kvar) / circuit.base_kva - relief) / bus_v).conjugate()
        emf = stator["emf"] = bus_v + _at(stator["z"], speed) * i
        shaft = (emf * i.conjugate()).real / record["rating"] + record["damping"] * rotor_speed
        fill(record, angle=np.angle(emf), speed=rotor_speed, load_angle=(emf / abs(emf) * bus_v.conjugate()).imag)
        fill(record, shaft=shaft, p_set=shaft + record["governor_gain"] * rotor_speed)
        fill(record, emf=abs(emf), emf_set=abs(emf), v_set=abs(bus_v))
    across = branches["gain"] * v[branches["a"]] - v[branches["b"]] + branches["emf"]
    i = branches["closed"] * across / _at(branches["z"], speed)
    fill(branches, i=i, i_old=i * back)

    loads, pvs = circuit.loads, circuit.pvs
    loads["recovery"] = np.where(loads["recovery_rate"] > 0, np.abs(v[loads["bus"]]) ** -2, 1)
    i = _load_admittance(loads["power"], speed) * loads["recovery"] * v[loads["bus"]]
    fill(loads, i=i, i_old=i * back)
    fill(pvs, angle=np.angle(v[pvs["bus"]]), slip=slip, order=pvs["power"].conj() / np.abs(v[pvs["bus"]]))
    pvs["i"] = pvs["order"] * np.exp(1j * pvs["angle"])

    ders = circuit.inverters
    i = (terminal - v[ders["bus"]]) / _at(ders["coupling"], speed)
    power = terminal * i.conj()
    settle_inverters(circuit, ders, terminal, i, slip)
    fill(ders, p=power.real, q=power.imag, angle_set=np.angle(terminal))
    # Rounding takes the solver's last digits off a setpoint that the file states.
    p_set = power.real + slip / ders["frequency_droop"]
    q_set = power.imag + (np.abs(terminal) - 1) / ders["voltage_droop"]
    fill(ders, p_set=_rounded(circuit, p_set), q_set=_rounded(circuit, q_set))


def _rounded(circuit: Circuit, power: Any) -> Any:
    return np.round(power * circuit.base_kva, 6) / circuit.base_kva + 0.0


def _check_connected(circuit: Circuit) -> None:
    labels, spec = circuit.islands(), circuit.spec
    main = np.bincount(labels).argmax()
    if cut_off := [name for name, bus in circuit.bus_index.items() if labels[bus] != main]:
        listed = ", ".join(cut_off[:10]) + (f" and {len(cut_off) - 10} more" if len(cut_off) > 10 else "")
        raise InputError(f"{spec.origin}: disconnected: no closed branch joins {listed} to the rest of the plant")


def _beyond_limits(circuit: Circuit) -> list[str]:
    spec, base_kva, problems = circuit.spec, circuit.base_kva, []
    for record, der in zip(circuit.inverters, spec.ders, strict=True):
        kva = abs(complex(record["p"], record["q"])) * base_kva
        setpoint_kva = abs(complex(record["p_set"], record["q_set"])) * base_kva
        if kva > der.rating_kva or abs(record["inductor" if circuit.clock["dq"][0] else "i"]) > record["current_limit"]:
            problems.append(
                f"{label(der)} would carry {kva:.4g} of its {der.rating_kva:g} kVA, at {abs(record['v']):.2f} pu"
            )
        elif setpoint_kva > der.rating_kva:
            problems.append(f"{label(der)} needs a setpoint of {setpoint_kva:.4g} kVA, above its rating")
    for record, diesel in zip(circuit.diesels, spec.diesels, strict=True):
        if not 0 <= record["shaft"] <= SHAFT_LIMIT_PU or record["emf"] > EXCITATION_LIMIT_PU:
            problems.append(
                f"{label(diesel)} would need {record['shaft']:.2f} pu of shaft power and {record['emf']:.2f} pu of emf"
            )
    for record, pv in zip(circuit.pvs, spec.pvs, strict=True):
        if abs(record["order"]) > record["current_limit"]:
            problems.append(f"{label(pv)} would pass its current limit")
    size = np.abs(circuit.buses["v"])
    name = max(circuit.bus_index, key=lambda name: abs(size[circuit.bus_index[name]] - 1))
    if abs(size[circuit.bus_index[name]] - 1) > 1 - LOWEST_RECOVERY_PU:
        problems.append(f"bus[{name}] would be at {size[circuit.bus_index[name]]:.2f} pu")
    return problems
