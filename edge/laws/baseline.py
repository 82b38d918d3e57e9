"""The baseline: setpoints that follow the measured power and share it within each island."""

import math

import numpy as np

from edge.laws.peers import Peers
from edge.laws.protocol import Fleet, Floats, Observation
from edge.laws.ratings import Ratings
from edge.laws.settings import BaselineSettings
from edge.laws.smoothing import Smoother

SMOOTHING_S = 0.3
CIRCULATION_S = 0.2
STAND_IN_TRUST = 0.8  # below 1, since a stand-in may only echo the setpoint
BLIND_S = 0.5
SAG_PU = (0.005, 0.1)  # the part of a change in voltage that is anticipated lies between these
USUAL_VOLTAGE_S = 2.0
LOAD_EXPONENT = 1.0
BOOST = 1.0


class Baseline:
    """P*ᵢ = wᵢ(ΣP + ΣΔP*) with wᵢ in proportion to 1/σω,ᵢ, and Q*ᵢ = Qᵢ + ΔQ*ᵢ as far as the ratings allow.

    Q is split into the DER's share and what circulates between the DERs. The share follows the load. What
    circulates follows the setpoints themselves, and on a stiff network overshoots them, so it is tracked more slowly.
    """

    def __init__(self, fleet: Fleet, settings: BaselineSettings | None = None) -> None:
        self._fleet = fleet
        self._settings = settings or BaselineSettings()
        self._shares = Smoother((2, len(fleet.rating)), fleet.period_s, SMOOTHING_S)
        self._ratings = Ratings(fleet)
        self._circulation_gain = min(1 - math.exp(-fleet.period_s / CIRCULATION_S), 0.5)
        self._first: Floats | None = None

    def reset(self, observation: Observation) -> None:
        """Start from the setpoints in force."""
        if self._first is None:
            self._first = np.array([observation.p_set, observation.q_set])
        self._regroup(observation)
        self._ratings.reset()
        self._lasting_sag = np.zeros_like(observation.voltage)
        self._circulating = observation.q_set - self._shares.value[1]

    def setpoints(self, observation: Observation, dp: Floats | float, dq: Floats | float) -> tuple[Floats, Floats]:
        """The baseline with the corrections ΔP* and ΔQ*. Call it once in each cycle."""
        settings = self._settings
        if not self.peers.describes(observation):
            tracked_q = self._shares.value[1] + self._circulating
            self._regroup(observation)
            self._circulating = tracked_q - self._q_share @ tracked_q
        p, delivered_q = self._track(observation)
        if not settings.baseline and self._first is not None:
            p, q = self._first
        else:
            q = delivered_q
        p = p + self._p_share @ (dp * self.peers.trusted) if settings.sharing else observation.p + dp
        q = q + dq
        if settings.reactive_sharing:
            q = q + settings.reactive_sharing * (self._q_share @ q - q)
        if settings.ratings:
            p, q = self._ratings.apply(p, q, delivered_q, observation.q_set, self.peers)
        if self._any_blind:
            # The stand-ins come from the droop law, so following them is integral control, which has to be slow.
            part = np.where(self.peers.blind, min(self._fleet.period_s / BLIND_S, 0.25), 1.0)
            p, q = (
                observation.p_set + part * (p - observation.p_set),
                observation.q_set + part * (q - observation.q_set),
            )
        return p, q

    def _regroup(self, observation: Observation) -> None:
        self.peers = Peers(observation)
        self._any_blind = bool(self.peers.blind.any())
        self._p_share = self.peers.share(1 / self._fleet.frequency_droop)
        self._q_share = self.peers.share(1 / self._fleet.voltage_droop)
        self._trust = np.where(observation.measured, 1.0, STAND_IN_TRUST)
        self._shares.reset(np.array([self._p_share @ observation.p_set, self._q_share @ observation.q_set]))

    def _track(self, observation: Observation) -> tuple[Floats, Floats]:
        """Each DER's share of P, and its Q."""
        shares = np.array([self._p_share @ observation.p, self._q_share @ observation.q])
        circulating = self._trust * (observation.q - shares[1])
        if self._settings.smoothing:
            shares = self._shares.update(shares)
            gain = np.maximum(self._circulation_gain, BOOST * (2 * self._shares.gain.max(axis=0) - 1))
            circulating = self._circulating + gain * (circulating - self._circulating)
        self._circulating = circulating
        if self._settings.anticipation:
            shares = shares * self._recovery(observation)
        return shares[0], shares[1] + circulating

    def _recovery(self, observation: Observation) -> Floats:
        """The factor by which the load will grow once a sag in voltage is over."""
        sag = 1 - self.peers.mean @ observation.voltage
        size = np.minimum(np.maximum(np.abs(sag) - self._lasting_sag - SAG_PU[0], 0.0), SAG_PU[1])
        self._lasting_sag += min(observation.elapsed_s / USUAL_VOLTAGE_S, 1.0) * (np.abs(sag) - self._lasting_sag)
        return 1 + LOAD_EXPONENT * np.copysign(size, sag)
