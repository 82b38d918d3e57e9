"""The Koopman lift: each DER's recent changes of setpoint and power, projected on the priors' basis.

In these coordinates a DER's deviation is linear in the model's weights.
"""

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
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
        self._by_der = self._changes.reshape(2, -1, 1, 2 * self.taps)
        # Where each response ends, and how far it is from there at each later period, seen from each step ahead.
        self._ends, self._rests = self._changes.copy(), np.pad(self._changes, ((0, 0), (0, 0), (0, self.horizon - 1)))
        self._delayed = sliding_window_view(self._rests, self.taps, axis=-1)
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
            each = windows_s if len(set(windows_s)) > 1 else windows_s[:1]
            shown = np.array([_averaging(self.taps, round(window_s / self._period_s)) for window_s in each])
            of_setpoint, of_power = np.split(self.basis.mT[:, None].repeat(len(shown), axis=1), 2, axis=2)
            self._windows_s, self._shown = windows_s, np.concatenate([shown @ of_setpoint, of_power], axis=2)
        return (self._by_der @ self._shown).reshape(len(self._changes), -1)

    def revise(self, responses: Floats) -> None:
        responses = responses.reshape(self._changes.shape)
        self._ends[:] = responses[..., -1:]
        self._rests[..., : self.taps - 1] = responses[..., 1:] - responses[..., -1:]

    def ahead(self) -> tuple[Floats, Floats]:
        """What the changes so far will have caused in the end, and how each step of the horizon differs from that."""
        coming = np.vecdot(self._changes[:, :, None], self._delayed)
        return np.vecdot(self._by_der, self._ends.reshape(self._by_der.shape)).ravel(), coming[:, 0] + coming[:, 1]


@cache
def _averaging(taps: int, window: int) -> Floats:
    """The matrix that delays each change evenly by up to `window` periods. The oldest ones stay in the last tap."""
    later = np.arange(taps)[:, None] - np.arange(taps)
    shown = np.clip((later + 1) / (window + 1), 0.0, 1.0) - np.clip(later / (window + 1), 0.0, 1.0)
    shown[-1] = np.eye(taps)[-1]
    return shown
