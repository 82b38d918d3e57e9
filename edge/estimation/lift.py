"""The Koopman lift: each DER's recent changes of setpoint and power, projected on the priors' basis.

In these coordinates a DER's deviation is linear in the model's weights.
"""

from functools import cache

import numpy as np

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
        self.changes = np.zeros((2, len(fleet.rating), 2, self.taps))  # by axis, DER, signal and tap, newest first
        self._responses = self._delayed = self.changes
        self._period_s, self._owed = period_s, 0.0

    def push(self, setpoint_change: Floats, power_change: Floats, elapsed_s: float) -> int:
        """Take in one sample, and say how many periods it spans. The last tap holds the sum of all older changes."""
        periods = elapsed_s / self._period_s + self._owed
        steps, changes = min(max(round(periods), 1), self.taps - 1), self.changes
        self._owed = min(max(periods - steps, -1.0), 1.0) / 2
        changes[..., -1] += changes[..., -1 - steps : -1].sum(axis=-1)
        changes[..., steps:-1] = changes[..., : -1 - steps]
        changes[..., :steps] = 0.0
        changes[..., 0, steps - 1], changes[..., 1, 0] = setpoint_change, -power_change
        return steps

    def lifted(self, window_s: Floats | None = None) -> Floats:
        """By axis, DER and basis function. A meter that shows means over `window_s` shows a new setpoint gradually."""
        changes = self.changes
        if window_s is not None:
            shown = np.array([_averaging(self.taps, round(each / self._period_s)) for each in window_s.tolist()])
            changes = np.stack([(changes[:, :, :1] @ shown)[:, :, 0], changes[:, :, 1]], axis=2)
        return changes.reshape(2, -1, 2 * self.taps) @ self.basis.mT

    def ahead(self, responses: Floats) -> Floats:
        """What the changes so far will have caused at each step of the horizon, and last in the end."""
        if responses is not self._responses:
            steps = np.append(np.arange(1, self.horizon + 1), self.taps)
            later = np.minimum(steps + np.arange(self.taps)[:, None], self.taps - 1)
            self._responses, self._delayed = responses, responses[..., later].reshape(2, -1, 2 * self.taps, len(steps))
        return (self.changes.reshape(2, -1, 1, 2 * self.taps) @ self._delayed)[:, :, 0]


@cache
def _averaging(taps: int, window: int) -> Floats:
    """The matrix that delays each change evenly by up to `window` periods. The oldest ones stay in the last tap."""
    later = np.arange(taps)[:, None] - np.arange(taps)
    shown = np.clip((later + 1) / (window + 1), 0.0, 1.0) - np.clip(later / (window + 1), 0.0, 1.0)
    shown[-1] = np.eye(taps)[-1]
    return shown
