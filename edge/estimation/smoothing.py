"""A measured power, with its noise averaged away. A real change is followed at once."""

from edge.site import guards

FIRST_NOISE = 0.003  # of the rating; between a good PMU's and a poor one's
REAL = 3.0  # standard deviations; noise seldom goes further


class Smoother:
    """A Kalman filter whose process noise grows by whatever a sample shows beyond the noise."""

    def __init__(self, rating: float, first: float) -> None:
        self._noise, self._least = FIRST_NOISE * rating, FIRST_NOISE**2 * rating
        self._value = self._sample = first
        self._slope = self._gain = 0.0

    def update(self, sample: float, elapsed_s: float) -> float:
        # The median size of white noise's second difference is 5/3 of its deviation. Steps and ramps hardly move it.
        slope, step = sample - self._sample, 1 + min(elapsed_s, guards.TRANSIENT_S)
        louder = abs(slope - self._slope) > 5 / 3 * self._noise
        self._noise = self._noise * step if louder else max(self._noise / step, self._least)
        self._sample, self._slope, error = sample, slope, sample - self._value
        # In units of the noise's variance, in which the variance that the last update left equals its gain.
        surprise, drift = error / self._noise, elapsed_s / (guards.CLEAR_S / 2)
        variance = self._gain + max(surprise * surprise - REAL * REAL, drift * drift)
        self._gain = variance / (1 + variance)
        self._value += self._gain * error
        return self._value
