"""One DER on one axis, as the ensemble sees it: its last sample, its noise, and how well the model has fitted it."""

import math

from edge.estimation.smoothing import Smoother
from edge.sensing.nameplate import clip
from edge.site import guards

JOLT = (0.25, 0.075, 0.012)  # the variance that a change in power adds to the next samples, over its square
FIRST_NOISE, LEAST_NOISE = 0.3, 0.01  # bands: between a good PMU's and a poor one's; and none is better
OUTLIER = 3.0  # standard deviations; a sample that is further off teaches no more than one that is this far
SLACK, USELESS = 0.1, 25.0  # noise variances lost to "no effect", each sample and in all; a sound model loses under 20

_Sample = tuple[float, float, float]  # a deviation, a power and a setpoint


class Channel:
    """In bands, y is the deviation, u the droop times the setpoint, and d the droop times the power."""

    def __init__(self, band: float, droop: float, rating: float, first: _Sample) -> None:
        deviation, power, setpoint = first
        self._band, self._scale, self._smoother = band, droop / band, Smoother(rating, power)
        self.y, self.u, self.d = deviation / band, setpoint * self._scale, power * self._scale
        self.rest = self.u - self.d  # the deviation that the droop made of the first sample
        self.y_change = self.power_change = self.power_noise = self.innovation = self.rising = 0.0
        self._jolts = [0.0] * len(JOLT)  # what the changes in power so far add to this sample and the next ones
        self._height, self._worse = self.y + self.d, 0.0
        self.learning = True
        self.forget()

    def forget(self) -> None:
        self.noise, self.misfit = FIRST_NOISE**2, 1.0  # a variance; and the recent mean of the surprises

    def take(self, sample: _Sample, elapsed_s: float, periods: int, refresh_s: float) -> tuple[float, float]:
        """Take in a sample, and give the changes of u and of −d."""
        deviation, measured, setpoint = sample
        power = self._smoother.update(measured, elapsed_s)
        y, u, d = deviation / self._band, setpoint * self._scale, power * self._scale
        rise, fall = u - self.u, self.d - d
        self.y_change, self.power_change = y - self.y, -fall / self._scale
        self.rising = self.rising * math.exp(-2 * elapsed_s / refresh_s) + self.power_change if refresh_s else 0.0
        self.power_noise = measured - power
        self.y, self.u, self.d, square = y, u, d, fall * fall
        second, third, *_ = *self._jolts[periods:], 0.0, 0.0
        self._jolts = [JOLT[0] * square + second, JOLT[1] * square + third, JOLT[2] * square]
        return rise, fall

    @property
    def variance(self) -> float:
        """Of this sample."""
        return self.noise + self._jolts[0]

    def adapt(self, surprise: float, seconds: float) -> None:
        """`surprise` is the square of the innovation over its variance."""
        self.misfit += seconds / guards.CLEAR_S * (min(surprise, 3 * OUTLIER**2) - self.misfit)
        growth = 1 + seconds / guards.SETTLE_S * (min(surprise, 2 * OUTLIER) - 1)
        self.noise = max(self.noise * growth, LEAST_NOISE**2)

    def turns_useless(self, innovation: float, heeded: bool, seconds: float, calm_s: float) -> bool:
        """An inverter with coarse steps ignores small moves, and would be taken for a very slow one.

        So under a calm load, a model that predicts the height of the droop line worse than its recent mean does is
        forgotten, and nothing is learned until the load next jumps. This is a cumulative sum test.
        """
        moved = self.y + self.d - self._height
        self._height += seconds / guards.SETTLE_S * moved
        if calm_s <= guards.SETTLE_S:
            self._worse, self.learning = 0.0, self.learning or not calm_s
        elif heeded:
            worse = clip((innovation * innovation - moved * moved) / self.noise, -OUTLIER, OUTLIER) - SLACK
            self._worse = max(self._worse + worse, 0.0)
        if useless := self.learning and self._worse > USELESS:
            self.learning = False
        return useless
