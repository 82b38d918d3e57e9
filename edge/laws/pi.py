"""`pi` and `pi-tracking`: proportional-integral control on a fixed or an updated baseline, the paper's (37).

Both work on each island's mean frequency, which has less noise than any one PMU's and leaves the sharing to the droops.
"""

import math

import numpy as np
from pydantic import Field, NonNegativeFloat

from akooc._files.toml import Section
from edge.laws.pi_integrator import Integrator, blended_error, errors, share, step_s
from edge.laws.protocol import Observation, Proposal
from edge.site.fleet import Fleet, Floats

FREQUENCY_LEAK_PER_S = 2.0  # evens out the integrators after a limit, or after two islands have joined
HANDOVER_S = 0.1  # the time constant with which the setpoints found at a reset give way to the law's own
# For P and for Q. A stand-in may only echo the setpoint, so it needs some pull toward its share.
STAND_IN_SHARING = ((1.0,), (0.2,))


class PiSettings(Section):
    """A gain is a shift of the droop line per unit of error, so it has no unit of power.

    The bench uses the gains in `configs/tuning` for its built-in plants. `akooc run` takes them from the site file
    only.
    """

    frequency_kp: NonNegativeFloat = 0.2  # the proportional gain on the island's mean frequency
    frequency_ki: NonNegativeFloat = 6.0  # its integral gain, per second
    voltage_kp: NonNegativeFloat = 0.2  # the proportional gain on voltage
    voltage_ki: NonNegativeFloat = 6.0  # its integral gain, per second
    voltage_local: float = Field(0.5, ge=0, le=1)  # 0 acts on the island's mean voltage, 1 on each DER's own
    voltage_leak_per_s: NonNegativeFloat = 2.0  # draws the integrators together, which shares reactive power


class TrackingSettings(PiSettings):
    """The baseline does most of the restoring, so the gains are lower."""

    frequency_kp: NonNegativeFloat = 0.05
    frequency_ki: NonNegativeFloat = 0.3
    voltage_kp: NonNegativeFloat = 0.05
    voltage_ki: NonNegativeFloat = 0.3
    # 0 tracks each DER's own active power, as the paper's (37) does, and 1 its share of the island's.
    active_sharing: float = Field(1.0, ge=0, le=1)
    reactive_sharing: float = Field(0.3, ge=0, le=1)  # the same for reactive power


class Pi:
    """P* = P₀ + ΔP* and Q* = Q₀ + ΔQ*, where P₀ and Q₀ are the setpoints that it first found in force."""

    def __init__(self, fleet: Fleet, settings: PiSettings) -> None:
        self._fleet = fleet
        self._settings = settings
        self._active = Integrator(fleet.frequency_droop, fleet.rating, FREQUENCY_LEAK_PER_S)
        self._reactive = Integrator(fleet.voltage_droop, fleet.rating, settings.voltage_leak_per_s)
        self._first: Floats | None = None
        self._handover = np.zeros((2, len(fleet.rating)))

    def reset(self, observation: Observation) -> None:
        in_force = np.array([observation.p_set, observation.q_set])
        integral = self._integral_at_reset(in_force - self._baseline(observation))
        self._active.reset(integral[0], observation.p_set)
        self._reactive.reset(integral[1], observation.q_set)
        self._handover = in_force - integral - self._direct(observation, *self._errors(observation))

    def step(self, observation: Observation) -> Proposal:
        settings, seconds = self._settings, step_s(self._fleet, observation)
        frequency, voltage = self._errors(observation)
        p, q = self._direct(observation, frequency, voltage) + self._handover
        self._handover = self._handover * math.exp(-seconds / HANDOVER_S)
        return Proposal(
            self._active.propose(p, settings.frequency_ki * frequency, seconds, observation.p_set, observation),
            self._reactive.propose(q, settings.voltage_ki * voltage, seconds, observation.q_set, observation),
        )

    def _errors(self, observation: Observation) -> tuple[Floats, Floats]:
        frequency, voltage = errors(observation)
        local = self._settings.voltage_local
        return blended_error(frequency, 0.0, observation), blended_error(voltage, local, observation)

    def _direct(self, observation: Observation, frequency: Floats, voltage: Floats) -> Floats:
        """The baseline and the proportional terms, as a row for P and a row for Q."""
        p = self._settings.frequency_kp * frequency / self._fleet.frequency_droop
        q = self._settings.voltage_kp * voltage / self._fleet.voltage_droop
        return self._baseline(observation) + np.array([p, q])

    def _baseline(self, observation: Observation) -> Floats:
        if self._first is None:
            self._first = np.array([observation.p_set, observation.q_set])
        return self._first

    def _integral_at_reset(self, above_baseline: Floats) -> Floats:
        return above_baseline


class TrackingPi(Pi):
    """P* = P + ΔP* and Q* = Q + ΔQ*. That alone cancels the droops, so the baseline leans to each DER's share."""

    def __init__(self, fleet: Fleet, settings: TrackingSettings) -> None:
        super().__init__(fleet, settings)
        self._sharing = np.vstack([settings.active_sharing, settings.reactive_sharing])

    def _baseline(self, observation: Observation) -> Floats:
        own = np.array([observation.p, observation.q])
        p = share(observation.p, 1 / self._fleet.frequency_droop, observation)
        shares = np.array([p, share(observation.q, self._fleet.rating, observation)])
        sharing = np.where(observation.measured, self._sharing, np.maximum(self._sharing, STAND_IN_SHARING))
        return own + sharing * (shares - own)

    def _integral_at_reset(self, above_baseline: Floats) -> Floats:
        return np.zeros_like(above_baseline)
