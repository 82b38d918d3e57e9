"""One compiled stepper for both fidelities.

Every inductor, capacitor and inner loop is discretised by BDF2, x = H(x) + b dx/dt with H(x) = (4 x[n] - x[n-1]) / 3
and b = 2h/3. That turns each element into an admittance and a known current, so a step is one sparse solve. BDF2 is of
second order, and unlike the trapezoidal rule it does not ring after a switching. The phasor model is the same network
with 1/b = 0. Droops, governors and loads are slow, and are stepped explicitly.

numba compiles all that `run` and `measure` call into them. It is all in this one file, because numba's cache does not
notice a change in another. An external simulator's adapter calls `measure` and `follow` as plain Python.
"""

import cmath
import math
from collections.abc import Callable
from inspect import isfunction
from typing import Any

import numpy as np

Array = Any  # of the records in records.py, or of numbers

SLACK = 1e-4  # of a step, so that a time which rounding put just short of a step still reaches it
ARRIVED = 1e-7  # how near its aim a lagging setpoint stops
AMBIENT_CORRELATION_S = 0.06
LOWEST_RECOVERY_PU = 0.7  # below it, every load is an impedance
PV_CEASES_PU = 0.5
SHAFT_LIMIT_PU = 1.1
EXCITATION_LIMIT_PU = 2.0
DAMPER_LAG_S = 0.02
PV_LAG_S = 0.02
SHEDDING_LAG_S = 0.04  # of the frequency that a load's relay measures
SHEDDING_BLOCKED_PU = 0.5  # below it, that relay measures nothing
PLL_KP, PLL_KI, PLL_RANGE_RAD_S = 40.0, 400.0, 60.0
LEAKAGE_PU = 1e-9  # keeps a dead bus solvable
DIVERGED_PU = 1e3
LIMIT_PASSES = 30
# At its current limit an inverter acts as a source behind an impedance of this angle. Droop needs some reactance there
# to stay in step.
LIMIT_ANGLE = cmath.rect(1.0, math.radians(60))
UNWIND_PER_S = 2000.0
VIRTUAL_LAG_S = 0.01  # in the dq model, a virtual impedance that moved any faster would excite the network
LIMIT_SHIFT_PU = 0.1  # the most that the integral of a limit loop moves the frequency
LIMIT_SAG_PU = 0.5  # and the voltage
# IEEE 1547-2018 lets a unit enter service between these, with frequency counted from nominal.
FIT_PU, FIT_RAD_S = (0.917, 1.05), (-0.5 * math.tau, 0.1 * math.tau)

# Nothing here allocates, so arrays need no reference counts (_nrt). Nor does any C code call it.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "arcp", "nsz"}, "_nrt": False, "no_cfunc_wrapper": True}
_compiled: dict[object, Any] = {}


def compiled(function: Callable[..., Any], *arguments: Any) -> Any:
    """`run` or `measure` as machine code, which does not check that later arguments have the types of these first ones.

    That check would take as long as a step. numba is imported only now, so commands that step nothing start sooner.
    """
    if function not in _compiled:
        import numba.extending

        for inner in globals().values():
            if isfunction(inner) and inner not in (isfunction, compiled, run, measure) and not _compiled:
                numba.extending.register_jitable(forceinline=True, **_OPTIONS)(inner)
        _compiled[function] = numba.njit(function, cache=True, **_OPTIONS).compile(tuple(map(numba.typeof, arguments)))
    return _compiled[function]


def run(until: int, tables: Array, solver: Array, instruments: Array) -> int:
    """Step to `until`, a full trace or a trip. Return the step reached, or -1 if the plant has diverged."""
    memory, clocks, buses, branches, loads, inverters, diesels, pvs = tables
    columns, rows, matrix, v = solver
    relays, meters, history, taps, trace = instruments
    clock = clocks[0]
    while clock.step < until and clock.rows < len(trace) and not clock.alarm:
        if clock.ambient > 0 and clock.step % clock.steps_per_noise == 0:
            _shake_references(clock, inverters)
        _step_droops(clock, inverters)
        _step_machines(clock, buses, branches, diesels)
        _step_pvs(clock, buses, pvs)
        if clock.varying:
            _step_loads(clock, buses, loads)
        for _ in range(LIMIT_PASSES):
            if clock.stale:
                _stamp(clock, buses, branches, loads, inverters, matrix)
                _factorise(columns, rows, matrix)
            _inject(clock, buses, branches, loads, inverters, pvs, v)
            _solve(columns, rows, matrix, v)
            _update(clock, buses, branches, loads, inverters, v)
            if clock.dq or not clock.stale:
                break
        clock.step += 1
        _remember(clock, memory, meters, history)
        if clock.step % clock.steps_per_row == 0:
            _wander(clock, loads)
            _watch_loads(clock, buses, loads)
            if not _watch_sources(clock, buses, branches, inverters, pvs, history):
                return -1
            for k in range(len(taps)):
                trace[clock.rows, k] = memory[taps[k]]
            clock.rows += 1
            _time_relays(clock, memory, relays)
    return clock.step


