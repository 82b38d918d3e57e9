"""The memory layout that the kernel shares with Python. All is per unit of one base, and angles are in radians.

Every field is 8 or 16 bytes, so that a whole plant is one array of floats. A field ending in `_old` holds the value of
one step earlier. Phasors turn at the deviation from nominal frequency.
"""

import numpy as np


def _record(whole: str, real: str, phasor: str) -> np.dtype[np.void]:
    kinds = ((whole, np.int64), (real, np.float64), (phasor, np.complex128))
    return np.dtype([(name, kind) for names, kind in kinds for name in names.split()], align=True)


CLOCK = _record(
    # stale: the admittances have changed. varying: they change in every step. head: the newest row of the history.
    whole="step steps_per_row steps_per_noise rows head dq stale varying random",
    # slow_s is the step of the controls; at 0 only the network is solved.
    real="step_s slow_s nominal_rad_s ambient",
    phasor="",
)

# Buses are numbered in the order of elimination, and the one after the last is the ground.
BUS = _record(whole="", real="conductance susceptance fault charge", phasor="v v_old")

# It carries i from a to b: z i + L di/dt = gain v[a] - v[b] + emf. Sources have the ground as a.
BRANCH = _record(whole="a b slot closed", real="gain slip", phasor="z emf i i_old y norton")

# It draws power * recovery * |v|², with P and Q scaled by the two parts of 1 + drift.
LOAD = _record(whole="bus", real="recovery recovery_rate wander memory", phasor="power slope drift i i_old y norton")

INVERTER = _record(
    whole="bus running limited",
    real="p_set q_set p q frequency_droop voltage_droop angle_leak voltage_rate filter_rate "
    "angle angle_set slip magnitude angle_noise voltage_noise current_limit virtual "
    "filter_r filter_x capacitor_b damping_r voltage_kp voltage_ki current_kp current_ki "
    "current_feedforward voltage_feedforward base_v base_a",
    phasor="coupling reference v v_seen demand i i_old inductor inductor_old capacitor capacitor_old "
    "voltage_sum voltage_sum_old current_sum current_sum_old "
    "y series divider cap_y cap_z from_i from_v emf order drive rest",
)

DIESEL = _record(
    whole="branch",
    real="rating inertia_s damper damping governor_gain governor_rate regulator_gain regulator_rate "
    "p_set emf_set v_set angle speed shaft emf load_angle",
    phasor="",
)

PV = _record(whole="bus live", real="current_limit angle slip", phasor="power slope order i")
