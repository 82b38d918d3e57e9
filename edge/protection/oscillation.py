"""Finds swings that do not die away, and then keeps control off for a while.

A small swing counts only if it repeats itself, as noise does not. One that goes on without the controller is a load's,
and is borne from then on. Control that runs into an overcurrent as soon as it resumes, three times in 2 s, is a swing
too, and waits a minute or more.
"""

import math
from collections import deque

import numpy as np

from edge.sensing.debounce import Backoff
from edge.sensing.snapshot import Snapshot
from edge.site.events import Event, EventName, Events
from edge.site.file import Site
from edge.site.fleet import Floats


class OscillationMonitor:
    """It watches the fleet's mean frequency and voltage, each DER's, and the power that swings between the DERs."""

    def __init__(self, site: Site) -> None:
        guard, count = site.guards().oscillation, len(site.ders)
        self._guard, self._rating, self._period_s = guard, site.fleet().rating, site.control.period_s
        mean, self._whole = np.array(guard.least), float(self._rating.sum())
        self._least = np.concatenate([mean, np.repeat(mean * guard.one_der, count), np.full(2 * count, guard.power)])
        self._large = np.concatenate([guard.large, np.repeat(guard.large, count), np.full(2 * count, np.inf)])
        self._large[: 2 + 2 * count] /= np.concatenate([mean, np.repeat(mean, count)])
        self._borne: dict[int, float] = {}  # by signal: the size that goes on without control, in least sizes
        self._centre: Floats | None = None
        self._past: deque[Floats] = deque(maxlen=math.ceil(guard.small_swings * guard.swing_s / self._period_s))
        self._swings: list[list[tuple[float, float]]] = [[] for _ in self._least]  # their starts, and signed peaks
        self._retry, self._upsets = Backoff(*guard.retry), deque[float](maxlen=guard.upsets)

    def check(self, now: float, snapshot: Snapshot | None, acting: bool, seen: Events) -> Events:
        guard = self._guard
        if acting and seen and any(event.name is EventName.DISTURBANCE for event in seen):
            self._upsets.append(now)
            if len(self._upsets) == guard.upsets and now - self._upsets[0] < guard.swing_s:
                self._retry.start(now, guard.upset_retry_s)
        if snapshot and (acting or now < self._retry.until):
            rate, voltage, power = snapshot.rate, snapshot.voltage, snapshot.power
            loading = power / self._rating - sum(power.tolist()) / self._whole
            means = sum(rate.tolist()) / len(rate), sum(voltage.tolist()) / len(rate)
            signals = np.concatenate((means, rate, voltage, loading.view(float)))
            centre = signals if self._centre is None else self._centre
            signals = signals - centre
            self._centre = centre + min(1.0, snapshot.elapsed_s / guard.centre_s) * signals
            self._past.append(signals := signals / self._least)
            if self._borne:
                kept = 1 - snapshot.elapsed_s / guard.retry[-1]
                self._borne = {i: size * kept for i, size in self._borne.items() if size * kept > 1}
            for i in (np.abs(signals) > 1.0).nonzero()[0].tolist():
                if abs(value := signals.item(i)) <= min(self._borne.get(i, 1.0), self._large[i]):
                    continue
                if (size := self._sustained(now, i, value)) and not acting:
                    self._borne[i] = guard.borne * size
                elif size and now >= self._retry.until:
                    self._retry.start(now)
                    self._swings = [[] for _ in self._least]
        elif snapshot:
            self._centre = None
        if now >= self._retry.until:
            return ()
        return (Event(EventName.OSCILLATION, detail=f"control is tried again after {self._retry.wait_s:g} s"),)

    def _sustained(self, now: float, index: int, value: float) -> float:
        """The size of the swing, if this sample begins one more half of it."""
        guard, swings = self._guard, self._swings[index]
        if swings and now - swings[-1][0] > guard.swing_s:
            swings.clear()
        if swings and swings[-1][1] * value > 0:
            swings[-1] = swings[-1][0], max(swings[-1][1], value, key=abs)
            return 0.0
        swings[:] = [*swings[-guard.small_swings :], (now, value)]
        peaks = [abs(peak) for _, peak in swings[:-1]]
        if len(swings) < guard.swings or sum(peaks[-2:]) < guard.undamped * sum(peaks[-4:-2]):
            return 0.0
        if min(peaks[-4:]) > self._large[index]:
            return max(peaks)
        if len(peaks) < guard.small_swings or sum(peaks[-2:]) < guard.undamped * sum(peaks[:2]):
            return 0.0
        return max(peaks) * self._repeats(index, round((now - swings[-5][0]) / self._period_s))

    def _repeats(self, index: int, cycles: int) -> bool:
        """Whether the signal is much as it was about two of its periods ago."""
        past = np.array([signals[index] for signals in self._past])
        span = min(max(cycles, self._guard.least_samples), len(past) - cycles - 1)
        if span < self._guard.least_samples:
            return False
        earlier = (past[-span - lag : -lag] for lag in (cycles - 1, cycles, cycles + 1))
        return any(np.corrcoef(past[-span:], each)[0, 1] > self._guard.alike for each in earlier)
