"""Bringing a slow meter's last values up to date with a step in load that another DER has already shown.

A step reaches all DERs of an island at once, and lowers their common frequency. So a DER whose reading still has the
old frequency has by now taken its share, by its droop. That stands only until its own next reading.
"""

import math

import numpy as np

from edge.site.fleet import Flags, Floats

LEAST_STEP = math.tau * 0.025  # rad/s; half the settling band, and above a meter's noise


class Stale:
    def __init__(self, droop: Floats) -> None:
        self._droop, self._fall = droop, np.zeros(len(droop))
        self._last = np.full((2, len(droop)), math.nan)

    def update(self, frequency: Floats, p: Floats, measured: Flags, fresh: Flags, island: list[int]) -> None:
        """Corrects `frequency` and `p` in place."""
        last, self._last = self._last, np.where(measured, [frequency, p], math.nan)
        # Only a change that shows in both is believed: our own moves, and most faults of a meter, change one alone.
        steps = _agreed(last[0] - self._last[0], (self._last[1] - last[1]) * self._droop)
        waiting = measured & ~fresh
        self._fall *= waiting
        for i in np.flatnonzero(np.abs(steps) > LEAST_STEP).tolist():
            unshown = _agreed(steps[i], frequency - self._fall - frequency[i])
            self._fall += unshown * (waiting & np.equal(island, island[i]))
        frequency -= self._fall
        p += self._fall / self._droop


def _agreed(one: Floats, other: Floats) -> Floats:
    """The smaller of two changes, or zero where they go opposite ways."""
    return np.where(one * other > 0, np.sign(one) * np.minimum(np.abs(one), np.abs(other)), 0.0)
