"""The steady state on droop alone, by Newton's method, and every state of the models set to it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from akooc._files.errors import InputError
from hil.plant.circuit import Circuit, fill
from hil.plant.elements import Inverter, Shunt
from hil.plant.graph import islands
from hil.plant.kernel import EXCITATION_LIMIT_PU, LEAKAGE_PU, LOWEST_RECOVERY_PU, SHAFT_LIMIT_PU
from hil.plant.records import FLATTEST_PU
from hil.plant.spec import label

MAX_ITERATIONS = 40
_NUDGE = 1e-7
_OF_A_BRANCH = ("a", "b", "z", "gain", "closed", "charging")
_RIGID = 1e12  # the Q, for each unit of error, with which an inverter holds its start_voltage_pu


class UnsoundPlantError(InputError):
    """The file is well formed, but the plant that it describes cannot run, even on droop alone."""


def settle(circuit: Circuit) -> None:
    """Put the circuit in its steady state, or raise InputError with the reason that it has none."""
    _check_connected(circuit)
    _set_states(circuit, *_solve(circuit))
    if problems := [f"{circuit.spec.origin}: no steady state: {each}" for each in _beyond_limits(circuit)]:
        raise UnsoundPlantError("\n".join(problems))


def _solve(circuit: Circuit) -> tuple[Any, Any]:
    """The voltage and the slip, the frequency's deviation, of each node: the buses, and then the inverters' terminals.

    In an island that no grid holds, the first angle is fixed and one more unknown balances the power. That is the share
    which the inverters without a stated P* take up at nominal frequency or an isochronous set's, or else the slip.
    """
    from scipy.sparse import csc_array, linalg  # slow to import

    ders, sets, labels = circuit.inverters, circuit.diesels, circuit.islands()
    _, first, island = np.unique(np.append(labels, labels[ders["bus"]]), return_index=True, return_inverse=True)
    count, of_ders = len(island), island[circuit.ground :]
    tied = (np.arange(len(first)) == island[circuit.utility["b"]]) & (circuit.utility["closed"] == 1)
    sharing = np.bincount(of_ders, ders["shares"], len(first)) > 0
    if (ders["angle_leak"] * ders["running"] * ~(tied | sharing)[of_ders]).any():
        raise InputError(
            f"{circuit.spec.origin}: no steady state: an angle droop holds nominal frequency, so one inverter has to "
            "balance the load; leave p_kw out of at least one [[inverter]]"
        )
    held_slip, balance = np.zeros((2, len(first)))
    isochronous = sets[[diesel.running and not diesel.droop_pct for diesel in circuit.spec.diesels]]
    held_slip[island[isochronous["bus"]]] = isochronous["speed_set"] * circuit.nominal_rad_s

    def slip_and_share(balance: Any) -> tuple[Any, Any]:
        return (held_slip * ~tied + balance * ~sharing)[island], (balance * sharing)[island]

    # The unknowns are the angles, the magnitudes and the balances. The equations are P, Q and what each island fixes.
    v, nodes, last = np.ones(count, complex), np.arange(count), 2 * count + np.arange(len(first))
    for _ in range(MAX_ITERATIONS):
        size, (slip, share) = np.abs(v), slip_and_share(balance)
        supplied = _supplied(circuit, size, slip, share)
        per_size = (_supplied(circuit, size + _NUDGE, slip, share) - supplied) / _NUDGE
        per_balance = (_supplied(circuit, size, *slip_and_share(balance + _NUDGE)) - supplied) / _NUDGE
        a, b, y, source = _admittances(circuit, slip)
        terms, sent = v[a] * (y * v[b]).conj(), -v * source.conj()
        np.add.at(sent, a, terms)
        rows = np.concatenate([a, nodes, a, nodes, nodes])
        columns = np.concatenate([b, nodes, count + b, count + nodes, last[island]])
        slopes = np.concatenate([-1j * terms, 1j * sent, terms / size[b], sent / size - per_size, -per_balance])
        places = np.concatenate([rows, count + rows, last]), np.r_[columns, columns, np.where(tied, last, first)]
        jacobian = csc_array((np.concatenate([slopes.real, slopes.imag, np.ones(len(last))]), places))
        missing = supplied - sent
        try:
            step = linalg.splu(jacobian).solve(np.concatenate([missing.real, missing.imag, np.zeros(len(last))]))
        except RuntimeError:
            break
        cut = min(1.0, 0.3 / (np.abs(step[: 2 * count]).max() + 1e-300))
        turn, rise, more = np.split(cut * step, [count, 2 * count])
        if not np.isfinite(step).all() or (size + rise).min() < 0.05:
            break
        v, balance = (size + rise) * v / size * np.exp(1j * turn), balance + more
        if np.abs(step).max() < 1e-8:
            return v, slip_and_share(balance)[0]
    raise UnsoundPlantError(
        f"{circuit.spec.origin}: no steady state: the power flow does not converge, with "
        f"{abs(circuit.loads['power'].sum()) * circuit.base_kva:.4g} kVA of load on {circuit.spec.capacity_kva:g} kVA "
        "of sources. Check the units of the loads and of the impedances"
    )


def _admittances(circuit: Circuit, slip: Any) -> tuple[Any, Any, Any, Any]:
    """The rows, columns and entries that add up to the nodal matrix, and the grid's Norton current at each node."""
    ders, buses, speed, nodes = circuit.inverters, circuit.buses, _speed(circuit, slip), np.arange(len(slip))
    own, terminals = np.split(nodes, [circuit.ground])
    couplings = np.zeros(len(ders), circuit.branches.dtype)
    fill(couplings, a=terminals, b=ders["bus"], z=ders["coupling"], gain=1, closed=1)
    branches = np.delete(circuit.branches, circuit.diesels["branch"])
    branches["gain"] *= branches["a"] != circuit.ground  # the first terminal has the ground's number here
    a, b, z, gain, closed, charging = (np.append(couplings[field], branches[field]) for field in _OF_A_BRANCH)
    series, charging = closed / _at(z, speed[b]), 1j * speed[b] * closed * charging
    shunt = LEAKAGE_PU + buses["conductance"] + 1j * speed[own] * buses["susceptance"]
    y = np.concatenate([shunt, series * gain**2 + charging, series + charging, -series * gain, -series * gain])
    source = (nodes == b[-1]) * series[-1] * circuit.utility["emf"]
    return np.concatenate([own, a, b, a, b]), np.concatenate([own, a, b, b, a]), y, source


