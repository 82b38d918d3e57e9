"""From the DERs' models to each island's, and from that to the optimal shift of all its droop lines together.

    y′ = keep y + (1 − keep) gain Σⱼ tapsⱼ eⱼ

eⱼ is how far the shift sent j cycles ago lay above the one that balances the load. Every DER holds its island's values.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from edge.laws.lqr import Design, design_lqr
from edge.laws.model import GAINS, PASSING_S, Model, doubt, kept, stated_lag_s
from edge.laws.peers import Peers
from edge.site.fleet import Fleet, Floats, Labels

UNTESTED_S, UNTESTED_STEPS = 0.3, 3.0  # the quickest loop that stands 120 ms of unknown delay with twice the droop
TESTED_S, TESTED_STEPS, PACE_STEPS = (
    0.045,
    0.75,
    1.5,
)  # the quickest of all: also in periods, and in the inverters' pace
CAUTION = 2.0  # the power of the doubt with which the response slows
SQUARINGS = 9


@dataclass(frozen=True, slots=True)
class Island:
    taps: Floats
    keep: Floats
    gain: Floats
    excess: Floats  # the shift that a change in the load needs beyond its own size, as a part of it
    cross: Floats  # and that a change on the other axis needs
    doubt: Floats


def island_of(model: Model, weights: Floats, period_s: float, least_doubt: Floats) -> Island:
    """The powers add up and the deviation is common. `weights` has a row for each DER that averages its island."""

    def mean(values: Floats) -> Floats:
        return (weights @ values[..., None])[..., 0]

    unsure = doubt(*(np.array([model.evidence, model.misfit]) @ (weights[0] > 0).T))
    trust = (1 - unsure**2) ** 2
    gain = np.clip(1 + trust * (model.gain - 1), *GAINS)
    droop = np.clip(gain + trust * model.excess, *GAINS)
    worth, give = mean(gain / droop), mean(1 / droop)
    return Island(
        taps=weights @ model.taps,
        keep=kept(mean(model.droop_lag_s / droop) / give, period_s),
        gain=worth / give,
        excess=1 / worth - 1,
        cross=trust * mean(model.cross / droop) / worth,
        doubt=np.maximum(unsure, least_doubt),
    )


class Regulator:
    """Minimises Σ y² + r e² over half the span of the taps. The less tested the model, the more an input costs."""

    def __init__(self, fleet: Fleet, taps: Floats, island: Island, peers: Peers, pace_s: Floats) -> None:
        period_s, (first, spread) = fleet.period_s, peers.representatives
        self._taps, self._keep, gain = island.taps[:, first], island.keep[:, first], island.gain[:, first]
        self._first, self._mean = first, peers.mean[first]
        untested = max(UNTESTED_S / period_s, UNTESTED_STEPS)
        paced = PACE_STEPS * (1 + island.doubt) * (peers.mean @ pace_s) / period_s
        steps = np.maximum(np.hypot(max(TESTED_STEPS, TESTED_S / period_s), untested * island.doubt**CAUTION), paced)
        ages, later = _ages(self._taps.shape[-1])
        horizon, self._entry = len(ages), (1 - self._keep) * gain
        fading = self._keep[..., None] ** np.arange(horizon + 1)
        droop = self._entry[..., None, None] * fading[..., ages] * later
        answer = droop @ (self._taps[..., ages] * later)  # of each y ahead to each e ahead
        # A slow plant is pushed harder, but only as far as it is known to be slow.
        learned, stated = answer[..., 0].max(axis=-1), 1 - kept(stated_lag_s(fleet) @ self._mean.T, period_s)
        peak = learned + island.doubt[:, first] ** 4 * np.maximum(stated - learned, 0.0)
        self._r = (np.maximum(peak, 1e-6) * steps[:, first]) ** 2
        unit = np.eye(horizon)
        row = (answer @ np.linalg.solve(answer.mT @ answer + self._r[..., None, None] * unit, unit[:, :1])).mT
        padded = np.concatenate([taps[..., 1:], np.zeros((*taps.shape[:-1], horizon))], axis=-1)
        past = sliding_window_view(padded, horizon, axis=-1)  # the taps on each past input, at each step ahead
        self._on_past = np.vecdot(past, (row @ droop)[:, spread])
        self._on_balance = self._on_past.sum(axis=-1)
        self._on_deviation = (row[..., 0, :] * fading[..., 1:]).sum(axis=-1)[:, spread]
        self._on_passing = (row[..., 0, :] @ np.exp(-period_s / PASSING_S * np.arange(1, horizon + 1)))[:, spread]
        self.speedup = np.maximum(np.maximum(1 / np.sqrt(self._r), 1.0)[:, spread], 1 / island.doubt)

    def lead(self, deviation: Floats, passing: Floats, history: Floats, balance: Floats) -> Floats:
        """The island's next e is the mean of these. A DER's past e is its shifts, less the probe and the `balance`."""
        shifts = np.vecdot(self._on_past, history)
        past = shifts[0] - shifts[1] - self._on_balance * balance
        return -(self._on_deviation * deviation + self._on_passing * passing + past)

    def design(self) -> Design:
        """The same problem as LQR, in a stack with an entry for each axis and island."""
        a, b = self._state_space()
        q = np.tile(np.diag(np.r_[1.0, np.full(a.shape[-1] - 1, 1e-9)]), (len(a), 1, 1))
        return design_lqr(a, b, q, self._r.reshape(-1, 1, 1))

    def spectral_radius(self) -> float:
        """Of the closed loop, from how fast a high power of its matrix grows. Eigenvalues would take too long."""
        (a, b), log_size = self._state_space(), 0.0
        gain = np.concatenate([self._on_deviation[:, self._first, None], (self._mean @ self._on_past)[..., :-1]], -1)
        power, radius = a - b * gain.reshape(len(a), 1, -1), 0.0
        for done in range(SQUARINGS):
            power = power @ power
            if (size := np.abs(power).max()) < 1e-100:
                return 0.0
            power = np.where(np.abs(power) > 1e-30 * size, power / size, 0.0)
            radius, log_size = math.exp((log_size + math.log(size)) / 2**done), 2 * log_size + math.log(size)
        return radius

    def _state_space(self) -> tuple[Floats, Floats]:
        """For the state [y, e₀, e₁, …]."""
        count = self._taps.shape[-1]
        entered = (self._entry[..., None] * self._taps).reshape(-1, count)
        a, b = np.tile(np.eye(count, k=-1), (len(entered), 1, 1)), np.zeros((len(entered), count, 1))
        a[:, 0], a[:, 1] = np.column_stack([self._keep.ravel(), entered[:, 1:]]), 0.0
        b[:, 0, 0], b[:, 1] = entered[:, 0], 1.0
        return a, b


@cache
def _ages(taps: int) -> tuple[Labels, Floats]:
    """For each step ahead: the age then of each later input, and whether it has been sent."""
    ahead = np.arange(taps // 2)[:, None]
    return np.abs(ahead - ahead.T), np.tri(len(ahead))
