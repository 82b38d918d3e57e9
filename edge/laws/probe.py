"""Small moves of the setpoints, from which the ensemble learns before the first load step."""

import math
from bisect import bisect_left

import numpy as np

from edge.site.fleet import Floats

SIZE = np.array([[0.34], [0.42]])  # bands: 17 mHz and 0.42 %
# Each dwell is held once up and once down, so that no power is moved on balance. The axes take them in opposite order.
DWELLS_S = np.array([0.3, 0.9, 0.18, 0.6, 0.42, 1.2, 0.24, 0.48])
WAIT_S, WATCH_S = 1.3, 0.7  # before the first probe, and the end of that wait in which the load is watched
CREEP, STEADILY = 0.003, 0.6  # of the rating each second, and the part of the load's variance that it explains
REST_S = 60.0  # at least, between two probes
_EDGES_S = [np.cumsum(np.repeat(dwells, 2)).tolist() for dwells in (DWELLS_S, DWELLS_S[::-1])]
LENGTH_S = float(_EDGES_S[0][-1])


class Probe:
    def __init__(self, allowed: bool) -> None:
        self._allowed, self._since_s, self._wanted = allowed, -WAIT_S if allowed else math.inf, False
        self._loads: list[tuple[float, float]] = []

    @property
    def running(self) -> bool:
        return 0 <= self._since_s < LENGTH_S

    def ask(self) -> None:
        self._wanted = self._allowed

    def interrupt(self) -> None:
        if self._since_s != -WAIT_S:
            self._since_s = max(self._since_s, LENGTH_S)

    def step(self, elapsed_s: float, load: float, calm: bool) -> Floats | float:
        """The shift on each axis. `load` is a part of the rating."""
        if self._wanted and calm and self._since_s > REST_S:
            self._since_s, self._wanted = 0.0, False
        self._since_s += elapsed_s
        if -WATCH_S < self._since_s < 0:
            self._loads.append((self._since_s, load))
        elif self._loads:
            if _creeps(np.array(self._loads)):
                self.interrupt()
            self._loads.clear()
        if not self.running:
            return 0.0
        return SIZE * [[(-1.0) ** bisect_left(edges_s, self._since_s)] for edges_s in _EDGES_S]


def _creeps(samples: Floats) -> bool:
    """Another source may then be holding the frequency, and the monitors need a quiet site to find that out."""
    time_s, load = (samples - samples.mean(axis=0)).T
    along, spread = time_s @ load, time_s @ time_s
    return bool(abs(along) > CREEP * spread and along**2 > STEADILY * spread * (load @ load))
