"""Each DER's Koopman model: the embedding (12), and what the droop gains alone imply of its dynamics.

Given its own P and Q, which are measured, a DER's droop depends on no other DER. So each has a small model of its
own, and all arrays here are stacks with the DER as their first axis.
"""

import math
from dataclasses import dataclass

import numpy as np

from edge.laws.protocol import Observation
from edge.site.fleet import Fleet, Floats

ANGLE, VOLTAGE, SINE, FREQUENCY, COSINE = range(5)  # the columns of χ; Δω is in radians for each period
STATES = 4  # no input moves the cosine, so it drives the model and is not one of its states
LINEAR, NONLINEAR = slice(ANGLE, SINE), slice(SINE, STATES)  # x and z of (13)
LEAK_S = 0.27


@dataclass(frozen=True, slots=True)
class Model:
    """χ′ = a χ + b u, where a has a row for each state and a column for each entry of χ.

    The inputs are shifts of the droop lines: u = [Ts σω ΔP*, σV ΔQ*].
    """

    a: Floats
    b: Floats

    def predict(self, chi: Floats, u: Floats) -> Floats:
        return (self.a @ chi[..., None] + self.b @ u[..., None])[..., 0]


def input_scale(fleet: Fleet) -> Floats:
    """From [ΔP*, ΔQ*] to u."""
    return np.column_stack([fleet.period_s * fleet.frequency_droop, fleet.voltage_droop])


class Embedding:
    def __init__(self, fleet: Fleet, leak: bool) -> None:
        self._fleet = fleet
        self._keep = math.exp(-fleet.period_s / LEAK_S) if leak else 1.0
        self.reset()

    def reset(self) -> None:
        self._angle = np.zeros_like(self._fleet.rating)

    def lift(self, observation: Observation, island_mean: Floats) -> Floats:
        """χ = [Δθ, ΔV, sin Δθ, Δω, cos(Δθ − mean Δθ)]. Call it once in each cycle."""
        step = observation.angle_step * (self._fleet.period_s / observation.elapsed_s)
        angle = self._angle = (self._keep * self._angle + step) * observation.measured
        return np.array([angle, observation.voltage - 1, np.sin(angle), step, np.cos(angle - island_mean @ angle)]).T

    def prior(self) -> Model:
        """(9) with no network: the frequency follows its input at once, and the voltage with the droop's lag."""
        fleet = self._fleet
        voltage_keep = np.exp(-fleet.period_s / np.maximum(fleet.voltage_tau_s, 1e-9))
        a, b = np.zeros((len(fleet.rating), STATES, STATES + 1)), np.zeros((len(fleet.rating), STATES, 2))
        a[:, ANGLE, ANGLE] = a[:, SINE, SINE] = self._keep
        a[:, VOLTAGE, VOLTAGE] = voltage_keep
        b[:, [ANGLE, SINE, FREQUENCY], 0] = 1.0
        b[:, VOLTAGE, 1] = 1 - voltage_keep
        return Model(a, b)
