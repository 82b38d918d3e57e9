"""An inverter's scale, delay, lag and droop, from what was measured during the active test.

Whatever the rest of the site does, each axis obeys its own droop law:

    y = −droop · x + droop · scale · r(t) + constant

Here y is the angle's rate or the voltage, x the active or reactive power, and r the step after a delay and a
first-order lag. The other inverters' steps move x with r at rest, which is what tells the droop from the scale.

A Modbus instrument has no angle, so y is its frequency. Its values come seldom, so r is taken at the same instants, and
both are joined by straight lines.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter

from edge.commissioning.stepping import Trial
from edge.commissioning.traces import resolution
from edge.sensing.inputs import Sample
from edge.site.file import Der, Site
from edge.site.fleet import Flags, Floats

SMOOTHING_S = 0.05  # twice, on both sides of the equation, so it biases nothing
POWER_LAGS_S = (0.05, 0.25)  # the inverter's own filters and its reactance are taken up by a mix of these
GAP_S, SETTLING_S = 0.2, 0.6  # a longer gap in the frames is left out, with the time that the smoothing needs
UNSURE_DROOP = 0.1  # a larger standard error, relative to the site's droop, and that one is assumed
LONGEST_DT_S = 0.1
SIGMAS = 2


class Estimate(NamedTuple):
    value: float
    error: float  # SIGMAS standard errors


class Response(NamedTuple):
    scale: Estimate
    delay_s: Estimate  # from the offer to the arrival of the first sample that shows it
    lag_s: Estimate
    droop: Estimate | None  # over the site file's
    jump: float  # of the setpoint when control was taken, as a share of the rating
    left: Estimate | None = None  # the part of a step that still acted after its timer should have fired
    coarse: bool = False  # the steps of the registers are a large part of the step


class _Signals(NamedTuple):
    times: Floats  # even
    stamps: Floats  # of the slower instrument's samples
    heard: Flags  # the times that are clear of any gap
    y: Floats  # over the site's droop
    x: Floats
    inner: Callable[[Floats], Floats]  # the droop's dynamics in the site file
    slowest_s: float  # the time between a Modbus instrument's values; zero for PMUs
    quantum: float  # the registers' steps, in the unit of x


def fit(trial: Trial, site: Site, der: Der, axis: int, through_droop: bool) -> Response:
    """`axis` is 0 for P and 1 for Q. `through_droop` says that its setpoint is a frequency or a voltage."""
    signals = _signals(trial, der, site.nominal_hz, axis)
    step = (trial.step.real, trial.step.imag)[axis] / (1000 * der.rating_kva)
    whole = _fit(trial, signals, step, through_droop)._replace(coarse=signals.quantum > abs(step) / 4)
    if axis or signals.quantum < abs(step) / 2 or len(site.ders) == 1:
        return whole
    # The frequency hides the step, but the power shows it. The other DERs yield their share of it by droop, and any
    # other source only adds to that, up to the whole.
    stiffness = [1 / each.hz_per_w for each in site.inverters()]
    share = 1 - stiffness[site.ders.index(der)] / sum(stiffness)
    power = _fit(trial, signals._replace(y=0 * signals.y, quantum=0.0), step, through_droop, with_droop=False)
    moved, error = power.scale
    scale = Estimate(moved * (1 / share + 1) / 2, abs(moved) * (1 / share - 1) / 2 + error / share)
    return power._replace(scale=scale, coarse=True) if scale.error < whole.scale.error else whole


def _fit(trial: Trial, signals: _Signals, step: float, through_droop: bool, with_droop: bool = True) -> Response:
    times, stamps, heard, y, x, inner, slowest_s, quantum = signals
    dt, hold_s = times[1] - times[0], trial.returned_at - trial.stepped_at
    let_go_at, silent_at = min(trial.retaken_at, trial.released_at), trial.left_at + hold_s
    kept = heard & ~((times > let_go_at) & (times < trial.reverted_at + SETTLING_S + slowest_s))
    kept &= ~((times > silent_at - slowest_s - dt) & (times < trial.expired_at))

    def smooth(values: Floats) -> Floats:
        return _lagged(_lagged(values, SMOOTHING_S, dt), SMOOTHING_S, dt)[kept]

    def commands(timing: Floats) -> list[Floats]:
        def rise(at: float) -> Floats:
            # The mean over each sample's span, so that the delay is found between samples.
            ends = np.maximum(stamps[:, None] + (-dt / 2, dt / 2) - at - timing[0], 0.0)
            return np.interp(times, stamps, np.diff(ends + timing[1] * np.expm1(-ends / timing[1]))[:, 0] / dt)

        taken = rise(trial.taken_at) * (times < min(silent_at, let_go_at))
        stepped = rise(trial.stepped_at) - rise(trial.returned_at) + rise(trial.left_at) * (times <= silent_at)
        return [smooth(inner(step * stepped)), smooth(inner(taken))]

    power = smooth(inner(-x))
    nuisances = [smooth(inner(_lagged(x, lag_s, dt) - x)) for lag_s in POWER_LAGS_S if lag_s > 2 * slowest_s]
    nuisances.append(np.ones_like(power))
    if timed := trial.retaken_at < math.inf:
        nuisances.append(smooth(inner(step * ((times > silent_at) & (times <= let_go_at + dt)))))
    independent = (6 * SMOOTHING_S + 1.5 * slowest_s) / dt  # samples for each that is independent of the last
    rounding = quantum**2 / 6 * hold_s / dt  # a steady value is rounded the same way for a whole hold
    found, errors = _solve(smooth(y), commands, [power, *nuisances], hold_s, independent, rounding)
    droop: Estimate | None = Estimate(found[4], SIGMAS * errors[4])
    if not (with_droop and errors[4] < UNSURE_DROOP) or found[4] <= 0:
        (found, errors), droop = _solve(smooth(y) - power, commands, nuisances, hold_s, independent, rounding), None
    divisor = droop.value if droop else 1.0
    scale = Estimate(found[2], SIGMAS * errors[2])
    if droop and not through_droop:
        scale = Estimate(scale.value / divisor, math.hypot(scale.error, scale.value / divisor * droop.error) / divisor)
    # The slopes do not show that an edge may lie anywhere between two samples, or that noise may move it past one.
    between_s = slowest_s * (1 / 2 + SIGMAS * scale.error / max(abs(scale.value), scale.error, 1e-9))
    delay, lag = (Estimate(found[i], math.hypot(SIGMAS * errors[i], between_s)) for i in (0, 1))
    left = Estimate(found[-1] / found[2], SIGMAS * errors[-1] / abs(found[2])) if timed and found[2] else None
    return Response(scale, delay, lag, droop, found[3] / divisor, left)


def stamped(trace: Sequence[Sample]) -> tuple[Floats, list[Sample]]:
    """The samples in order, with their times on this machine's clock."""
    stamps, order = np.unique([sample.time_s - trace[0].time_s for sample in trace], return_index=True)
    samples = [trace[i] for i in order]
    arrivals = np.array([each.arrived_at for each in samples])
    return stamps + (trace[0].time_s if resolution(trace).refresh_s else (arrivals - stamps).min()), samples


