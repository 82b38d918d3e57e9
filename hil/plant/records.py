"""The record that the kernel keeps of each kind of element, and its settings from the plant file.

All is per unit of one base, and angles are in radians. Every field is 8 or 16 bytes, so that a whole plant is one array
of floats, and flags are 0 or 1. A field ending in `_old` holds the value of one step earlier. Phasors turn at the
deviation from nominal frequency. `supplied` is a source's power at the last row of the trace.
"""

import math
from typing import Any

import numpy as np

from hil.plant.elements import Diesel, InnerLoops, Inverter, Load, Pv
from hil.plant.equipment import FrequencyWatt, VoltVar
from hil.plant.kernel import SHAFT_LIMIT_PU

Fields = dict[str, Any]

POWER_LOAD_S = 0.02  # a load that held its power at once would be unstable behind any inductance
PV_CURRENT_LIMIT_PU = 1.1
# A droop of zero is taken as this one, so that the power flow needs no other kind of bus, and such sets share equally.
FLATTEST_PU = 1e-7
# A regulator in constant var acts on its error in Q times its droop. These stand in for gains that are left at zero.
VAR_DROOP_PU, VAR_KI = 0.05, 5.0
MOTORING_PCT = 12.0
_INSTANT_S = 1e-9  # stands in for a time constant of zero
_LN_10 = math.log(10)  # time constants in a response to 90 %


def _record(whole: str = "", real: str = "", phasor: str = "") -> np.dtype[np.void]:
    kinds = ((whole, np.int64), (real, np.float64), (phasor, np.complex128))
    return np.dtype([(name, kind) for names, kind in kinds for name in names.split()], align=True)


CLOCK = _record(
    # stale: the admittances have changed. varying: they change in every step. head: the newest row of the history.
    # alarm: something unscheduled, such as a relay's trip, has yet to be acted on.
    whole="step steps_per_row steps_per_noise rows head dq stale varying random alarm",
    # slow_s is the step of the controls; at 0 only the network is solved.
    # A reactance times reactance_rate is the kernel's L/b, and a susceptance times it is C/b.
    real="step_s slow_s nominal_rad_s ambient reactance_rate",
)

# Buses are numbered in the order of elimination, and the one after the last is the ground.
BUS = _record(real="conductance susceptance fault charge start_slip", phasor="v v_old")

# It carries i from a to b: z i + L di/dt = gain v[a] - v[b] + emf. Sources have the ground as a.
# charging is the susceptance at each end of a line. waiting: it will close once its two sides are in step.
BRANCH = _record("a b slot", "closed waiting gain charging slip", "z emf i i_old y norton supplied")

# These two are outside the circuit's memory, and a field ending in `at` is a place in it.
METER = _record("v_at i_at", "base_v base_a", "v_seen")
# Once its signal has been beyond the level, on its side, for the delay, it sets its bit of a unit's `tripped`.
RELAY = _record("at armed_at trips_at bit", "side level delay_s held_s")

# It draws power * recovery * |v|², with P and Q scaled by the two parts of 1 + drift. A motor draws `surge`
# besides, while `run_up` goes from 0 to 1. With shedding it is `watched`: `slip` is what its relay measures, and
# `v_seen` its voltage at the last row of the trace.
LOAD = _record(
    whole="bus",
    real="recovery recovery_rate wander memory run_up run_up_rate size watched slip tripped shed_pct",
    phasor="power slope drift i i_old y norton locked surge v_seen",
)


def load_settings(load: Load) -> Fields:
    rate = {"impedance": 0, "power": 1 / POWER_LOAD_S, "recovering": 1 / load.recovery_s}[load.model]
    return {"recovery_rate": rate, "wander": load.wander_pct / 100, "watched": bool(load.shedding)}


