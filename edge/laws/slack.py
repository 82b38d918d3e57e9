"""How closely the inverters can hold one axis. Coarse setpoints leave an error that it is useless to chase."""

import math

STEADY, CALM_S = 0.25, 0.9  # the load counts as calm once it has kept within so many bands for this long
JUMP = 0.05  # bands; a step in load jolts the deviation by several times its own size, and that is no hunting
LEAST_SWING, MOST_SLACK = 0.05, 1.04  # bands
SWING_S, FORGET_S = 10.0, 600.0


class Slack:
    """If the deviation changes sign while the load is calm, the law has hunted. Half of that swing is then let be."""

    def __init__(self) -> None:
        self._load = self._last = self._calm_s = self._above = self._below = self.size = 0.0
        self.calm = False

    def update(self, elapsed_s: float, load: float, deviation: float, noise: float, probing: bool) -> bool:
        """Say whether the deviation is as small as it can be made."""
        jumped, self._last = abs(load - self._last) > JUMP + 2 * noise, load
        if abs(load - self._load) < STEADY + 2 * noise and not (jumped or probing):
            self._calm_s += elapsed_s
        else:
            self._load, self._calm_s = load, 0.0
        self.size *= math.exp(-elapsed_s / FORGET_S)
        self.calm = self._calm_s > CALM_S
        if self.calm:
            fade = math.exp(-elapsed_s / SWING_S)
            self._above = max(fade * self._above, deviation - 5 * noise)
            self._below = max(fade * self._below, -deviation - 5 * noise)
        else:
            self._above = self._below = 0.0
        if self._above > LEAST_SWING < self._below:
            self.size = max(self.size, min(0.52 * (self._above + self._below + 10 * noise), MOST_SLACK))
        return abs(deviation) < self.size