def measure(window_s: float, late_s: float, means: Array, clocks: Array, meters: Array, history: Array) -> None:
    """Fill each row of `means` for one window. They follow one another, and the last ends `late_s` after this step."""
    clock = clocks[0]
    steps = min(max(round(window_s / clock.step_s), 1), len(history) - 1)
    span = steps * clock.step_s
    for row in range(len(means)):
        ago_s = (len(means) - 1 - row) * window_s - late_s
        back = min(max(math.ceil(ago_s / clock.step_s - SLACK), 0), len(history) - 1 - steps)
        new, old = history[clock.head - back], history[clock.head - back - steps]
        # The mean of a turning phasor is too short. Its centre also lies up to a step from the window's.
        early_s = back * clock.step_s - ago_s + (span - clock.step_s - window_s) / 2
        for k in range(len(meters)):
            mean, slip = means[row, k], (new[k, 2].real - old[k, 2].real) / span
            x = min(abs(slip) * span / 2, 1.0) + 1e-9
            scale = cmath.rect(math.sin(x / steps) / math.sin(x), slip * early_s)
            mean["voltage_v"] = (new[k, 0] - old[k, 0]) * scale * meters[k].base_v
            mean["current_a"] = (new[k, 1] - old[k, 1]) * scale * meters[k].base_a
            mean["frequency_hz"] = (clock.nominal_rad_s + slip) / math.tau


def follow(h: float, der: Array) -> complex:
    """The setpoint P + jQ passes a ramp and two lags on its way to the droop. Returns its mean there over `h`."""
    p, p_mean = _ramp(der.ramped.real, der.aim.real, h * der.p_rate)
    q, q_mean = _ramp(der.ramped.imag, der.aim.imag, h * der.q_rate)
    der.ramped = complex(p, q)
    der.lagged, mean = _trail(der.lagged, complex(p_mean, q_mean), h, der.first_lag_s)
    der.followed, mean = _trail(der.followed, mean, h, der.second_lag_s)
    der.moving = _square(der.lagged - der.aim) + _square(der.followed - der.aim) > ARRIVED * ARRIVED
    return mean if der.moving else der.aim


def _ramp(value: float, aim: float, reach: float) -> tuple[float, float]:
    """Where it gets to, if it can go as far as `reach`, and its mean on the way."""
    gap = aim - value
    if abs(gap) <= reach:
        return aim, aim - gap / (2 * reach) * abs(gap)
    step = math.copysign(reach, gap)
    return value + step, value + step / 2


def _trail(value: complex, aim: complex, h: float, lag_s: float) -> tuple[complex, complex]:
    """The same for a lag. Its mean follows from output = input - lag × d(output)/dt."""
    change = _times(min(h / (lag_s + h / 2), 1.0), aim - value)
    return value + change, aim - _times(lag_s / h, change)


def _step_droops(clock: Array, inverters: Array) -> None:
    """dθ/dt = -θ/τθ - σω (P - P*) and τV dV/dt = 1 - V - σV (Q - Q*), on filtered powers: (1) and (4) in one."""
    h = clock.slow_s
    for der in inverters:
        if der.moving:
            setpoint = follow(h, der)
            der.p_set, der.q_set = setpoint.real, setpoint.imag
        power = der.v * der.i.conjugate()
        weight = _lag(h * der.filter_rate)
        der.p += weight * (power.real - der.p)
        der.q += weight * (power.imag - der.q)
        if der.inertia:
            der.slip = _swing(h, der)
        else:
            der.slip = -der.angle_leak * der.angle - der.frequency_droop * (der.p - der.p_set)
        if der.p_ki:
            der.slip += _hold_power(clock, der, power.real)
        der.angle += h * der.slip
        if der.angle_leak == 0:
            der.angle = _wrapped(der.angle)
        aim = 1 - der.voltage_droop * (der.q - der.q_set)
        der.magnitude += (_lag(h * der.voltage_rate) if der.voltage_rate else 1.0) * (aim - der.magnitude)
        size = _hold_voltage(h, der, weight) if der.emf_ki else der.magnitude
        angle = der.angle_set + der.angle + der.angle_noise
        der.reference = _times(max(size + der.voltage_noise, 0.0), _turn(angle))


