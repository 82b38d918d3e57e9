"""An inverter's scale, delay, lag and droop, from what its PMU saw during the active test.

Whatever the rest of the site does, each axis obeys its own droop law:

    y = −droop · x + droop · scale · r(t) + constant

Here y is the angle's rate or the voltage, x the active or reactive power, and r the step after a delay and a
first-order lag. The other inverters' steps move x with r at rest, which is what tells the droop from the scale.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter

from edge.commissioning.stepping import Trial
from edge.site.file import Der
from edge.site.fleet import Flags, Floats

SMOOTHING_S = 0.05  # twice, on both sides of the equation, so it biases nothing
POWER_LAGS_S = (0.05, 0.25)  # the inverter's own filters and its reactance are taken up by a mix of these
GAP_S, SETTLING_S = 0.2, 0.6  # a longer gap in the frames is left out, with the time that the smoothing needs
UNSURE_DROOP = 0.1  # a larger standard error, relative to the site's droop, and that one is assumed
SIGMAS = 2


class Estimate(NamedTuple):
    value: float
    error: float  # SIGMAS standard errors


class Response(NamedTuple):
    scale: Estimate
    delay_s: Estimate  # from the offer to the arrival of the first frame that shows it
    lag_s: Estimate
    droop: Estimate | None  # over the site file's
    jump: float  # of the setpoint when control was taken, as a share of the rating
    left: Estimate | None = None  # the part of a step that still acted after its timer should have fired


def fit(trial: Trial, der: Der, nominal_hz: float, axis: int, through_droop: bool) -> Response:
    """`axis` is 0 for P and 1 for Q. `through_droop` says that its setpoint is a frequency or a voltage."""
    times, heard, y, x, inner = _signals(trial, der, nominal_hz, axis)
    step = (trial.step.real, trial.step.imag)[axis] / (1000 * der.rating_kva)
    dt, hold_s = times[1] - times[0], trial.returned_at - trial.stepped_at
    let_go_at = min(trial.retaken_at, trial.released_at)
    kept = heard & ~((times > let_go_at) & (times < trial.reverted_at + SETTLING_S))
    kept &= ~((times > trial.left_at) & (times < trial.expired_at))

    def smooth(values: Floats) -> Floats:
        return _lagged(_lagged(values, SMOOTHING_S, dt), SMOOTHING_S, dt)[kept]

    def commands(timing: Floats) -> list[Floats]:
        def rise(at: float) -> Floats:
            # The mean over each sample's span, so that the delay is found between samples.
            ends = np.maximum(times[:, None] + (-dt / 2, dt / 2) - at - timing[0], 0.0)
            return np.diff(ends + timing[1] * np.expm1(-ends / timing[1]))[:, 0] / dt

        taken = rise(trial.taken_at) * (times < min(trial.left_at, let_go_at))
        return [smooth(inner(step * (rise(trial.stepped_at) - rise(trial.returned_at)))), smooth(inner(taken))]

    power = smooth(inner(-x))
    nuisances = [smooth(inner(_lagged(x, lag_s, dt) - x)) for lag_s in POWER_LAGS_S] + [np.ones_like(power)]
    if timed := trial.retaken_at < math.inf:
        nuisances.append(smooth(inner(step * ((times > trial.left_at) & (times <= let_go_at + dt)))))
    independent = 6 * SMOOTHING_S / dt  # samples for each that is independent of the last
    found, errors = _solve(smooth(y), commands, [power, *nuisances], hold_s, independent)
    droop: Estimate | None = Estimate(found[4], SIGMAS * errors[4])
    if not errors[4] < UNSURE_DROOP or found[4] <= 0:
        (found, errors), droop = _solve(smooth(y) - power, commands, nuisances, hold_s, independent), None
    divisor = droop.value if droop else 1.0
    scale = Estimate(found[2], SIGMAS * errors[2])
    if droop and not through_droop:
        scale = Estimate(scale.value / divisor, math.hypot(scale.error, scale.value / divisor * droop.error) / divisor)
    delay, lag = (Estimate(found[i], SIGMAS * errors[i]) for i in (0, 1))
    left = Estimate(found[-1] / found[2], SIGMAS * errors[-1] / abs(found[2])) if timed and found[2] else None
    return Response(scale, delay, lag, droop, found[3] / divisor, left)


def _signals(
    trial: Trial, der: Der, nominal_hz: float, axis: int
) -> tuple[Floats, Flags, Floats, Floats, Callable[[Floats], Floats]]:
    """Even times, those clear of any gap, y over the site's droop, x, and the droop's dynamics in the site file."""
    arrived, stamps, voltage, power, _ = (np.array(column) for column in zip(*trial.frames, strict=True))
    stamps, order = np.unique(stamps - stamps[0], return_index=True)
    stamps = stamps + (arrived[order] - stamps).min()
    dt = float(np.median(np.diff(stamps)))
    times = np.arange(stamps[0] + dt, stamps[-1] - dt, dt)
    droop, voltage, power = der.droop, voltage[order], power[order] / (1000 * der.rating_kva)
    if axis == 0:
        angle = np.interp(times, stamps, np.unwrap(np.angle(voltage)))
        y, x = np.gradient(angle, dt) / droop.rated_rad_s(der.rating_kva, nominal_hz), power.real
    else:
        size = np.interp(times, stamps, math.sqrt(3) * abs(voltage) / der.voltage_v)
        y, x = size / droop.rated_pu(der.rating_kva, der.voltage_v), power.imag
    x = np.interp(times, stamps, x)

    def inner(values: Floats) -> Floats:
        if axis == 0:
            return values - _lagged(values, droop.angle_tau_s, dt) if droop.angle_tau_s else values
        return _lagged(values, droop.voltage_tau_s, dt) if droop.voltage_tau_s else values

    heard = times > times[0] + SETTLING_S
    for gap in np.flatnonzero(np.diff(stamps) > max(GAP_S, 2.5 * dt)):
        heard &= (times < stamps[gap] - 2 * dt) | (times > stamps[gap + 1] + SETTLING_S)
    start = times < times[0] + 0.8
    return times, heard, y - y[start].mean(), x - x[start].mean(), inner


def _lagged(values: Floats, lag_s: float, dt: float) -> Floats:
    half = dt / (2 * lag_s)
    return np.asarray(lfilter([half, half], [1 + half, half - 1], values))


def _solve(
    y: Floats, commands: Callable[[Floats], list[Floats]], others: list[Floats], hold_s: float, independent: float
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
    variances = np.diag(np.linalg.inv(information)) / sizes**2 * independent * np.mean((columns @ weights - y) ** 2)
    return [*timing.tolist(), *weights.tolist()], np.sqrt(variances).tolist()