def _supplied(circuit: Circuit, size: Any, slip: Any, share: Any) -> Any:
    """The power that the sources and loads put into each node in the end, at its voltage and frequency."""
    ders, at, power = circuit.inverters, np.arange(circuit.ground, len(size)), np.zeros(len(size), complex)
    p = ders["p_set"] + (ders["shares"] * share[at] - slip[at]) / ders["frequency_droop"]
    q = ders["q_set"] + (1 - size[at]) / ders["voltage_droop"]
    q = np.where(ders["start_voltage"], _RIGID * (ders["start_voltage"] - size[at]), q)
    power[at] = ders["running"] * (p + 1j * q)
    loads, at = circuit.loads, circuit.loads["bus"]
    admittance = _load_admittance(loads["power"], _speed(circuit, slip[at]))
    np.subtract.at(power, at, admittance.conj() * np.where(loads["recovery_rate"], 1, size[at] ** 2))
    sets, at = circuit.diesels, circuit.diesels["bus"]
    np.add.at(power, at, circuit.stators_closed * _diesel_power(sets, slip[at] / circuit.nominal_rad_s, size[at]))
    pvs, at = circuit.pvs, circuit.pvs["bus"]
    np.add.at(power, at, pvs["live"] * (pvs["power"] + _pv_support(pvs, slip[at], size[at])))
    return power


def _speed(circuit: Circuit, slip: Any) -> Any:
    """What reactances are scaled by. The phasor model keeps them at their nominal values."""
    return 1 + circuit.dq * slip / circuit.nominal_rad_s


def _at(z: Any, speed: Any) -> Any:
    return z.real + 1j * speed * z.imag


def _load_admittance(power: Any, speed: Any) -> Any:
    """An inductive load is R and L in series, and a capacitive one is R and C in parallel."""
    inductive = power.imag > 1e-12
    return np.where(inductive, 1 / _at(1 / np.where(inductive, power.conj(), 1), speed), _at(power.conj(), speed))


def _governed(sets: Any, speed: Any) -> Any:
    """The P that each set's governor takes off at this speed."""
    return (1 - sets["base_load"]) * sets["governor_gain"] * (speed - sets["speed_set"])


def _diesel_power(sets: Any, speed: Any, size: Any) -> Any:
    """A set without a `voltage_pu` gives its stated Q."""
    p = sets["p_set"] - _governed(sets, speed) - sets["damping"] * speed
    boost = (sets["v_set"] > 0) * (sets["v_set"] - size) / np.maximum(sets["voltage_droop"], FLATTEST_PU)
    return (p + 1j * (sets["q_set"] + boost)) * sets["rating"]


def _pv_support(pvs: Any, slip: Any, size: Any) -> Any:
    """What frequency-watt and volt-var add to each PV's power in the end."""
    low, high = (pvs["v2"] - size) / (pvs["v2"] - pvs["v1"]), (size - pvs["v3"]) / (pvs["v4"] - pvs["v3"])
    curtailed = (pvs["curtailing"] * (slip - pvs["deadband"])).clip(0, np.maximum(pvs["power"].real, 0))
    return -curtailed + 1j * pvs["most_vars"] * (low.clip(0, 1) - high.clip(0, 1))