def _swing(h: float, der: Array) -> float:
    """REGFM_B1: 2H dω/dt = P* - P - ω/σω - D2 s/(s + ωD) ω. Implicit in ω, as D2/2H is large."""
    push = der.inertia * der.rotor + h * (der.p_set - der.p + der.damping * der.washout)
    der.rotor = push / (der.inertia + h * (1 / der.frequency_droop + der.damping))
    der.washout += _lag(h * der.washout_rate) * (der.rotor - der.washout)
    return der.rotor


def _hold_power(clock: Array, der: Array, p: float) -> float:
    """Count the battery's charge, and return the shift of frequency that keeps P within its limits."""
    h, most = clock.slow_s, LIMIT_SHIFT_PU * clock.nominal_rad_s
    der.p_low, der.p_high = der.p_min, der.p_max
    if der.soc_rate:
        drain = p / der.efficiency if p > 0 else p * der.efficiency
        der.soc = _clip(der.soc - h * der.soc_rate * drain, 0.0, 100.0)
        der.p_high = min(der.p_max, der.discharge * _clip((der.soc - der.soc_min) / der.taper, 0.0, 1.0))
        der.p_low = max(der.p_min, -der.charge * _clip((der.soc_max - der.soc) / der.taper, 0.0, 1.0))
    der.p_over, down = _limit_loop(der.p_over, der.p - der.p_high, der.p_kp, h * der.p_ki, most)
    der.p_under, up = _limit_loop(der.p_under, der.p_low - der.p, der.p_kp, h * der.p_ki, most)
    return up - down


def _hold_voltage(h: float, der: Array, weight: float) -> float:
    """REGFM_A1 and B1: the emf, from a PI loop on the filtered voltage. Its reference yields at a limit of Q."""
    der.size += weight * (_size(der.v) - der.size)
    der.q_over, down = _limit_loop(der.q_over, der.q - der.q_max, der.q_kp, h * der.q_ki, LIMIT_SAG_PU)
    der.q_under, up = _limit_loop(der.q_under, der.q_min - der.q, der.q_kp, h * der.q_ki, LIMIT_SAG_PU)
    error = der.magnitude + up - down - der.size
    der.emf_sum = _clip(der.emf_sum + h * der.emf_ki * error, 0.0, der.emf_max)
    return min(der.emf_sum + der.emf_kp * error, der.emf_max)


def _limit_loop(integral: float, excess: float, kp: float, ki_h: float, most: float) -> tuple[float, float]:
    """A PI loop that acts one way only: its new integral, and its output."""
    integral = _clip(integral + ki_h * excess, 0.0, most)
    return integral, _clip(integral + kp * excess, 0.0, most)


