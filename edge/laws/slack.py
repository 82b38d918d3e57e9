"""How closely the inverters can hold each axis. Coarse setpoints leave an error that it is useless to chase."""

import math

import numpy as np

from edge.site.fleet import Flags, Floats

STEADY, CALM_S = 0.25, 0.9  # the load counts as calm once it has kept within so many bands for this long
LEAST_SWING, MOST_SLACK = 0.05, 1.04  # bands
SWING_S, FORGET_S = 10.0, 600.0


class Slack:
    """If the deviation changes sign while the load is calm, the law has hunted. Half of that swing is then let be."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._load = self._calm_s = self.size = np.zeros(shape)
        self._peaks = np.zeros((2, *shape))

    @property
    def calm(self) -> bool:
        return bool(self._calm_s.min() > CALM_S)

    def update(self, elapsed_s: float, load: Floats, deviation: Floats, noise: Floats, probing: bool) -> Flags:
        """Say where the deviation is as small as it can be made."""
        steady = (np.abs(load - self._load) < STEADY + 2 * noise) & (not probing)
        self._load, self._calm_s = np.where(steady, self._load, load), (self._calm_s + elapsed_s) * steady
        beyond_noise = np.array([deviation, -deviation]) - 5 * noise
        self._peaks = np.maximum(self._peaks * math.exp(-elapsed_s / SWING_S), beyond_noise) * (self._calm_s > CALM_S)
        swing = (self._peaks.sum(axis=0) + 10 * noise) * (self._peaks.min(axis=0) > LEAST_SWING)
        self.size = np.maximum(self.size * math.exp(-elapsed_s / FORGET_S), np.minimum(0.52 * swing, MOST_SLACK))
        return np.asarray(np.abs(deviation) < self.size)