# loops: it has the inner loops of the dq model. p_over to q_under are the integrals of the limit loops.
# While it is `moving`, P* and Q* go to `aim`, through ramped, lagged and followed.
# stopped: its own firmware holds it off. shares: it has no stated P*. The last line is only for the trace.
INVERTER = _record(
    whole="bus",
    real="running stopped tripped limited loops shares start_voltage "
    "moving p_rate q_rate first_lag_s second_lag_s "
    "p_set q_set p q frequency_droop voltage_droop angle_leak voltage_rate filter_rate "
    "angle angle_set slip magnitude angle_noise voltage_noise current_limit virtual "
    "filter_r filter_x capacitor_b damping_r voltage_kp voltage_ki current_kp current_ki "
    "current_feedforward voltage_feedforward "
    "inertia damping washout_rate rotor washout reactance emf_kp emf_ki emf_max emf_sum size "
    "p_min p_max q_min q_max p_kp p_ki q_kp q_ki p_low p_high p_over p_under q_over q_under "
    "soc soc_min soc_max soc_rate taper charge discharge efficiency "
    "hz voltage island tied",
    phasor="coupling reference v demand i i_old inductor inductor_old capacitor capacitor_old "
    "voltage_sum voltage_sum_old current_sum current_sum_old "
    "y series divider cap_y cap_z from_i from_v emf order drive rest aim ramped lagged followed supplied",
)


def inverter_settings(der: Inverter, base_kva: float, nominal_hz: int, dq: bool) -> Fields:
    rating, ohm, omega = der.rating_kva / base_kva, der.voltage_v**2 / (1000 * base_kva), math.tau * nominal_hz
    droop, loops = der.droop, der.limit_loops

    def power(stated: float | None, default_pu: int) -> float:
        return default_pu * rating if stated is None else stated / base_kva

    fields = _inner_loops(der.inner, rating, ohm, omega) | {
        "running": der.running,
        "loops": dq and not der.regfm,
        "p_set": power(der.p_kw, 0),
        "q_set": power(der.q_kvar, 0),
        "shares": der.running and der.p_kw is None,
        "start_voltage": der.start_voltage_pu or 0,
        "frequency_droop": droop.rated_rad_s(der.rating_kva, nominal_hz) / rating,
        "voltage_droop": droop.rated_pu(der.rating_kva, der.voltage_v) / rating,
        "angle_leak": 1 / droop.angle_tau_s if droop.angle_tau_s else 0,
        "voltage_rate": 1 / droop.voltage_tau_s if droop.voltage_tau_s else 0,
        "filter_rate": der.power_filter_rad_s,
        "current_limit": der.current_limit_pu * rating,
        "coupling": der.coupling.per_unit(ohm / rating) / rating,
    }
    if der.regfm or der.battery:
        fields |= {"p_min": power(der.p_min_kw, -1), "p_max": power(der.p_max_kw, 1)}
        fields |= {"p_kp": loops.p_kp * omega / rating, "p_ki": loops.p_ki * omega / rating}
    if model := der.regfm:
        fields |= {"q_min": power(der.q_min_kvar, -1), "q_max": power(der.q_max_kvar, 1)}
        fields |= {"q_kp": loops.q_kp / rating, "q_ki": loops.q_ki / rating, "reactance": model.x_pct / 100 / rating}
        fields |= {"emf_kp": model.voltage_kp, "emf_ki": model.voltage_ki, "emf_max": model.emf_max_pu}
    if machine := der.regfm_b1:
        fields |= {"inertia": 2 * machine.inertia_s * rating / omega, "washout_rate": machine.washout_rad_s}
        fields |= {"damping": machine.damping_pu * rating / omega}
    if battery := der.battery:
        fields |= {"soc": battery.soc_pct, "soc_min": battery.min_soc_pct, "soc_max": battery.max_soc_pct}
        fields |= {"soc_rate": 100 * base_kva / (3600 * battery.energy_kwh), "taper": battery.taper_pct}
        fields |= {"charge": power(battery.charge_kw, 1), "discharge": power(battery.discharge_kw, 1)}
        fields |= {"efficiency": battery.efficiency_pct / 100}
    return fields


def _inner_loops(inner: InnerLoops, rating: float, base_ohm: float, omega: float) -> Fields:
    def ohms(stated: float | None, default_pu: float, unit: float = 1) -> float:
        return default_pu / rating if stated is None else stated * unit / base_ohm

    def siemens(stated: float | None, default_pu: float, unit: float = 1) -> float:
        return default_pu * rating if stated is None else stated * unit * base_ohm

    return inner.model_dump(include={"current_feedforward", "voltage_feedforward"}) | {
        "filter_x": ohms(inner.filter_mh, 0.1, 1e-3 * omega),
        "filter_r": ohms(inner.filter_ohm, 0.02),
        "capacitor_b": siemens(inner.capacitor_uf, 0.1, 1e-6 * omega),
        "damping_r": ohms(inner.damping_ohm, 0.2),
        "voltage_kp": siemens(inner.voltage_kp, 1),
        "voltage_ki": siemens(inner.voltage_ki, 2000),
        "current_kp": ohms(inner.current_kp, 2.5),
        "current_ki": ohms(inner.current_ki, 3500),
    }


