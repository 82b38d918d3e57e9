"""A filter that averages noise away and yet follows a real step at once."""

import math

import numpy as np

from edge.site.fleet import Floats

JUMP = 3.5  # standard deviations; anything further from the estimate is believed to be real
FIRST_NOISE, LEAST_NOISE = 2e-3, 1e-6  # of the scale
NOISE_STEP = (0.02, 0.15)  # one sample moves the noise's estimate by this part: the larger at first, then the smaller
SECOND_DIFFERENCE = 0.6745 * math.sqrt(6)  # its median size in white noise of unit deviation


class Smoother:
    """A Kalman filter for each entry, whose process noise grows by whatever a sample shows beyond `JUMP`.

    It measures the noise from second differences, which a ramp does not disturb.
    """

    def __init__(self, scale: Floats, period_s: float, time_constant_s: float) -> None:
        """`scale` is the full size of each entry."""
        self._least_gain = 1 - math.exp(-period_s / time_constant_s)
        self._drift = self._least_gain**2 / (1 - self._least_gain)
        self.noise, self._least_noise = FIRST_NOISE * scale, LEAST_NOISE * scale
        self._noise_step = NOISE_STEP[1]
        self.reset(np.zeros_like(scale))

    def reset(self, value: Floats) -> None:
        self.value = self._sample = value
        self._slope = np.zeros_like(value)
        self.gain = np.full_like(value, self._least_gain)

    def update(self, sample: Floats, expected: Floats | None = None) -> Floats:
        """`expected` is what a model makes of the last value; without one, that value is expected to stay."""
        slope = sample - self._sample
        louder = np.abs(slope - self._slope) > SECOND_DIFFERENCE * self.noise
        factor = 1 + self._noise_step
        self.noise = np.maximum(self.noise * np.where(louder, factor, 1 / factor), self._least_noise)
        self._noise_step = max(0.97 * self._noise_step, NOISE_STEP[0])
        self._sample, self._slope = sample, slope

        expected = self.value if expected is None else expected
        surprise = sample - expected
        # In units of the noise's variance, in which the variance left by the last update equals its gain.
        variance = self.gain + np.maximum((surprise / self.noise) ** 2 - JUMP**2, self._drift)
        self.gain = variance / (1 + variance)
        self.value = expected + self.gain * surprise
        return self.value
