"""A Kalman filter for each island and axis, with three states.

They are the deviation that the model explains; a passing disturbance on top of it; and the offset, which is the
shift that the island needs beyond its measured load.
"""

import math

import numpy as np

from edge.laws.model import PASSING_S
from edge.laws.regulator import Island
from edge.site.fleet import Flags, Floats

FIRST_OFFSET = 0.5  # bands; its likely size before any sample
DRIFT_S = 2.0  # the time over which a quiet site's offset is averaged
LASTING_S = 0.5  # a disturbance that stays for longer is an offset
BY_NOISE = np.array([[0.3], [0.45]])  # of one sample's noise: an offset that noise could explain
LOAD_ERROR = 0.15  # of a change in load: what it may add to the offset
PASSING_JOLT = np.array([[0.1], [2.0]])  # the part of a jolt that may outlast its sample
SETTLING_S = (0.15, 0.7)  # how long a move counts as recent, under a sure model and under an untested one
SIGNIFICANT = 1.8  # standard deviations


class Estimator:
    def __init__(self, period_s: float, jolt: Floats) -> None:
        self._period_s, self._jolt = period_s, jolt
        self._transition = np.tile(np.diag([0.0, math.exp(-period_s / PASSING_S), 1.0]), (*jolt.shape, 1, 1))
        self.deviation = self.passing = self._offset = self._held = self._believed = self._by_noise = np.zeros_like(
            jolt
        )
        self.reset(self.deviation, self.deviation, self.deviation)

    def offset(self, spread: Floats) -> Floats:
        """As far as it is significant, and more than sensors could explain whose mean has the variance `spread`."""
        return _shrunk(self._believed, self._by_noise + spread)

    def reset(self, deviation: Floats, unexplained: Floats, bound: Floats) -> None:
        """A sensor's error outlasts a pause, and to drop its correction would be a bump. Anything else has to go."""
        self._offset = self._held = self._believed * (np.abs(unexplained - self._believed) < np.abs(unexplained))
        self.deviation, self.passing, self._recent = deviation, np.zeros_like(deviation), deviation**2
        self._bound, self._missed = bound, deviation**2
        self._covariance = np.tile(np.diag([1.0, 1.0, FIRST_OFFSET**2]), (*deviation.shape, 1, 1))

    def update(
        self, island: Island, sample: Floats, noise: Floats, surplus: Floats, changes: Floats, resting: Flags
    ) -> Floats:
        """`surplus` is the shift now acting less the load. `changes` are in the shift, the load and the other load.

        While `resting`, the offset stays. Return the error with which the sample was predicted.
        """
        (moved, load, other), a, covariance = changes, self._transition, self._covariance
        keep, entry, doubt = island.keep, (1 - island.keep) * island.gain, island.doubt
        foreseen = island.excess * load + island.cross * other
        offset, passing = self._offset + foreseen, a[..., 1, 1] * self.passing
        expected = keep * self.deviation + entry * (surplus - offset)

        fade = np.exp(-2 * self._period_s / (SETTLING_S[0] + doubt * (SETTLING_S[1] - SETTLING_S[0])))
        jump = load**2 + (0.3 * other) ** 2
        self._recent = np.maximum(fade * self._recent, np.maximum(moved**2, jump))
        self._missed = np.maximum(fade**4 * self._missed, (sample - expected) ** 2)
        mistaken = np.minimum((doubt * entry) ** 2 * self._recent, self._missed)
        a[..., 0, 0], a[..., 0, 2] = keep, -entry
        covariance[..., 2, 2] += LOAD_ERROR**2 * jump + (noise * self._period_s / DRIFT_S) ** 2
        covariance[..., 2, 2] += (passing * self._period_s / LASTING_S) ** 2
        covariance = a @ covariance @ a.mT
        covariance[..., 0, 0] += jump * (6 * entry + 3 * self._jolt) ** 2  # the sample of a jump shows little else
        covariance[..., 1, 1] += jump * (PASSING_JOLT * self._jolt) ** 2 + (1 - a[..., 1, 1] ** 2) * mistaken
        shared, miss = covariance[..., 0] + covariance[..., 1], sample - expected - passing
        gains = shared / (shared[..., 0] + shared[..., 1] + noise**2 + mistaken)[..., None]
        self._covariance = covariance - gains[..., None] * shared[..., None, :]
        moving = ~resting
        self.deviation, self.passing = expected + gains[..., 0] * miss, (passing + gains[..., 1] * miss) * moving
        self._offset = np.minimum(np.maximum(offset + gains[..., 2] * miss * moving, -self._bound), self._bound)
        self.passing *= np.abs(self._offset) < self._bound
        held = np.minimum(np.maximum(self._held + foreseen, -self._bound), self._bound)
        self._believed = held + _shrunk(self._offset - held, SIGNIFICANT**2 * self._covariance[..., 2, 2])
        self._held = held + min(self._period_s / LASTING_S, 1.0) * (self._offset - held)
        self._by_noise = (BY_NOISE * noise) ** 2
        return miss


def _shrunk(value: Floats, chance: Floats) -> Floats:
    return value * np.maximum(1 - (chance / (value**2 + 1e-30)) ** 2, 0.0)
