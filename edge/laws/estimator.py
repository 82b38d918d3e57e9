"""A Kalman filter for one island and axis, with three states. Plain floats are several times quicker here than arrays.

They are the deviation that the model explains; a passing disturbance on top of it; and the offset, which is the
shift that the island needs beyond its measured load.
"""

import math
from typing import NamedTuple

from edge.laws.model import PASSING_S
from edge.laws.slack import Slack
from edge.laws.wariness import Wariness

FIRST_OFFSET = 0.5  # bands; its likely size before any sample
DRIFT_S = 2.0  # the time over which a quiet site's offset is averaged
LASTING_S = 0.5  # a disturbance that stays for longer is an offset
BY_NOISE = (0.3, 0.45)  # by axis, of one sample's noise: an offset that noise could explain
LOAD_ERROR = 0.15  # of a change in load: what it may add to the offset
PASSING_JOLT = (0.1, 2.0)  # the part of a jolt that may outlast its sample
SETTLING_S = (0.15, 0.7)  # how long a move counts as recent, under a sure model and under an untested one
SIGNIFICANT = 1.8  # standard deviations
DISAGREEMENT = (0.0, 6.0)  # times the variance of the sensors' mean: an offset that they could explain
OVERRULED = 0.1  # of the rating: setpoints so far from the proposal leave the island where no offset shows


class Means(NamedTuple):
    """One cycle's, over the island."""

    shift: float
    load: float
    other: float  # the load on the other axis
    deviation: float
    acting: float  # the shift that the model takes to be acting now
    proposed: float  # in the last cycle
    noise: float  # the variance of `deviation`
    disagreement: float  # and that which the sensors' lasting errors leave in it


class Estimator:
    def __init__(self, period_s: float, axis: int, jolt: float, stated_keep: float) -> None:
        self._period_s, self._axis, self._jolt, self._stated_keep = period_s, axis, jolt, stated_keep
        self._lasts, self._believed = math.exp(-period_s / PASSING_S), 0.0
        self.slack, self.wariness = Slack(), Wariness()

    def model(self, keep: float, gain: float, excess: float, cross: float, doubt: float) -> None:
        """Take the figures of its `Island`."""
        self._keep, self._gain, self._excess, self._cross, self._doubt = keep, gain, excess, cross, doubt
        self._fade = math.exp(-2 * self._period_s / (SETTLING_S[0] + doubt * (SETTLING_S[1] - SETTLING_S[0])))

    def reset(self, means: Means, full: float, bound: float) -> None:
        """A sensor's error outlasts a pause, and to drop its correction would be a bump. Anything else has to go."""
        unexplained = means.shift - means.load - means.deviation / self._gain
        self._offset = self._held = self._believed * (abs(unexplained - self._believed) < abs(unexplained))
        self.means, self.full, self._bound = means, full, bound * full
        self.deviation, self.passing = means.deviation, 0.0
        self._recent = self._missed = max(means.deviation**2, unexplained**2)  # the load may just have jumped
        self._covariance = (1.0, 0.0, 0.0, 1.0, 0.0, FIRST_OFFSET**2)  # its upper triangle

    def update(self, elapsed_s: float, means: Means, probing: bool) -> float:
        """Return the error with which the sample was predicted."""
        before, self.means, period_s, bound, jolt = self.means, means, self._period_s, self._bound, self._jolt
        moved, load, other = means.shift - before.shift, means.load - before.load, means.other - before.other
        keep, entry, lasts, noise = self._keep, (1 - self._keep) * self._gain, self._lasts, means.noise
        foreseen = self._excess * load + self._cross * other
        offset, passing = self._offset + foreseen, lasts * self.passing
        expected = keep * self.deviation + entry * (means.acting - means.load - offset)

        jump = load**2 + (0.3 * other) ** 2
        self._recent = max(self._fade * self._recent, moved**2, jump)
        self._missed = max(self._fade**4 * self._missed, (means.deviation - expected) ** 2)
        quickest = max(entry, self._doubt**2 * (1 - self._stated_keep))  # a lag that is only guessed may not be there
        mistaken = min((self._doubt * quickest) ** 2 * self._recent, self._missed)
        # d, p and o stand for the deviation, the passing disturbance and the offset.
        dd, dp, do, pp, po, oo = self._covariance
        oo += LOAD_ERROR**2 * jump + noise * (period_s / DRIFT_S) ** 2 + (passing * period_s / LASTING_S) ** 2
        dd = keep * keep * dd - 2 * keep * entry * do + entry * entry * oo
        dp, do, pp, po = lasts * (keep * dp - entry * po), keep * do - entry * oo, lasts * lasts * pp, lasts * po
        dd += jump * (6 * entry + 3 * jolt) ** 2  # the sample of a jump shows little else
        pp += jump * (PASSING_JOLT[self._axis] * jolt) ** 2 + (1 - lasts * lasts) * mistaken
        d, p, o = dd + dp, dp + pp, do + po  # with the sample
        weight, miss = 1 / (d + p + noise + mistaken), means.deviation - expected - passing
        by_d, by_p, by_o = weight * d, weight * p, weight * o
        self._covariance = dd - by_d * d, dp - by_d * p, do - by_d * o, pp - by_p * p, po - by_p * o, oo - by_o * o

        self.resting = self.slack.update(elapsed_s, means.load, means.deviation, math.sqrt(noise), probing)
        moving = not (self.resting or abs(means.shift - means.proposed) > OVERRULED * self.full)
        self._offset = min(max(offset + by_o * miss * moving, -bound), bound)
        # Only their sum is measured. Where both fade alike, the two parts could grow large and cancel.
        whole = expected + passing + (by_d + by_p) * miss
        most = (abs(whole) + math.sqrt(self._missed)) * (moving and abs(self._offset) < bound)
        self.passing = min(max(passing + by_p * miss, -most), most)
        self.deviation = whole - self.passing
        held = min(max(self._held + foreseen, -bound), bound)
        self._believed = held + _shrunk(self._offset - held, SIGNIFICANT**2 * self._covariance[-1])
        self._held = held + min(period_s / LASTING_S, 1.0) * (self._offset - held)
        return miss

    def led(self, elapsed_s: float, lead: float) -> bool:
        """Take the cycle's lead, and say whether the model is to be doubted more."""
        return self.wariness.update(elapsed_s, self.means.load, lead, self.full, self._doubt)

    def offset(self) -> float:
        """As far as it is significant, and more than noise, transformers and coarse steps could explain."""
        axis, means = self._axis, self.means
        chance = BY_NOISE[axis] ** 2 * means.noise + DISAGREEMENT[axis] * means.disagreement + 2 * self.slack.size**2
        return _shrunk(self._believed, chance)


def _shrunk(value: float, chance: float) -> float:
    square = value * value
    return value * (1 - (chance / square) ** 2) if square > chance else 0.0