def _step_machines(clock: Array, buses: Array, branches: Array, diesels: Array) -> None:
    """2H dω/dt = Pm - Pe - D ω - Dd (ω - ω of the bus), with a governor, and a PI regulator behind a lag."""
    h = clock.slow_s
    for diesel in diesels:
        stator = branches[diesel.branch]
        if not stator.closed:
            continue
        v = buses[stator.b].v
        air_gap = (stator.emf * stator.i.conjugate()).real / diesel.rating
        parting = ((_turn(diesel.angle) * v.conjugate()).imag - diesel.load_angle) / DAMPER_LAG_S
        diesel.load_angle += h * parting
        braking = air_gap + diesel.damping * diesel.speed + diesel.damper * parting / clock.nominal_rad_s
        diesel.speed += h * (diesel.shaft - braking) / (2 * diesel.inertia_s)
        diesel.angle = _wrapped(diesel.angle + h * clock.nominal_rad_s * diesel.speed)
        _govern(h, diesel)
        power, size = _times(1 / diesel.rating, v * stator.i.conjugate()), _size(v)
        diesel.p = power.real
        if diesel.ceiling_rate < 0:  # a set that unloads sheds its Q too
            aim = size - power.imag
        else:
            sag = 0.0 if diesel.constant_var else diesel.v_set - size
            error = sag - diesel.voltage_droop * (power.imag - diesel.q_set)
            diesel.emf_set = _clip(diesel.emf_set + h * diesel.regulator_ki * error, 0.0, EXCITATION_LIMIT_PU)
            aim = diesel.emf_set + diesel.regulator_gain * error
        diesel.emf += _lag(h * diesel.regulator_rate) * (_clip(aim, 0.0, EXCITATION_LIMIT_PU) - diesel.emf)
        stator.emf = _times(diesel.emf, _turn(diesel.angle))
    utility = branches[len(branches) - 1]
    if utility.slip:
        utility.emf *= _turn(h * utility.slip)


def _govern(h: float, diesel: Array) -> None:
    """A lag on the droop's power, or DEGOV with droop from its throttle. DEGOV's blocks are stepped implicitly.

    The dead time T is the Padé form 1 - Ts/(1 + Ts/2 + T²s²/12), so that it has modes and fits any step.
    """
    top = diesel.ceiling = _clip(diesel.ceiling + h * diesel.ceiling_rate, 0.0, SHAFT_LIMIT_PU)
    speed = diesel.speed_set if diesel.base_load else diesel.speed  # in base load it sees no error of speed
    if not diesel.actuator_gain:
        aim = _clip(diesel.p_set - diesel.governor_gain * (speed - diesel.speed_set), diesel.floor, top)
        diesel.shaft = min(diesel.shaft + _lag(h * diesel.governor_rate) * (aim - diesel.shaft), top)
        diesel.throttle = diesel.delayed = diesel.shaft
        return
    error = diesel.speed_set - speed - (diesel.throttle - diesel.p_set) / diesel.governor_gain
    diesel.box_rate = _rate(h, error - diesel.box, diesel.box_rate, diesel.t1_s, diesel.t1_s * diesel.t2_s)
    diesel.box += h * diesel.box_rate
    diesel.valve += h * (diesel.box + diesel.t3_s * diesel.box_rate - diesel.valve) / (diesel.t5_s + h)
    rate = (diesel.valve - diesel.lagged) / (diesel.t6_s + h)
    diesel.lagged += h * rate
    throttle = diesel.throttle + h * diesel.actuator_gain * (diesel.lagged + diesel.t4_s * rate)
    diesel.throttle, dead_s = _clip(throttle, diesel.floor, top), diesel.dead_time_s
    diesel.delayed_rate = _rate(h, diesel.throttle - diesel.delayed, diesel.delayed_rate, dead_s / 2, dead_s**2 / 12)
    diesel.delayed += h * diesel.delayed_rate
    diesel.shaft = diesel.throttle - dead_s * diesel.delayed_rate


def _rate(h: float, error: float, rate: float, first: float, second: float) -> float:
    """The next dx/dt of second d²x/dt² + first dx/dt = error, where the error falls as x rises."""
    return (second * rate + h * error) / (second + h * first + h * h)


def _step_pvs(clock: Array, buses: Array, pvs: Array) -> None:
    """A current source that lags its order, in the frame of a phase-locked loop."""
    h = clock.slow_s
    for pv in pvs:
        v = buses[pv.bus].v
        size = pv.size = _size(v) + 1e-12
        error = (v * _turn(-pv.angle)).imag
        pv.slip = _clip(pv.slip + h * PLL_KI * error, -PLL_RANGE_RAD_S, PLL_RANGE_RAD_S)
        pv.angle = _wrapped(pv.angle + h * (pv.slip + PLL_KP * error))
        pv.power += _times(h, pv.slope)
        power = _support_grid(h, pv)
        amps = min(1 / size, pv.current_limit / (_size(power) + 1e-12))
        amps *= pv.live * (_ride_through(h, pv) if pv.restore_rate else _clip(10 * (size - PV_CEASES_PU), 0.0, 1.0))
        pv.order += _times(_lag(h / PV_LAG_S), _times(amps, power.conjugate()) - pv.order)
        pv.i = pv.order * _turn(pv.angle)