def _set_states(circuit: Circuit, v: Any, slip: Any) -> None:
    size, speed, back = np.abs(v), _speed(circuit, slip), np.exp(-1j * slip * circuit.step_s)
    at: Any = slice(circuit.ground)
    fill(circuit.buses, v=v[at], v_old=v[at] * back[at], start_slip=slip[at])
    circuit.note_islands(circuit.islands())

    _settle_diesels(circuit, v[circuit.diesels["bus"]], slip[circuit.diesels["bus"]])
    branches, at = circuit.branches, circuit.branches["b"]
    across = branches["gain"] * np.append(circuit.buses["v"], 0)[branches["a"]] - v[at] + branches["emf"]
    i = branches["closed"] * across / _at(branches["z"], speed[at])
    fill(branches, i=i, i_old=i * back[at], supplied=v[at] * i.conj())

    loads, at = circuit.loads, circuit.loads["bus"]
    loads["recovery"] = np.where(loads["recovery_rate"], size[at] ** -2, 1)
    i = _load_admittance(loads["power"], speed[at]) * loads["recovery"] * v[at]
    fill(loads, i=i, i_old=i * back[at], v_seen=v[at], size=size[at], slip=slip[at])

    pvs, at = circuit.pvs, circuit.pvs["bus"]
    support = _pv_support(pvs, slip[at], size[at])
    power = pvs["live"] * (pvs["power"] + support)
    fill(pvs, angle=np.angle(v[at]), slip=slip[at], size=size[at], curtailed=-support.real, vars=support.imag)
    fill(pvs, order=power.conj() / size[at], i=(power / v[at]).conj(), supplied=power, in_service=1, output=1, entry=1)

    ders, at = circuit.inverters, slice(circuit.ground, None)
    i = (v[at] - v[ders["bus"]]) / _at(ders["coupling"], speed[at])
    power = v[at] * i.conj()
    settle_inverters(circuit, ders, v[at], i, slip[at])
    fill(ders, p=power.real, q=power.imag, angle_set=np.angle(v[at] + 1j * ders["reactance"] * i))
    fill(ders, hz=(circuit.nominal_rad_s + slip[at]) / (2 * np.pi), voltage=size[at], supplied=power)
    room = np.clip([ders["soc_max"] - ders["soc"], ders["soc"] - ders["soc_min"]] / (ders["taper"] + 1e-300), 0, 1)
    ders["p_low"] = np.maximum(ders["p_min"], np.where(ders["soc_rate"], -ders["charge"] * room[0], -np.inf))
    ders["p_high"] = np.minimum(ders["p_max"], np.where(ders["soc_rate"], ders["discharge"] * room[1], np.inf))
    # Rounding takes the solver's last digits off a setpoint that the file states.
    setpoint = power + slip[at] / ders["frequency_droop"] + 1j * (size[at] - 1) / ders["voltage_droop"]
    setpoint = np.round(setpoint * circuit.base_kva, 6)
    for field, kva in (("p_set", setpoint.real), ("q_set", setpoint.imag)):
        np.copyto(ders[field], kva / circuit.base_kva + 0.0, where=ders["running"] == 1)


def _settle_diesels(circuit: Circuit, v: Any, slip: Any) -> None:
    """A set that stands still is given the excitation that it would need for its stated power."""
    sets, on = circuit.diesels, circuit.stators_closed
    speed, stated = on * slip / circuit.nominal_rad_s, (sets["p_set"] + 1j * sets["q_set"]) * sets["rating"]
    i = (np.where(on, _diesel_power(sets, speed, abs(v)), stated) / v).conj()
    emf = v + _at(circuit.branches["z"][sets["branch"]], _speed(circuit, slip)) * i
    circuit.branches["emf"][sets["branch"]] = emf
    shaft = (emf * i.conj()).real / sets["rating"] + sets["damping"] * speed
    fill(sets, emf=abs(emf), emf_set=abs(emf), v_set=np.where(sets["v_set"], sets["v_set"], abs(v)))
    fill(sets, angle=np.angle(emf), speed=speed, load_angle=(emf / abs(emf) * v.conj()).imag)
    fill(sets, shaft=on * shaft, throttle=on * shaft, delayed=on * shaft)
    # p_kw is at the terminals, and the shaft also covers the stator's loss.
    np.copyto(sets["p_set"], shaft + _governed(sets, speed), where=on | (sets["base_load"] == 1))