def _signals(trial: Trial, der: Der, nominal_hz: float, axis: int) -> _Signals:
    (y_stamps, of_y), (x_stamps, of_x) = map(stamped, (trial.traces[1 - axis], trial.traces.power))
    stamps = min(x_stamps, y_stamps, key=len)
    interval_s, droop, rating_va = float(np.median(np.diff(stamps))), der.droop, 1000 * der.rating_kva
    dt, y_steps, x_steps = min(interval_s, LONGEST_DT_S), resolution(of_y), resolution(of_x)
    times = np.arange(stamps[0] + dt, stamps[-1] - dt, dt)
    voltage, power = np.array([each.voltage_v for each in of_y]), np.array([each.power_va for each in of_x]) / rating_va
    if axis:
        y = np.interp(times, y_stamps, math.sqrt(3) * abs(voltage))
    elif y_steps.refresh_s:
        y = np.interp(times, y_stamps, [each.frequency_hz for each in of_y])
    else:
        y = np.gradient(np.interp(times, y_stamps, np.unwrap(np.angle(voltage))), dt) / math.tau
    rated = der.droop_pu(nominal_hz)[axis] * (nominal_hz, der.voltage_v)[axis]
    y, x = y / rated, np.interp(times, x_stamps, (power.real, power.imag)[axis])
    quantum = math.hypot((y_steps.step_hz, y_steps.step_v)[axis] / rated, x_steps.step_va / rating_va)

    def inner(values: Floats) -> Floats:
        if axis == 0:
            return values - _lagged(values, droop.angle_tau_s, dt) if droop.angle_tau_s else values
        return _lagged(values, droop.voltage_tau_s, dt) if droop.voltage_tau_s else values

    refresh_s = max(x_steps.refresh_s, y_steps.refresh_s)
    slowest_s = max(interval_s, refresh_s) if refresh_s else 0.0
    heard = times > times[0] + SETTLING_S
    for each in (x_stamps, y_stamps):
        for gap in np.flatnonzero(np.diff(each) > max(GAP_S, 2.5 * interval_s, 2.5 * slowest_s)):
            heard &= (times < each[gap] - 2 * dt) | (times > each[gap + 1] + SETTLING_S)
    start = times < times[0] + 0.8
    return _Signals(times, stamps, heard, y - y[start].mean(), x - x[start].mean(), inner, slowest_s, quantum)


def _lagged(values: Floats, lag_s: float, dt: float) -> Floats:
    half = dt / (2 * lag_s)
    return np.asarray(lfilter([half, half], [1 + half, half - 1], values))


def _solve(
    y: Floats,
    commands: Callable[[Floats], list[Floats]],
    others: list[Floats],
    hold_s: float,
    independent: float,
    rounding: float,
) -> tuple[list[float], list[float]]:
    """The delay, the lag and the columns' weights, and their standard errors."""

    def weighted(timing: Floats) -> tuple[Floats, Floats]:
        columns = np.column_stack([*commands(timing), *others])
        return columns, np.linalg.lstsq(columns, y, rcond=None)[0]

    def residuals(timing: Floats) -> Floats:
        return np.asarray(1000 * (np.dot(*weighted(timing)) - y))

    starts = [hold_s * np.array([delay, lag]) for delay in (0.01, 0.1, 0.3) for lag in (0.01, 0.1)]
    start = min(starts, key=lambda timing: float(np.square(residuals(timing)).sum()))
    timing = least_squares(residuals, start, bounds=([0.0, 1e-3], [0.8 * hold_s, 2 * hold_s])).x
    columns, weights = weighted(timing)
    # A very short lag acts as a delay does, so the slopes are taken over a span in which the two differ.
    slopes = [(np.column_stack(commands(timing + d)) - columns[:, :2]) @ weights[:2] / 0.03 for d in 0.03 * np.eye(2)]
    jacobian = np.column_stack([*slopes, columns])
    sizes = np.linalg.norm(jacobian, axis=0) + 1e-15
    information = (jacobian / sizes).T @ (jacobian / sizes) + 1e-12 * np.eye(len(sizes))
    noise = independent * np.mean((columns @ weights - y) ** 2) + rounding
    variances = np.diag(np.linalg.inv(information)) / sizes**2 * noise
    return [*timing.tolist(), *weights.tolist()], np.sqrt(variances).tolist()