def _support_grid(h: float, pv: Array) -> complex:
    """The power to give, after frequency-watt and volt-var."""
    pv.curtailed += _lag(h * pv.curtail_rate) * (pv.curtailing * max(pv.slip - pv.deadband, 0.0) - pv.curtailed)
    low, high = (pv.v2 - pv.size) / (pv.v2 - pv.v1), (pv.size - pv.v3) / (pv.v4 - pv.v3)
    pv.vars += _lag(h * pv.var_rate) * (pv.most_vars * (_clip(low, 0.0, 1.0) - _clip(high, 0.0, 1.0)) - pv.vars)
    return pv.power + complex(-min(pv.curtailed, max(pv.power.real, 0.0)), pv.vars)


def _ride_through(h: float, pv: Array) -> float:
    """The share of its power that it gives: none during a momentary cessation, and a ramp after that or a trip."""
    fit = FIT_PU[0] <= pv.size <= FIT_PU[1] and FIT_RAD_S[0] <= pv.slip <= FIT_RAD_S[1]
    pv.fit_s = pv.fit_s + h if fit else 0.0
    pv.output = min(pv.output + h * pv.restore_rate, 1.0) if pv.cease_below <= pv.size <= pv.cease_above else 0.0
    pv.entry = min(pv.entry + h * pv.entry_rate, 1.0)
    return min(pv.output, pv.entry)


def _step_loads(clock: Array, buses: Array, loads: Array) -> None:
    """τ dg/dt = 1 - g V²: an impedance at first, and constant power in the end."""
    h = clock.slow_s
    for load in loads:
        load.power += _times(h, load.slope)
        squared = _clip(_square(buses[load.bus].v), LOWEST_RECOVERY_PU**2, 4.0)
        load.recovery += h * load.recovery_rate * (1 - load.recovery * squared)
        if load.run_up_rate:  # torque goes with V², and the current stays high until near full speed
            load.run_up = min(load.run_up + h * load.run_up_rate * _square(buses[load.bus].v), 1.0)
            load.surge = _times(1 - load.run_up**8, load.locked - _times(load.recovery, load.power))
    clock.stale = 1


def _shake_references(clock: Array, inverters: Array) -> None:
    """Ornstein-Uhlenbeck noise on each reference's angle and magnitude."""
    keep = math.exp(-clock.steps_per_noise * clock.step_s / AMBIENT_CORRELATION_S)
    size = clock.ambient * math.sqrt(1 - keep * keep)
    for der in inverters:
        noise = _normals(clock)
        der.angle_noise = keep * der.angle_noise + size * noise.real
        der.voltage_noise = keep * der.voltage_noise + size * noise.imag


def _wander(clock: Array, loads: Array) -> None:
    for load in loads:
        if load.wander:
            drift = load.drift + _times(load.wander * math.sqrt(clock.steps_per_row * clock.step_s), _normals(clock))
            load.drift = complex(_clip(drift.real, -1.0, 1.0), _clip(drift.imag, -1.0, 1.0))
            clock.stale = 1


def _stamp(clock: Array, buses: Array, branches: Array, loads: Array, inverters: Array, matrix: Array) -> None:
    """Fill the nodal matrix: the diagonal first, then one slot for each pair of joined buses."""
    rate = clock.reactance_rate
    for slot in range(len(matrix)):
        matrix[slot] = 0
    for bus in buses:
        bus.charge = bus.susceptance
    for load in loads:
        p = max(load.power.real * (1 + load.drift.real), 0.0) * load.recovery + load.surge.real
        q = load.power.imag * (1 + load.drift.imag) * load.recovery + load.surge.imag
        if clock.dq and q > 1e-12:  # R and L in series
            z = _inverse(complex(p, -q))
            load.memory = rate * z.imag
            load.y = _inverse(z + load.memory)
        else:
            load.memory, load.y = 0.0, p
            buses[load.bus].charge -= q
        matrix[load.bus] += load.y
    for branch in branches:
        branch.y = _inverse(branch.z + rate * branch.z.imag) if branch.closed else 0j
        matrix[branch.a] += _times(branch.gain * branch.gain, branch.y)
        matrix[branch.b] += branch.y
        matrix[branch.slot] -= _times(branch.gain, branch.y)
        if branch.charging and branch.closed:
            buses[branch.a].charge += branch.charging
            buses[branch.b].charge += branch.charging
    for k in range(len(buses)):
        bus = buses[k]
        matrix[k] += complex(LEAKAGE_PU + bus.conductance + bus.fault + rate * bus.charge, bus.charge)
    for der in inverters:
        if der.loops:
            _reduce_inner_loops(clock, der)
        else:
            der.series = _times(der.virtual, LIMIT_ANGLE) + complex(0.0, der.reactance)
        der.y = _inverse(der.series + der.coupling + rate * der.coupling.imag) if der.running else 0j
        matrix[der.bus] += der.y
    clock.stale = 0


