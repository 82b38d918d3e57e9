"""From a model to the shifts of the droop lines: costs derived from the fleet, LQR, and the bound (34)."""

import math
from dataclasses import dataclass

import numpy as np

from edge.laws.lqr import Design, design_lqr
from edge.laws.model import COSINE, FREQUENCY, STATES, VOLTAGE, Model, input_scale
from edge.site.fleet import Fleet, Floats

RESPONSE_S = 0.3  # the quickest loop that stands 120 ms of extra delay with twice the stated droop
RESPONSE_STEPS = 3.0  # and it spans at least this many setpoints
HORIZON = 5.0  # response times
ANGLE_COST = 1e-4  # Δθ is not steered, but the margins (58) need a cost on every state


@dataclass(frozen=True, slots=True)
class Feedback:
    model: Model
    design: Design  # for the model's states
    gain: Floats  # the design's, and a column for the cosine that cancels the model's offset outright
    spectral_radius: float


class Regulator:
    """An error costs as much as the input that would cause it. Input is cheaper where a droop is slow."""

    def __init__(self, fleet: Fleet, pace_s: Floats, bound: float) -> None:
        self.pace_s = pace_s.copy()
        response_s = np.maximum(RESPONSE_S, RESPONSE_STEPS * np.maximum(fleet.period_s, pace_s))
        speedup = np.column_stack([np.ones_like(response_s), np.maximum(fleet.voltage_tau_s / response_s, 1.0)])
        costs = np.full(STATES, ANGLE_COST)
        costs[[VOLTAGE, FREQUENCY]] = 1.0
        self._q = np.tile(np.diag(costs), (len(pace_s), 1, 1))
        self._r = np.eye(2) / speedup[:, None] ** 2
        self._doublings = math.ceil(math.log2(HORIZON * response_s.max() / fleet.period_s))
        self._bound = np.minimum(bound * speedup, 1.0) * fleet.rating[:, None]
        self._scale = -input_scale(fleet)

    def feedback(self, model: Model) -> Feedback:
        design = design_lqr(model.a[..., :STATES], model.b, self._q, self._r, self._doublings)
        steered = [FREQUENCY, VOLTAGE]
        cancel = model.a[:, steered, COSINE] / model.b[:, steered, [0, 1]]
        gain = np.concatenate([design.gain, cancel[..., None]], axis=2)
        return Feedback(model, design, gain, float(design.spectral_radius.max()))

    def correction(self, feedback: Feedback, chi: Floats) -> Floats:
        """(34), in power: a row of ΔP* and a row of ΔQ*."""
        wanted = (feedback.gain @ chi[..., None])[..., 0] / self._scale
        return np.minimum(np.maximum(wanted, -self._bound), self._bound).T