def settle_inverters(circuit: Circuit, ders: Any, v: Any, i: Any, slip: Any) -> None:
    """Set the filters and inner loops of the records `ders` to carry `i` at `v` steadily."""
    speed, back = 1 + slip / circuit.nominal_rad_s, np.exp(-1j * slip * circuit.step_s)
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
    fill(ders, v=v, magnitude=np.abs(v), size=np.abs(v), slip=slip, rotor=slip, washout=slip, limited=0, virtual=0.0)
    fill(ders, emf_sum=np.abs(v + 1j * ders["reactance"] * i), p_over=0.0, p_under=0.0, q_over=0.0, q_under=0.0)


def _check_connected(circuit: Circuit) -> None:
    """An open tie may part the plant, if each part has an inverter."""
    labels, spec = circuit.islands(), circuit.spec
    whole = islands(circuit.ground, circuit.branches[: len(spec.branches)][["a", "b"]].tolist())
    joined = np.isin(labels, labels[circuit.inverters["bus"]]) & (whole == np.bincount(whole).argmax())
    if cut_off := [name for name, bus in circuit.bus_index.items() if not joined[bus]]:
        listed = ", ".join(cut_off[:10]) + (f" and {len(cut_off) - 10} more" if len(cut_off) > 10 else "")
        raise InputError(f"{spec.origin}: disconnected: no closed branch joins {listed} to the rest of the plant")
    forming: list[Shunt] = [each for each in spec.holding if isinstance(each, Inverter) or each.voltage_pu]
    forming += [grid for grid in spec.grids if grid.closed]
    formed = {labels[circuit.bus_index[source.bus]] for source in forming}
    if unformed := [name for name, bus in circuit.bus_index.items() if labels[bus] not in formed]:
        raise InputError(
            f"{spec.origin}: nothing holds the frequency and voltage of bus[{unformed[0]}] at the start. It needs a "
            "running inverter, a closed grid, or a running diesel set that has a voltage_pu and is not base_load"
        )


def _beyond_limits(circuit: Circuit) -> Iterator[str]:
    spec = circuit.spec
    for record, der in zip(circuit.inverters, spec.ders, strict=True):
        yield from (f"{label(der)} {problem}" for problem in _inverter_beyond_limits(record, der, circuit.base_kva))
    for record, diesel in zip(circuit.diesels, spec.diesels, strict=True):
        shaft, emf = record["shaft"], record["emf"]
        if not record["floor"] <= shaft <= SHAFT_LIMIT_PU or emf > EXCITATION_LIMIT_PU:
            yield f"{label(diesel)} would need {shaft:.2f} pu of shaft power and {emf:.2f} pu of emf"
    for record, pv in zip(circuit.pvs, spec.pvs, strict=True):
        if abs(record["order"]) > record["current_limit"]:
            yield f"{label(pv)} would pass its current limit"
        if pv.running and pv.ride_through and not record["cease_below"] <= record["size"] <= record["cease_above"]:
            yield f"{label(pv)} would cease, at {record['size']:.2f} pu"
    sizes = {name: abs(circuit.buses["v"][bus]) for name, bus in circuit.bus_index.items()}
    worst = max(sizes, key=lambda name: abs(sizes[name] - 1))
    if abs(sizes[worst] - 1) > 1 - LOWEST_RECOVERY_PU:
        yield f"bus[{worst}] would be at {sizes[worst]:.2f} pu"


def _inverter_beyond_limits(record: Any, der: Inverter, base_kva: float) -> Iterator[str]:
    kva, setpoint_kva = abs(record["supplied"]) * base_kva, np.hypot(record["p_set"], record["q_set"]) * base_kva
    if kva > der.rating_kva or abs(record["inductor" if record["loops"] else "i"]) > record["current_limit"]:
        yield f"would carry {kva:.4g} of its {der.rating_kva:g} kVA, at {record['voltage']:.2f} pu"
    elif setpoint_kva > der.rating_kva:
        yield f"needs a setpoint of {setpoint_kva:.4g} kVA, above its rating"
    elif der.running:
        for in_use, unit, fields in ((record["p_ki"], "kW", "p p_low p_high"), (der.regfm, "kvar", "q q_min q_max")):
            power, low, high = (record[field] * base_kva for field in fields.split())
            if in_use and not low - 1e-6 * base_kva <= power <= high + 1e-6 * base_kva:
                yield f"would give {power:.4g} {unit}, and is limited to between {low:z.4g} and {high:.4g}"
        if der.regfm and record["emf_sum"] > record["emf_max"]:
            yield f"would need {record['emf_sum']:.2f} pu of emf, above its emf_max_pu"
        if record["angle_leak"] and record["slip"]:
            yield "holds nominal frequency by its angle droop, against an isochronous set that holds another"