def _reduce_inner_loops(clock: Array, der: Array) -> None:
    """Reduce the loops and the filter to v = emf - series i. With φ and γ as the two integrals, they are

        demand = F i + jB v + Kpv (reference - v) + φ       dφ/dt = Kiv (reference - v)
        bridge = Fv v + jX iL + Kpi (demand - iL) + γ       dγ/dt = Kii (demand - iL)
        L diL/dt = bridge - v - (R + jX) iL                 C dvC/dt = iL - i - jB vC,  v = vC + Rd (iL - i)

    so that iL = drive + from_i i + from_v v. At the current limit the demand is given, and part of the drive.
    """
    b, rate = clock.step_s / 1.5, clock.reactance_rate
    gain = der.current_kp + b * der.current_ki
    total = gain + der.filter_r + rate * der.filter_x
    free = 0.0 if der.limited else gain / total
    der.from_i = free * der.current_feedforward
    der.from_v = (
        _times(free, complex(-der.voltage_kp - b * der.voltage_ki, der.capacitor_b))
        - (1 - der.voltage_feedforward) / total
    )
    der.cap_y = _inverse(complex(rate * der.capacitor_b, der.capacitor_b))
    der.cap_z = der.damping_r + der.cap_y
    der.divider = _inverse(1 - der.cap_z * der.from_v)
    der.series = der.divider * der.cap_z * (1 - der.from_i)


def _inject(clock: Array, buses: Array, branches: Array, loads: Array, inverters: Array, pvs: Array, v: Array) -> None:
    """Put the known current into each bus in `v`."""
    rate = clock.reactance_rate
    for k in range(len(buses)):
        v[k] = _times(rate * buses[k].charge, _past(buses[k].v, buses[k].v_old))
    for branch in branches:
        branch.norton = branch.y * (branch.emf + _times(rate * branch.z.imag, _past(branch.i, branch.i_old)))
        v[branch.a] -= _times(branch.gain, branch.norton)
        v[branch.b] += branch.norton
    for load in loads:
        load.norton = load.y * _times(load.memory, _past(load.i, load.i_old))
        v[load.bus] -= load.norton
    for pv in pvs:
        v[pv.bus] += pv.i
    for der in inverters:
        if der.loops:
            _begin_inner_loops(clock, der)
        else:
            der.emf = der.reference
        v[der.bus] += der.y * (der.emf + _times(rate * der.coupling.imag, _past(der.i, der.i_old)))


def _begin_inner_loops(clock: Array, der: Array) -> None:
    """Work out the emf from the past. The integrals are kept in the inverter's frame, so they turn at its slip."""
    b, rate = clock.step_s / 1.5, clock.reactance_rate
    der.voltage_sum, der.voltage_sum_old = _turned(der.voltage_sum, der.voltage_sum_old, b * der.slip), der.voltage_sum
    der.current_sum, der.current_sum_old = _turned(der.current_sum, der.current_sum_old, b * der.slip), der.current_sum
    if der.limited:
        der.order = _times(der.current_limit / _size(der.demand), der.demand)
    else:
        der.order = _times(der.voltage_kp + b * der.voltage_ki, der.reference) + der.voltage_sum
    gain, memory = der.current_kp + b * der.current_ki, rate * der.filter_x
    push = _times(gain, der.order) + der.current_sum + _times(memory, _past(der.inductor, der.inductor_old))
    der.drive = _times(1 / (gain + der.filter_r + memory), push)
    der.rest = der.cap_y * _times(rate * der.capacitor_b, _past(der.capacitor, der.capacitor_old))
    der.emf = der.divider * (der.cap_z * der.drive + der.rest)