# Its stator is a branch. The shaft stays between floor and ceiling, which ramps to load and unload the set.
DIESEL = _record(
    whole="bus branch",
    real="base_load constant_var tripped "
    "rating inertia_s damper damping governor_gain governor_rate regulator_gain regulator_rate "
    "p_set emf_set v_set angle speed shaft emf load_angle "
    "speed_set q_set voltage_droop regulator_ki p floor ceiling ceiling_rate "
    "actuator_gain t1_s t2_s t3_s t4_s t5_s t6_s dead_time_s box box_rate valve lagged throttle delayed delayed_rate",
)


def diesel_settings(diesel: Diesel, base_kva: float, nominal_hz: float) -> Fields:
    """Per unit of the engine's rating. The file gives the machine's figures on its kVA."""
    fields = diesel.model_dump(include={"base_load", "constant_var", "regulator_gain"}) | {
        "rating": diesel.rating_kw / base_kva,
        "inertia_s": diesel.inertia_s / diesel.power_factor,
        "damper": diesel.damper_pu / diesel.power_factor,
        "damping": diesel.damping_pu / diesel.power_factor,
        "governor_gain": 100 / (diesel.droop_pct or 100 * FLATTEST_PU),
        "governor_rate": 1 / diesel.governor_s,
        "regulator_rate": 1 / diesel.regulator_s,
        "regulator_ki": diesel.regulator_ki or VAR_KI * diesel.constant_var,
        "voltage_droop": diesel.voltage_droop_pct / 100 * diesel.power_factor or VAR_DROOP_PU * diesel.constant_var,
        "speed_set": (diesel.frequency_hz or nominal_hz) / nominal_hz - 1,
        "p_set": diesel.p_kw / diesel.rating_kw,
        "q_set": diesel.q_kvar / diesel.rating_kw,
        "v_set": diesel.voltage_pu or 0.0,
        "floor": -(MOTORING_PCT * diesel.detailed if diesel.motoring_pct is None else diesel.motoring_pct) / 100,
        "ceiling": SHAFT_LIMIT_PU,
    }
    if governor := diesel.governor:
        times = governor.model_dump(exclude={"gain"})
        fields |= {name: max(time_s, _INSTANT_S) for name, time_s in times.items()} | {"actuator_gain": governor.gain}
    return fields


# output ramps back after a cessation, and entry after a trip. fit_s: how long the bus has been fit to return to.
# It is live while it is in service and another source forms its island.
PV = _record(
    whole="bus",
    real="live in_service tripped "
    "current_limit angle slip size deadband curtailing curtail_rate curtailed v1 v2 v3 v4 most_vars var_rate vars "
    "cease_below cease_above restore_rate output entry_rate entry fit_s",
    phasor="power slope order i supplied",
)


def pv_settings(pv: Pv, base_kva: float, nominal_hz: float) -> Fields:
    rating, watt, var = pv.rating_kva / base_kva, pv.frequency_watt or FrequencyWatt(), pv.volt_var or VoltVar()
    fields = {
        "live": pv.running,
        "current_limit": PV_CURRENT_LIMIT_PU * rating,
        "deadband": math.tau * watt.deadband_hz,
        "curtailing": bool(pv.frequency_watt) * rating / (math.tau * nominal_hz * watt.droop_pct / 100),
        "curtail_rate": _LN_10 / watt.response_s,
        "most_vars": bool(pv.volt_var) * rating * var.q_pu,
        "var_rate": _LN_10 / var.response_s,
        **dict(zip(("v1", "v2", "v3", "v4"), var.voltages_pu, strict=True)),
        "entry_rate": 1 / _INSTANT_S,
    }
    if ride := pv.ride_through:
        fields |= {"cease_below": ride.cease_below_pu, "cease_above": ride.cease_above_pu}
        fields |= {"restore_rate": 1 / ride.restore_s, "entry_rate": 1 / ride.ramp_s}
    return fields
