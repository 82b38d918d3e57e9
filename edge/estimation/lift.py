"""The Koopman lift: each DER's recent changes of setpoint and power, projected on the priors' basis.

In these coordinates a DER's deviation is linear in the model's weights.
"""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from edge.estimation.priors import RANK, prior
from edge.site.fleet import Fleet, Floats

SPAN_S = 2.9  # how far back the changes go; slower equipment is rare
HORIZON_S = 1.2  # how far ahead the model predicts; past the longest delay, and most of the longest lag
MOST_TAPS = 256  # bounds the work at a short period


class Lift:
    def __init__(self, fleet: Fleet) -> None:
        period_s, stated_s = fleet.period_s, fleet.voltage_tau_s
        self.taps = int(np.clip(round((SPAN_S + 3 * stated_s.max()) / period_s), RANK, MOST_TAPS))
        self.horizon = int(np.clip(round(HORIZON_S / period_s), 3, MOST_TAPS // 4))
        lags_s = (0.0, 0.0), (float(stated_s.min()), float(stated_s.max()))
        self.priors = [prior(period_s, self.taps, each) for each in lags_s]
        self.basis = np.array([each.basis for each in self.priors])  # by axis, function and tap
        # By channel, signal and tap, newest first. The channels are the DERs' frequencies, and then their voltages.
        self._changes = np.zeros((2 * len(fleet.rating), 2, self.taps))
        self._flat = self._changes.reshape(-1, 1, 2 * self.taps)
        self._period_s, self._owed = period_s, 0.0
        self._windows_s: list[float] = []

    def periods(self, elapsed_s: float) -> int:
        """How many the next sample spans."""
        periods = elapsed_s / self._period_s + self._owed
        whole = min(max(round(periods), 1), self.taps - 1)
        self._owed = min(max(periods - whole, -1.0), 1.0) / 2
        return whole

    def push(self, changes: list[tuple[float, float]], periods: int) -> None:
        """A setpoint changed as the sample's periods began, and a power as they ended."""
        if periods == 1:
            return self._shift(changes)
        self._shift([(setpoint, 0.0) for setpoint, _ in changes])
        for _ in range(periods - 2):
            self._shift(0.0)
        return self._shift([(0.0, power) for _, power in changes])

    def _shift(self, newest: ArrayLike) -> None:
        """The last tap holds the sum of all older changes."""
        self._changes[..., -2] += self._changes[..., -1]
        self._changes[..., 1:] = self._changes[..., :-1]
        self._changes[..., 0] = newest

    def lifted(self, windows_s: list[float]) -> Floats:
        """By channel and basis function. A meter that shows means over a window shows a new setpoint gradually."""
        if windows_s != self._windows_s:
            shown = np.array([_averaging(self.taps, round(each / self._period_s)) for each in windows_s])
            of_setpoint, of_power = np.split(self.basis.mT[:, None].repeat(len(shown), axis=1), 2, axis=2)
            both = np.concatenate([shown @ of_setpoint, of_power], axis=2)
            self._windows_s, self._shown = windows_s, both.reshape(-1, *both.shape[2:])
        return (self._flat @ self._shown)[:, 0]

    def revise(self, responses: Floats) -> None:
        later = np.minimum(np.arange(1, self.horizon + 1) + np.arange(self.taps)[:, None], self.taps - 1)
        end = responses[..., -1:, None].repeat(self.taps, axis=-2)
        delayed = np.concatenate([responses[..., later] - end, end], axis=-1)
        self._delayed = delayed.reshape(len(self._flat), 2 * self.taps, -1)

    def ahead(self) -> Floats:
        """What the changes so far will have caused: at each step of the horizon less the end, and last in the end."""
        return (self._flat @ self._delayed)[:, 0]


@cache
def _averaging(taps: int, window: int) -> Floats:
    """The matrix that delays each change evenly by up to `window` periods. The oldest ones stay in the last tap."""
    later = np.arange(taps)[:, None] - np.arange(taps)
    shown = np.clip((later + 1) / (window + 1), 0.0, 1.0) - np.clip(later / (window + 1), 0.0, 1.0)
    shown[-1] = np.eye(taps)[-1]
    return shown
