"""Bringing a slow meter's last values up to date with a step in load that another DER has already shown.

A step reaches all DERs of an island at once, and lowers their common frequency. So a DER whose reading still has the
old frequency has by now taken its share, by its droop. That stands only until its own next reading.
"""

import math

from edge.sensing.measured import Measured
from edge.sensing.nameplate import Nameplate

LEAST_STEP = math.tau * 0.025  # rad/s; half the settling band, and above a meter's noise


class Stale:
    def __init__(self, plates: list[Nameplate]) -> None:
        self._droops = [plate.droop[0] for plate in plates]
        self._last: dict[int, tuple[float, float]] = {}  # the frequency and P of each measured DER
        self._fall: dict[int, float] = {}  # of the frequency, that each meter which repeats itself has yet to show

    def update(self, ders: list[Measured], labels: list[int]) -> None:
        """Corrects the frequencies and the active powers in place."""
        last = self._last
        self._last = {i: (der.frequency, der.power.real) for i, der in enumerate(ders) if der.measured}
        fall = self._fall = {i: self._fall.get(i, 0.0) for i in self._last if not ders[i].fresh}
        for i, (frequency, p) in self._last.items():
            # Only a change that shows in both is believed: our own moves, and most faults of a meter, change one alone.
            step = _agreed(last[i][0] - frequency, (p - last[i][1]) * self._droops[i]) if i in last else 0.0
            for j in fall if abs(step) > LEAST_STEP else ():
                fall[j] += _agreed(step, ders[j].frequency - fall[j] - frequency) * (labels[j] == labels[i])
        for j, unshown in fall.items():
            ders[j].frequency -= unshown
            ders[j].power += unshown / self._droops[j]


def _agreed(one: float, other: float) -> float:
    """The smaller of two changes, or zero where they go opposite ways."""
    return min(one, other, key=abs) if one * other > 0 else 0.0