def _update(clock: Array, buses: Array, branches: Array, loads: Array, inverters: Array, v: Array) -> None:
    """Take the new currents from the solved voltages."""
    rate = clock.reactance_rate
    for k in range(len(buses)):
        buses[k].v, buses[k].v_old = v[k], buses[k].v
    for branch in branches:
        branch.i, branch.i_old = branch.norton + branch.y * (_times(branch.gain, v[branch.a]) - v[branch.b]), branch.i
    for load in loads:
        load.i, load.i_old = load.norton + load.y * v[load.bus], load.i
    for der in inverters:
        behind = der.emf + _times(rate * der.coupling.imag, _past(der.i, der.i_old))
        der.i, der.i_old = der.y * (behind - v[der.bus]), der.i
        if not der.running:
            der.v = v[der.bus]
            continue
        der.v = der.emf - der.series * der.i
        if der.loops:
            _end_inner_loops(clock, der)
        else:
            _adapt_virtual_impedance(clock, der)


def _end_inner_loops(clock: Array, der: Array) -> None:
    b = clock.step_s / 1.5
    der.inductor, der.inductor_old = der.drive + der.from_i * der.i + der.from_v * der.v, der.inductor
    der.capacitor, der.capacitor_old = der.v - _times(der.damping_r, der.inductor - der.i), der.capacitor
    error = der.reference - der.v
    der.voltage_sum += _times(b * der.voltage_ki, error)
    der.demand = _times(der.current_feedforward, der.i) + _times(der.voltage_kp, error) + der.voltage_sum
    der.demand += _times(der.capacitor_b, complex(-der.v.imag, der.v.real))
    der.current_sum += _times(b * der.current_ki, (der.order if der.limited else der.demand) - der.inductor)
    limited = _square(der.demand) > der.current_limit**2
    if limited:  # anti-windup by back-calculation
        excess = _times(1 - der.current_limit / _size(der.demand), der.demand)
        der.voltage_sum -= excess * (1 - _inverse(1 + b * UNWIND_PER_S * LIMIT_ANGLE))
    if limited != der.limited:
        der.limited, clock.stale = limited, 1


def _adapt_virtual_impedance(clock: Array, der: Array) -> None:
    """The phasor model's current limit: as much impedance as brings the current down to it."""
    if der.virtual > 0 or _square(der.i) > der.current_limit**2:
        over = _size(der.i) / der.current_limit - 1
        pace = clock.step_s / VIRTUAL_LAG_S if clock.dq else 1.0
        der.virtual = max(der.virtual + pace * over * _size(der.series + der.coupling), 0.0)
        if abs(over) > 1e-3 or der.virtual == 0:
            clock.stale = 1


def _factorise(columns: Array, rows: Array, matrix: Array) -> None:
    """L D Lᵀ in place, leaving 1/D on the diagonal. A network of R, L and C needs no pivoting."""
    for k in range(len(columns) - 1):
        pivot = matrix[k] = _inverse(matrix[k])
        for slot in range(columns[k], columns[k + 1]):
            factor, target = matrix[slot] * pivot, columns[rows[slot]]
            matrix[rows[slot]] -= factor * matrix[slot]
            for below in range(slot + 1, columns[k + 1]):
                while rows[target] != rows[below]:
                    target += 1
                matrix[target] -= factor * matrix[below]
            matrix[slot] = factor


def _solve(columns: Array, rows: Array, matrix: Array, v: Array) -> None:
    count = len(columns) - 1
    for k in range(count):
        for slot in range(columns[k], columns[k + 1]):
            v[rows[slot]] -= matrix[slot] * v[k]
    for k in range(count - 1, -1, -1):
        total = v[k] * matrix[k]
        for slot in range(columns[k], columns[k + 1]):
            total -= matrix[slot] * v[rows[slot]]
        v[k] = total
    v[count] = 0


def _watch_loads(clock: Array, buses: Array, loads: Array) -> None:
    """Each load's voltage. The frequency of one that can be shed is the angle gained since the last row."""
    span = clock.steps_per_row * clock.step_s
    for load in loads:
        v = buses[load.bus].v
        size = _size(v)
        if load.watched and min(size, load.size) >= SHEDDING_BLOCKED_PU:
            turn = v * load.v_seen.conjugate()
            load.slip += _lag(span / SHEDDING_LAG_S) * (math.atan2(turn.imag, turn.real) / span - load.slip)
        else:
            load.slip = 0.0
        load.v_seen, load.size = v, size


