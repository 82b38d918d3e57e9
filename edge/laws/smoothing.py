"""A filter that averages noise away and yet follows a real step at once."""

import math

import numpy as np

from edge.site.fleet import Floats

JUMP = 3.5  # standard deviations; anything further from the estimate is believed to be real
FIRST_NOISE, LEAST_NOISE = 2e-3, 1e-6  # of the scale
NOISE_STEP = (0.02, 0.15)  # one sample moves the noise's estimate by this part: the larger at first, then the smaller
SECOND_DIFFERENCE = 0.6745 * math.sqrt(6)  # its median size in white noise of unit deviation


class Noise:
    """The standard deviation of each entry's noise, from the running median of its second differences."""

    def __init__(self, first: Floats, least: Floats | float) -> None:
        self._size, self._least, self._step = first, least, NOISE_STEP[1]
        self.reset(np.zeros_like(first))

    def reset(self, sample: Floats) -> None:
        self._sample, self._slope = sample, np.zeros_like(sample)

    def update(self, sample: Floats) -> Floats:
        slope, factor = sample - self._sample, 1 + self._step
        louder = np.abs(slope - self._slope) > SECOND_DIFFERENCE * self._size
        self._size = np.maximum(self._size * np.where(louder, factor, 1 / factor), self._least)
        self._sample, self._slope, self._step = sample, slope, max(0.97 * self._step, NOISE_STEP[0])
        return self._size


class Smoother:
    """A Kalman filter for each entry, whose process noise grows by whatever a sample shows beyond `JUMP`."""

    def __init__(self, scale: Floats, period_s: float, time_constant_s: float) -> None:
        """`scale` is the full size of each entry."""
        self._least_gain = 1 - math.exp(-period_s / time_constant_s)
        self._drift = self._least_gain**2 / (1 - self._least_gain)
        self._noise = Noise(FIRST_NOISE * scale, LEAST_NOISE * scale)
        self.reset(np.zeros_like(scale))

    def reset(self, value: Floats) -> None:
        self.value, self.gain = value, np.full_like(value, self._least_gain)
        self._noise.reset(value)

    def update(self, sample: Floats) -> Floats:
        surprise, self.noise = sample - self.value, self._noise.update(sample)
        # In units of the noise's variance, in which the variance left by the last update equals its gain.
        variance = self.gain + np.maximum((surprise / self.noise) ** 2 - JUMP**2, self._drift)
        self.gain = variance / (1.0 + variance)
        self.value = self.value + self.gain * surprise
        return self.value
