"""The baseline: setpoints that follow the measured power and share it within each island."""

import math

import numpy as np

from edge.laws.peers import Peers
from edge.laws.protocol import Observation
from edge.laws.ratings import Ratings
from edge.laws.settings import BaselineSettings
from edge.laws.smoothing import Smoother
from edge.site.fleet import Fleet, Floats

SMOOTHING_S = 0.3
CIRCULATION_S = 0.2
HANDOVER_S = 0.3  # uneven sharing that is found in force fades with this time constant
STAND_IN_TRUST = 0.8  # below 1, since a stand-in may only echo the setpoint
BLIND_S, LARGELY_UNSEEN = 0.5, (0.25, 0.35)
SAG_PU = (0.005, 0.1)  # a sag is anticipated beyond the first, and by no more than the second
LASTING_SAG_S = 2.0


class Baseline:
    """P*ᵢ = wᵢ(ΣP + ΣΔP*) with wᵢ in proportion to 1/σω,ᵢ, and Q*ᵢ = Qᵢ + ΔQ*ᵢ, as far as the ratings allow.

    Q is split into the DER's share and what circulates between the DERs. The share follows the load. What
    circulates follows the setpoints themselves, and on a stiff network overshoots them, so it is tracked more slowly.
    """

    def __init__(self, fleet: Fleet, settings: BaselineSettings) -> None:
        self._fleet, self._settings = fleet, settings
        self._shares = Smoother(np.tile(fleet.rating, (2, 1)), fleet.period_s, SMOOTHING_S)
        self._ratings = Ratings(fleet)
        self._circulation_gain = min(1 - math.exp(-fleet.period_s / CIRCULATION_S), 0.5)
        self._fixed: Floats | None = None
        self._uneven_p = self._circulating = np.zeros_like(fleet.rating)

    def reset(self, observation: Observation) -> None:
        """Start from the setpoints in force."""
        if self._fixed is None and not self._settings.baseline:
            self._fixed = np.array([observation.p_set, observation.q_set])
        self._regroup(observation, observation.q_set)
        self._ratings.reset()
        self._lasting_sag = np.zeros_like(observation.voltage)

    def track(self, observation: Observation) -> Floats:
        """Each DER's share of P and of Q. Call it once in each cycle, and then `setpoints`."""
        if not self.peers.describes(observation):
            self._regroup(observation, self._shares.value[1] + self._circulating)
        shares = np.array([self._p_share.dot(observation.p), self._q_share.dot(observation.q)])
        circulating = self._trust * (observation.q - shares[1])
        if self._settings.smoothing:
            shares = self._shares.update(shares)
            gains = self._shares.gain
            load_jumped = 2.0 * np.maximum(gains[0], gains[1]) - 1.0  # 1 in that cycle, and below 0 from the next
            gain = np.maximum(self._circulation_gain, load_jumped)
            circulating = self._circulating + gain * (circulating - self._circulating)
        self._circulating = circulating
        if self._settings.anticipation:
            shares = shares * self._recovery(observation)
        self._followed = shares[0] + self._uneven_p, shares[1] + circulating
        self._uneven_p = self._uneven_p * math.exp(-observation.elapsed_s / HANDOVER_S)
        return shares

    def setpoints(self, observation: Observation, correction: Floats) -> tuple[Floats, Floats]:
        """The baseline with the corrections ΔP* and ΔQ*."""
        settings, dp, dq, (p, delivered_q) = self._settings, correction[0], correction[1], self._followed
        p, q = (p, delivered_q) if self._fixed is None else self._fixed
        p = p + dp if settings.sharing else observation.p + dp
        q = q + dq
        if settings.reactive_sharing:
            q = q + settings.reactive_sharing * (self._q_share.dot(q) - q)
        if settings.ratings:
            p, q = self._ratings.apply(p, q, delivered_q, observation.q_set, self.peers)
        if (held := self._held) is not None:
            p, q = p + held * (observation.p_set - p), q + held * (observation.q_set - q)
        return p, q

    def _regroup(self, observation: Observation, q: Floats) -> None:
        """Split the P* in force, and `q`, into the shares of a new set of peers and the rest."""
        self.peers = Peers(observation)
        self._p_share = self.peers.share(1 / self._fleet.frequency_droop)
        self._q_share = self.peers.share(1 / self._fleet.voltage_droop)
        stiffness, total = 1 / self._fleet.frequency_droop, self.peers.total
        self.unseen = total @ (stiffness * ~observation.measured) / (total @ stiffness)  # of each island
        # Following stand-ins is integral control, as they may come from the droop law. And whatever a large DER with no
        # PMU is sent comes back in the others' power, which a virtual machine's swing magnifies. So both must be slow.
        # What circulates between it and the others cannot be told from load, so they follow as slowly as that does.
        slow = np.maximum(self.peers.blind, np.interp(self.unseen, LARGELY_UNSEEN, (0, 1)))
        blind_keep = max(1 - self._fleet.period_s / BLIND_S, 0.75)
        keep = np.where(observation.measured & ~self.peers.blind, 1 - self._circulation_gain, blind_keep)
        self._held = slow * keep if slow.any() else None
        self._trust = np.where(observation.measured, 1.0, STAND_IN_TRUST)
        shares = np.array([self._p_share @ observation.p_set, self._q_share @ q])
        self._shares.reset(shares)
        self._uneven_p, self._circulating = observation.p_set - shares[0], q - shares[1]

    def _recovery(self, observation: Observation) -> Floats | float:
        """The factor by which the load will grow once a fresh sag in voltage is over, if it draws a constant current.

        That is midway between constant power and constant impedance.
        """
        sag = 1.0 - self.peers.mean.dot(observation.voltage)
        fresh = np.abs(sag) - self._lasting_sag
        self._lasting_sag += min(observation.elapsed_s / LASTING_SAG_S, 1.0) * fresh
        if max(fresh.tolist()) <= SAG_PU[0]:
            return 1.0
        return 1 + np.copysign(np.minimum(np.maximum(fresh - SAG_PU[0], 0.0), SAG_PU[1]), sag)
