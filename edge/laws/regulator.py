"""From a model to the corrections ΔP* and ΔQ*: costs derived from the fleet, LQR, and the bound (34)."""

from dataclasses import dataclass

import numpy as np

from edge.laws.lqr import Design, design_lqr
from edge.laws.model import COSINE, FREQUENCY, STATES, VOLTAGE, Model
from edge.laws.protocol import Fleet, Floats

RESPONSE_S = 0.3  # the quickest loop that stands 120 ms of extra delay and twice the stated droop
RESPONSE_STEPS = 3.0  # and it spans at least this many setpoints
ANGLE_COST = 1e-4  # Δθ is not steered, but the margins (58) need a cost on every state


@dataclass(frozen=True, slots=True)
class Regulator:
    """u = −gain χ for each DER."""

    design: Design
    gain: Floats  # the design's, and a column for the cosine that cancels the model's offset
    spectral_radius: float


def voltage_speedup(fleet: Fleet, pace_s: Floats) -> Floats:
    """How many times faster than its droop's own lag each DER's voltage is to settle."""
    response_s = np.maximum(RESPONSE_S, RESPONSE_STEPS * np.maximum(fleet.period_s, pace_s))
    return np.maximum(fleet.voltage_tau_s / response_s, 1.0)


def costs(fleet: Fleet, pace_s: Floats) -> tuple[Floats, Floats]:
    """Q and R. An error costs as much as the input that would cause it, less where the droop's lag is to be beaten."""
    q, r = np.zeros((len(pace_s), STATES, STATES)), np.zeros((len(pace_s), 2, 2))
    q[:] = ANGLE_COST * np.eye(STATES)
    q[:, VOLTAGE, VOLTAGE] = q[:, FREQUENCY, FREQUENCY] = 1.0
    r[:, 0, 0], r[:, 1, 1] = 1.0, voltage_speedup(fleet, pace_s) ** -2
    return q, r


def regulate(model: Model, q: Floats, r: Floats, doublings: int) -> Regulator:
    design = design_lqr(model.a[..., :STATES], model.b, q, r, doublings)
    steered = [FREQUENCY, VOLTAGE]
    cancel = model.a[:, steered, COSINE] / model.b[:, steered, [0, 1]]
    gain = np.concatenate([design.gain, cancel[..., None]], axis=2)
    return Regulator(design, gain, float(design.spectral_radius.max()))
