"""Finds swings that do not die away. It trusts no model, and watches each DER's frequency, voltage and power.

A large swing counts as its fifth half begins. A small one needs eight, and must repeat itself, as noise does not. One
that goes on without the controller is a load's, and is borne from then on.
"""

import math
from collections import deque
from operator import sub

import numpy as np

from edge.sensing.measured import Snapshot
from edge.sensing.monitor import Board, Monitors
from edge.site import guards
from edge.site.file import Site

LEAST = (math.tau * 0.025, 0.007, 0.08)  # the mean frequency in rad/s, the mean voltage, and one DER's share of power
LARGE = 5.5  # times those; no noise reaches it
HALF_SWINGS = (5, 8)  # that make a large swing, and a small one; the answer to a step has at most three
UNDAMPED = 0.8  # of the earlier peaks; and the correlation with its own past, which noise does not reach


class Oscillation:
    def __init__(self, site: Site, board: Board) -> None:
        self._board, self._ratings, self._period_s = board, site.fleet().rating.tolist(), site.control.period_s
        self._monitors = Monitors(board)
        self._borne: dict[int, float] = {}  # by signal: the size that goes on without control, in least sizes
        self._centre: list[float] = []
        self._longest_s = guards.SETTLE_S + 3 * self._period_s  # of a half swing
        self._past: deque[list[float]] = deque(maxlen=HALF_SWINGS[1] * math.ceil(self._longest_s / self._period_s))
        self._swings: dict[int, list[tuple[float, float]]] = {}  # by signal: each half's start, and its signed peak

    def update(self, snapshot: Snapshot | None, controlling: bool) -> None:
        found = False
        if snapshot and (controlling or guards.OSCILLATION in self._monitors.raised):
            signals, kept = self._signals(snapshot), 1 - snapshot.elapsed_s / guards.LONGEST_WAIT_S
            self._borne = {i: size * kept for i, size in self._borne.items() if size * kept > 1}
            for i in [i for i, value in enumerate(signals) if abs(value) > 1 and abs(value) > self._borne.get(i, 1)]:
                size = self._sustained(i, signals[i])
                found |= bool(size) and controlling
                if size and not controlling:  # control restores each half of it, and so doubles it
                    self._borne[i] = min(3 * size, LARGE)
        elif snapshot:
            self._centre = []
        if found:
            self._swings.clear()
        self._monitors.check(guards.OSCILLATION, found)

    def _signals(self, snapshot: Snapshot) -> list[float]:
        """About their recent means, in least sizes. One DER's own frequency and voltage are noisier than the means."""
        ders, (hz, pu, part) = snapshot.ders, LEAST
        loading = sum([der.power for der in ders]) / sum(self._ratings)
        signals = [
            sum([der.frequency for der in ders]) / len(ders) / hz,
            sum([der.voltage for der in ders]) / len(ders) / pu,
        ]
        for der, rating in zip(ders, self._ratings, strict=True):
            share = (der.power / rating - loading) / part
            signals += der.frequency / (2 * hz), der.voltage / (2 * pu), share.real, share.imag
        centres, weight = self._centre or signals, min(snapshot.elapsed_s / guards.SETTLE_S, 1.0)
        self._past.append(signals := list(map(sub, signals, centres)))
        self._centre = [centre + weight * signal for centre, signal in zip(centres, signals, strict=True)]
        return signals

    def _sustained(self, index: int, value: float) -> float:
        """The size of the swing, if this sample begins one more half of it."""
        now, swings = self._board.now, self._swings.setdefault(index, [])
        if swings and now - swings[-1][0] > self._longest_s:
            swings.clear()
        if swings and swings[-1][1] * value > 0:
            swings[-1] = swings[-1][0], max(swings[-1][1], value, key=abs)
            return 0.0
        swings[:] = [*swings[-HALF_SWINGS[1] :], (now, value)]
        peaks = [abs(peak) for _, peak in swings[:-1]]
        if len(swings) < HALF_SWINGS[0] or sum(peaks[-2:]) < UNDAMPED * sum(peaks[-4:-2]):
            return 0.0
        if min(peaks[-4:]) > LARGE:
            return max(peaks)
        if len(peaks) < HALF_SWINGS[1] or sum(peaks[-2:]) < UNDAMPED * sum(peaks[:2]):
            return 0.0
        return max(peaks) * self._repeats(index, round((now - swings[-5][0]) / self._period_s))

    def _repeats(self, index: int, cycles: int) -> bool:
        """Whether the signal is much as it was two of its periods ago, over enough samples to rule out chance."""
        past, span = np.array([signals[index] for signals in self._past]), max(cycles, 3 * HALF_SWINGS[1])
        if len(past) <= span + cycles:
            return False
        earlier = (past[-span - lag : -lag] for lag in (cycles - 1, cycles, cycles + 1))
        return any(np.corrcoef(past[-span:], each)[0, 1] > UNDAMPED for each in earlier)
