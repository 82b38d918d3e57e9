"""The Koopman model of one DER on one axis, in delay coordinates:

    y = G [gain (F u − p) − excess p − cross p′] + offset

y is its deviation in frequency or voltage. u is its setpoint, p its power and p′ its power on the other axis, each
as the shift that the site file's droop makes of it. F is how the inverter follows u: taps on u's last values. G is
the droop's own lag, such as an inertia or a voltage loop. Arrays have the axis first, and then the DER.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from akooc._files.errors import InputError
from edge.laws.settings import AXES, Response
from edge.site.fleet import Fleet, Floats

BAND = np.array([[math.tau * 0.05], [0.01]])  # the unit of y, u and p: 50 mHz, and 1 % of voltage
UNTESTED = 10.0  # the evidence at which doubt has fallen to 0.7
STATED_DOUBT = 0.6
PASSING_S = 0.35  # the time constant of what a jump in power leaves behind, such as a sag that a voltage loop removes
REACTANCE_PU = 0.15
GAINS = (0.5, 4.0)  # a DER beyond these is not obeying, which is for the monitors
SPAN_S, TAPS = 3.84, (8, 128)  # how far back the delay coordinates go, and the fewest and most of them


class Model(NamedTuple):
    taps: Floats  # of F, newest first, along a last axis; they add up to 1
    delay_s: Floats  # the two figures that describe F
    lag_s: Floats
    ramp_s: Floats  # and what u passes first: a ramp, which takes this long to cover the rating
    droop_lag_s: Floats  # G
    gain: Floats
    excess: Floats
    cross: Floats
    evidence: Floats  # the weighted squares of what it has predicted
    misfit: Floats  # and of its errors, beyond the noise


def doubt(evidence: Floats, misfit: Floats) -> Floats:
    """A model's likely error, as a part of what it predicts. It is 1 while nothing has tested it."""
    return np.sqrt((misfit + UNTESTED) / (misfit + UNTESTED + evidence))


def droop_scale(fleet: Fleet) -> Floats:
    """From P and Q to shifts."""
    return np.array([fleet.frequency_droop, fleet.voltage_droop]) / BAND


def jolt(fleet: Fleet) -> Floats:
    """About how far y jumps with p, through the inverter's reactance and before its droop can act."""
    return REACTANCE_PU / (fleet.rating * np.array([fleet.frequency_droop * fleet.period_s, fleet.voltage_droop]))


def stated_lag_s(fleet: Fleet) -> Floats:
    return np.array([np.zeros_like(fleet.voltage_tau_s), fleet.voltage_tau_s])


def kept(lag_s: Floats, period_s: float) -> Floats:
    """The part of its deviation that a lag keeps over one period."""
    return np.exp(-period_s / np.maximum(lag_s, 1e-9))


def taps_of(delay_s: Floats, lag_s: Floats, period_s: float) -> Floats:
    """The growth from each period to the next of the mean answer to a step."""
    count = min(max(round(SPAN_S / period_s), TAPS[0]), TAPS[1])
    lag_s = np.maximum(lag_s, 1e-9)[..., None]
    since_s = np.maximum(period_s * np.arange(-1, count + 1) - np.minimum(delay_s, period_s * count / 2)[..., None], 0)
    taps = np.diff(since_s + lag_s * np.expm1(-since_s / lag_s), 2)
    return np.asarray(taps / taps.sum(axis=-1, keepdims=True))


def remembered(fleet: Fleet, known: Sequence[Response] = ()) -> Model:
    """What is `known`. For the rest, what the site file says: setpoints act at once, through the stated droops."""
    values = {name: np.zeros((2, len(fleet.rating))) for name in Model._fields[1:]}
    values["gain"] += 1
    values["droop_lag_s"] = stated_lag_s(fleet)
    for response in known:
        if response.der >= len(fleet.rating):
            raise InputError(f"control.options: known: DERs count from 0, and there is none numbered {response.der}")
        for name, value in (dict(response) | {"evidence": 10 * UNTESTED}).items():
            if name in values:
                values[name][AXES.index(response.axis), response.der] = value
    return Model(taps_of(values["delay_s"], values["lag_s"], fleet.period_s), **values)


def responses(model: Model) -> tuple[Response, ...]:
    """The model's figures, for each DER and axis on which it has been tested well enough to state them."""
    names, tested = Model._fields[1:-2], doubt(model.evidence, model.misfit) < STATED_DOUBT
    figures = np.array(model[1:-2]).clip(-10, 1000).round(3)
    return tuple(
        Response.model_construct(
            None, der=der, axis=AXES[k], **dict(zip(names, figures[:, k, der].tolist(), strict=True))
        )
        for der, k in np.argwhere(tested.T).tolist()
    )


def push(history: Floats, newest: Floats) -> None:
    history[..., 1:] = history[..., :-1]
    history[..., 0] = newest


def ramp(gap: Floats, step: Floats) -> tuple[Floats, Floats]:
    """What is left of a `gap` after a period in which it closes by at most `step`: at the end, and on average."""
    closed = np.minimum(np.maximum(gap, -step), step)
    left = gap - closed
    return left, left + closed * np.abs(closed) / (step + step)
