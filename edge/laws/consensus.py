"""`consensus`: distributed-averaging integral control, which the paper calls secondary droop control.

    dΩᵢ/dt = frequency_ki (ω* − ωᵢ) − frequency_coupling (Ωᵢ − mean Ω)
    deᵢ/dt = voltage_ki (V* − Vᵢ) − reactive_coupling σV,ᵢ (Qᵢ − its share of the island's Q, by rating)

Ω and e shift the droop lines. Every DER hears every other in its island without delay, which is the method's best case.
"""

import numpy as np
from pydantic import NonNegativeFloat

from akooc._files.toml import Section
from edge.laws.pi_integrator import Integrator, blended_error, errors, share, step_s
from edge.laws.protocol import Observation, Proposal
from edge.site.fleet import Fleet


class ConsensusSettings(Section):
    """Each DER has an integrator that is drawn to the others. Every DER hears every other at once."""

    frequency_ki: NonNegativeFloat = 5.0  # the integral gain on frequency, per second
    frequency_coupling: NonNegativeFloat = 10.0  # how fast the frequency integrators are drawn together, per second
    voltage_ki: NonNegativeFloat = 5.0  # the integral gain on voltage, per second
    reactive_coupling: NonNegativeFloat = 2.0  # how fast reactive power is drawn to shares by rating, per second


class Consensus:
    def __init__(self, fleet: Fleet, settings: ConsensusSettings) -> None:
        self._fleet = fleet
        self._settings = settings
        self._active = Integrator(fleet.frequency_droop, fleet.rating, settings.frequency_coupling)
        self._reactive = Integrator(fleet.voltage_droop, fleet.rating, 0.0)
        self._first = np.zeros((2, len(fleet.rating)))
        self._started = False

    def reset(self, observation: Observation) -> None:
        if not self._started:
            self._first, self._started = np.array([observation.p_set, observation.q_set]), True
        self._active.reset(observation.p_set - self._first[0], observation.p_set)
        self._reactive.reset(observation.q_set - self._first[1], observation.q_set)

    def step(self, observation: Observation) -> Proposal:
        fleet, settings, seconds = self._fleet, self._settings, step_s(self._fleet, observation)
        frequency, voltage = (blended_error(error, 1.0, observation) for error in errors(observation))
        excess = observation.q - share(observation.q, fleet.rating, observation)
        frequency_rate = settings.frequency_ki * frequency
        voltage_rate = settings.voltage_ki * voltage - settings.reactive_coupling * fleet.voltage_droop * excess
        return Proposal(
            self._active.propose(self._first[0], frequency_rate, seconds, observation.p_set, observation),
            self._reactive.propose(self._first[1], voltage_rate, seconds, observation.q_set, observation),
        )