def _watch_sources(clock: Array, buses: Array, branches: Array, inverters: Array, pvs: Array, history: Array) -> bool:
    """What the trace shows of them, or False if they have diverged.

    A tripped DER has no frequency of its own, so it shows that of its bus, over the last five rows.
    """
    span = 5 * clock.steps_per_row
    for k in range(len(inverters)):
        der = inverters[k]
        if not _square(der.v) + _square(der.i) / der.current_limit**2 < DIVERGED_PU * DIVERGED_PU:
            return False
        bus_slip = (history[clock.head, k, 2] - history[clock.head - span, k, 2]).real / (span * clock.step_s)
        der.hz = (clock.nominal_rad_s + (der.slip if der.running else bus_slip)) / math.tau
        der.voltage, der.supplied = _size(der.v), der.v * der.i.conjugate()
    for branch in branches:
        branch.supplied = buses[branch.b].v * branch.i.conjugate()
    for pv in pvs:
        pv.supplied = buses[pv.bus].v * pv.i.conjugate()
    return True


def _time_relays(clock: Array, memory: Array, relays: Array) -> None:
    for relay in relays:
        armed = memory[relay.armed_at] != 0 and not int(memory[relay.trips_at]) & relay.bit
        beyond = armed and relay.side * (memory[relay.at] - relay.level) > 0
        relay.held_s = relay.held_s + clock.steps_per_row * clock.step_s if beyond else 0.0
        if relay.held_s > relay.delay_s:
            memory[relay.trips_at] += relay.bit
            relay.held_s, clock.alarm = 0.0, 1


def _remember(clock: Array, memory: Array, meters: Array, history: Array) -> None:
    """Keep running sums of voltage, current and angle gained, so that a mean over any window is one difference."""
    last = clock.head
    head = clock.head = last + 1 if last + 1 < len(history) else 0
    for k in range(len(meters)):
        meter = meters[k]
        v = complex(memory[meter.v_at], memory[meter.v_at + 1])
        turn = v * meter.v_seen.conjugate()
        meter.v_seen = v
        if abs(turn.imag) < 0.01 * turn.real:
            tangent = turn.imag / turn.real
            gained = tangent - tangent**3 / 3
        else:
            gained = math.atan2(turn.imag, turn.real) if _square(turn) > 1e-24 else 0.0
        history[head, k, 0] = history[last, k, 0] + v
        history[head, k, 1] = history[last, k, 1] + complex(memory[meter.i_at], memory[meter.i_at + 1])
        history[head, k, 2] = history[last, k, 2] + gained


def _normals(clock: Array) -> complex:
    """Two standard normals, from SplitMix64 and Box-Muller. Its whole state is in the clock."""
    clock.random += -0x61C8864680B583EB
    z = np.uint64(clock.random)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    z ^= z >> np.uint64(31)
    high, low = (float(z >> np.uint64(32)) + 0.5) / 2**32, float(z & np.uint64(0xFFFFFFFF)) / 2**32
    return _times(math.sqrt(-2 * math.log(high)), _turn(math.tau * low))


def _past(x: complex, old: complex) -> complex:
    return x + _times(1 / 3, x - old)


def _turned(x: complex, old: complex, angle: float) -> complex:
    ahead = x + x - old
    return _past(x, old) + _times(angle, complex(-ahead.imag, ahead.real))


def _lag(x: float) -> float:
    """1 - exp(-x), to second order."""
    return x / (1 + x / 2)


def _clip(x: float, low: float, high: float) -> float:
    return low if x < low else high if x > high else x


def _wrapped(angle: float) -> float:
    return angle if abs(angle) < 4 else angle - math.copysign(math.tau, angle)


def _turn(angle: float) -> complex:
    return complex(math.cos(angle), math.sin(angle))


def _times(x: float, z: complex) -> complex:
    """Half the work of numba's product, which makes x complex first."""
    return complex(x * z.real, x * z.imag)


def _square(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


def _size(z: complex) -> float:
    """Much quicker than `abs`, which guards against overflow."""
    return math.sqrt(_square(z))


def _inverse(z: complex) -> complex:
    return _times(1 / _square(z), z.conjugate())
