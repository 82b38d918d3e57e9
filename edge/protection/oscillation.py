"""Finds large swings of frequency or voltage that do not die away, and then keeps control off for a while."""

import math

import numpy as np

from edge.sensing.snapshot import Snapshot
from edge.site.events import Event, EventName, Events
from edge.site.file import Site


class OscillationMonitor:
    def __init__(self, site: Site) -> None:
        guard = self._guard = site.guards().oscillation
        mean = np.array([guard.rate, guard.voltage_pu])
        self._thresholds = np.concatenate([mean, np.repeat(mean * guard.one_der, len(site.ders))])
        self._peaks: list[list[float]] = [[] for _ in self._thresholds]  # of the last few half swings, with their sign
        self._turned_at = [-math.inf] * len(self._thresholds)
        self._wait_s, self._until = 0.0, -math.inf

    def check(self, now: float, snapshot: Snapshot | None) -> Events:
        """`snapshot` is None unless the controller is acting on it."""
        if snapshot:
            rate, voltage = snapshot.rate, snapshot.voltage - 1
            signals = np.concatenate(((rate.sum() / len(rate), voltage.sum() / len(rate)), rate, voltage))
            signals /= self._thresholds
            verdicts = [self._swings(now, i, value) for i, value in enumerate(signals.tolist()) if abs(value) > 1]
            if any(verdicts):
                first_s, longest_s = self._guard.retry_s
                self._wait_s = first_s if now - self._until > longest_s else min(2 * self._wait_s, longest_s)
                self._until = now + self._wait_s
        if now >= self._until:
            return ()
        return (Event(EventName.OSCILLATION, detail=f"control is tried again after {self._wait_s:g} s"),)

    def _swings(self, now: float, index: int, value: float) -> bool:
        peaks = self._peaks[index]
        if now - self._turned_at[index] > self._guard.swing_s:
            peaks.clear()
        if peaks and peaks[-1] * value > 0:
            peaks[-1] = max(peaks[-1], value, key=abs)
        else:
            peaks[:] = [*peaks[1 - self._guard.swings :], value]
            self._turned_at[index] = now
        return len(peaks) == self._guard.swings and abs(peaks[-1]) > self._guard.undamped * abs(peaks[-3])
