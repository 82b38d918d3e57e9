"""The settings of each kind of source, in the fields of its record. `rating` is per unit of the plant's base."""

import math
from typing import Any

from hil.plant.elements import Diesel, Inverter, Pv
from hil.plant.equipment import FrequencyWatt, VoltVar
from hil.plant.kernel import SHAFT_LIMIT_PU

Fields = dict[str, Any]

PV_CURRENT_LIMIT_PU = 1.1
# A droop of zero is taken as this one, so that the power flow needs no other kind of bus, and such sets share equally.
FLATTEST_PU = 1e-7
# A regulator in constant var acts on its error in Q times its droop. These stand in for gains that are left at zero.
VAR_DROOP_PU, VAR_KI = 0.05, 5.0
_INSTANT_S = 1e-9  # stands in for a time constant of zero
_LN_10 = math.log(10)  # time constants in a response to 90 %


def inverter_fields(der: Inverter, base_kva: float, nominal_rad_s: float) -> Fields:
    """Those of the WECC models and of a battery."""
    rating, loops, fields = der.rating_kva / base_kva, der.limit_loops, Fields()
    if not (der.regfm or der.battery):
        return fields

    def limit(stated: float | None, sign: int) -> float:
        return sign * rating if stated is None else stated / base_kva

    fields |= {"p_min": limit(der.p_min_kw, -1), "p_max": limit(der.p_max_kw, 1)}
    fields |= {"p_kp": loops.p_kp * nominal_rad_s / rating, "p_ki": loops.p_ki * nominal_rad_s / rating}
    if model := der.regfm:
        fields |= {"q_min": limit(der.q_min_kvar, -1), "q_max": limit(der.q_max_kvar, 1)}
        fields |= {"q_kp": loops.q_kp / rating, "q_ki": loops.q_ki / rating, "reactance": model.x_pct / 100 / rating}
        fields |= {"emf_kp": model.voltage_kp, "emf_ki": model.voltage_ki, "emf_max": model.emf_max_pu}
    if machine := der.regfm_b1:
        fields |= {"inertia": 2 * machine.inertia_s * rating / nominal_rad_s, "washout_rate": machine.washout_rad_s}
        fields |= {"damping": machine.damping_pu * rating / nominal_rad_s}
    if battery := der.battery:
        fields |= {"soc": battery.soc_pct, "soc_min": battery.min_soc_pct, "soc_max": battery.max_soc_pct}
        fields |= {"soc_rate": 100 * base_kva / (3600 * battery.energy_kwh), "taper": battery.taper_pct}
        fields |= {"charge": limit(battery.charge_kw, 1), "discharge": limit(battery.discharge_kw, 1)}
        fields |= {"efficiency": battery.efficiency_pct / 100}
    return fields


def diesel_fields(diesel: Diesel, base_kva: float, nominal_hz: float) -> Fields:
    """Per unit of the engine's rating. The file gives the machine's figures on its kVA."""
    fields = {
        "rating": diesel.rating_kw / base_kva,
        "inertia_s": diesel.inertia_s / diesel.power_factor,
        "damper": diesel.damper_pu / diesel.power_factor,
        "damping": diesel.damping_pu / diesel.power_factor,
        "governor_gain": 100 / (diesel.droop_pct or 100 * FLATTEST_PU),
        "governor_rate": 1 / diesel.governor_s,
        "regulator_gain": diesel.regulator_gain,
        "regulator_rate": 1 / diesel.regulator_s,
        "regulator_ki": diesel.regulator_ki,
        "voltage_droop": diesel.voltage_droop_pct / 100 * diesel.power_factor,
        "speed_set": (diesel.frequency_hz or nominal_hz) / nominal_hz - 1,
        "p_set": diesel.p_kw / diesel.rating_kw,
        "q_set": diesel.q_kvar / diesel.rating_kw,
        "v_set": diesel.voltage_pu or 0.0,
        "floor": -diesel.motoring_pu,
        "ceiling": SHAFT_LIMIT_PU,
        "base_load": diesel.base_load,
        "constant_var": diesel.constant_var,
    }
    if diesel.constant_var:
        fields["voltage_droop"] = fields["voltage_droop"] or VAR_DROOP_PU
        fields["regulator_ki"] = diesel.regulator_ki or VAR_KI
    if governor := diesel.governor:
        times = governor.model_dump(exclude={"gain"})
        fields |= {name: max(time_s, _INSTANT_S) for name, time_s in times.items()} | {"actuator_gain": governor.gain}
    return fields


def pv_fields(pv: Pv, base_kva: float, nominal_rad_s: float) -> Fields:
    rating, watt, var = pv.rating_kva / base_kva, pv.frequency_watt or FrequencyWatt(), pv.volt_var or VoltVar()
    fields = {
        "current_limit": PV_CURRENT_LIMIT_PU * pv.rating_kva / base_kva,
        "deadband": math.tau * watt.deadband_hz,
        "curtailing": bool(pv.frequency_watt) * rating / (nominal_rad_s * watt.droop_pct / 100),
        "curtail_rate": _LN_10 / watt.response_s,
        "most_vars": bool(pv.volt_var) * rating * var.q_pu,
        "var_rate": _LN_10 / var.response_s,
        **dict(zip(("v1", "v2", "v3", "v4"), var.voltages_pu, strict=True)),
        "output": 1.0,
        "entry": 1.0,
        "entry_rate": 1 / _INSTANT_S,
    }
    if ride := pv.ride_through:
        fields |= {"cease_below": ride.cease_below_pu, "cease_above": ride.cease_above_pu}
        fields |= {"restore_rate": 1 / ride.restore_s, "entry_rate": 1 / ride.ramp_s}
    return fields
