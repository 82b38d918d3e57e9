"""The reference filters of IEEE C37.118.1, for P class and M class.

A frame leaves the filter's delay, plus `latency_s`, after its stamp. The delays in ms are:

- P class: 16 at 60 Hz and 19 at 50 Hz, at any rate.
- M class at 60 Hz: 504, 425, 345, 261, 159, 85 and 36, at 10, 12, 15, 20, 30, 60 and 120 frames a second.
- M class at 50 Hz: 504, 211, 89 and 41, at 10, 25, 50 and 100 frames a second.

The orders and cut-offs are those of the 2018 edition's annex D, as PNNL's OEDISI lists them (`ieeeClass.py`). The bench
applies the weights to phasors, not to waveforms, so it has no harmonics to reject. Noise is added after the filter.
"""

import math
from typing import Literal

import numpy as np

from edge.site.fleet import Floats
from hil.plant.protocol import TERMINAL, Plant

SAMPLES_PER_CYCLE = 16
P_ORDER = 2 * (SAMPLES_PER_CYCLE - 1)
# By nominal frequency and frames a second: the reference frequency in Hz, and the order. Annex D of the 2018 edition.
M_FILTERS: dict[float, dict[float, tuple[float, int]]] = {
    50: {10: (1.779, 806), 25: (4.355, 338), 50: (7.75, 142), 100: (14.1, 66)},
    60: {
        10: (1.78, 968),
        12: (2.125, 816),
        15: (2.64, 662),
        20: (3.5, 502),
        30: (5.02, 306),
        60: (8.19, 164),
        120: (16.25, 70),
    },
}

Class = Literal["P", "M"]
Truth = list[tuple[complex, complex, float]]  # the voltage, current and frequency at each place


def length_s(kind: Class, nominal_hz: float, rate: float) -> float:
    """Twice the filter's delay."""
    return (P_ORDER if kind == "P" else M_FILTERS[nominal_hz][rate][1]) / (SAMPLES_PER_CYCLE * nominal_hz)


def reference_weights(kind: Class, nominal_hz: float, rate: float) -> Floats:
    if kind == "P":
        return 1 - np.abs(np.arange(P_ORDER + 1) - P_ORDER / 2) / (P_ORDER / 2 + 1)
    reference_hz, order = M_FILTERS[nominal_hz][rate]
    time_s = (np.arange(order + 1) - order / 2) / (SAMPLES_PER_CYCLE * nominal_hz)
    return np.hamming(order + 1) * np.sinc(4 * reference_hz * time_s)


class Filter:
    """A reference filter, applied to the plant's means over short blocks. The last block ends with the window."""

    def __init__(self, kind: Class, nominal_hz: float, rate: float, places: int) -> None:
        window_s, weights = length_s(kind, nominal_hz, rate), reference_weights(kind, nominal_hz, rate)
        longest_s = max(window_s / 40, 0.25 / nominal_hz)
        self.block_s = 1 / (rate * math.ceil(1 / (rate * longest_s) - 1e-9))
        self.blocks = math.ceil(window_s / self.block_s - 1e-9)
        self.new_blocks = min(self.blocks, round(1 / (rate * self.block_s)))  # for each frame
        sample_s = 1 / (SAMPLES_PER_CYCLE * nominal_hz)
        sample_edges = window_s + sample_s * (np.arange(-len(weights), 1) + 0.5)
        block_edges = np.r_[-math.inf, window_s + self.block_s * np.arange(1 - self.blocks, 0), math.inf]
        shares = np.diff(np.interp(block_edges, sample_edges, np.r_[0, np.cumsum(weights)])) / weights.sum()
        self._weights, self._kind, self._nominal_hz = shares, kind, nominal_hz
        self._means = np.zeros((self.blocks, places), TERMINAL).view(float)  # the oldest first

    def add(self, plant: Plant) -> None:
        """Take the blocks since the last frame."""
        means, new = self._means, self.new_blocks
        means[:-new] = means[new:]
        means[-new:] = plant.terminals(self.block_s, new).view(float)

    def output(self) -> Truth:
        truth = []
        for voltage, current, frequency in self._weights.dot(self._means).view(TERMINAL).tolist():
            # For P class, the standard makes up for the triangle's droop off nominal frequency.
            off = min(abs(frequency / self._nominal_hz - 1), 0.2) if self._kind == "P" else 0.0
            droop = math.cos(1.625 * math.pi / 2 * off)
            truth.append((voltage / droop, current / droop, frequency))
        return truth
