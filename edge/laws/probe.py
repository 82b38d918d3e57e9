"""Small moves of the setpoints, from which the ensemble learns before the first load step."""

import math

import numpy as np

from edge.site.fleet import Floats

SIZE = np.array([[0.34], [0.42]])  # bands: 17 mHz and 0.42 %
# Each dwell is held once up and once down, so that no power is moved on balance. The axes take them in opposite order.
DWELLS_S = np.array([0.3, 0.9, 0.18, 0.6, 0.42, 1.2, 0.24, 0.48])
LEAST_S = 2.4  # the first two dwells
REST_S = 60.0  # at least, between two probes
_EDGES_S = [np.cumsum(np.repeat(dwells, 2)) for dwells in (DWELLS_S, DWELLS_S[::-1])]
LENGTH_S = float(_EDGES_S[0][-1])


class Probe:
    def __init__(self, allowed: bool) -> None:
        self._allowed, self._since_s, self._wanted = allowed, 0.0 if allowed else math.inf, False

    @property
    def running(self) -> bool:
        return self._since_s < LENGTH_S

    def ask(self) -> None:
        self._wanted = self._allowed

    def interrupt(self) -> None:
        if self._since_s:
            self._since_s = max(self._since_s, LENGTH_S)

    def step(self, elapsed_s: float, calm: bool, known: bool) -> Floats:
        """The shift on each axis. It ends early once the site is `known`, since the monitors need it quiet."""
        if self._wanted and calm and self._since_s > REST_S:
            self._since_s, self._wanted = 0.0, False
        self._since_s += elapsed_s
        if known and self._since_s > LEAST_S:
            self.interrupt()
        if not self.running:
            return 0 * SIZE
        return SIZE * [[(-1.0) ** np.searchsorted(edges_s, self._since_s)] for edges_s in _EDGES_S]
