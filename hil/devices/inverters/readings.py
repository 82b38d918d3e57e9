"""An emulated inverter's own measurements, as its registers show them."""

import random
from collections import deque
from collections.abc import Callable
from statistics import fmean

from hil.devices.inverters.firmware import Measured
from hil.devices.inverters.response import TICK_S, Schedule
from hil.devices.inverters.settings import MEASURING_WINDOW_S, Response


class OwnReadings:
    """Means over a window, renewed on a clock that is out of step with every other device's."""

    def __init__(self, response: Response, measure: Callable[[], Measured], schedule: Schedule, seed: str) -> None:
        self._measure, self._schedule = measure, schedule
        self._phase = 1 - random.Random(seed).random()
        self._samples: deque[Measured] = deque()  # each is the plant's mean since the one before
        self._shown: Measured | None = None
        self.retune(response, 0.0)

    def retune(self, response: Response, now: float) -> None:
        self._response = response
        if response.window_s and not self._samples:
            self._sample(now)
        if response.refresh_s and self._shown is None:
            self._refresh(now, self._phase)

    def read(self) -> Measured:
        measured, scale = self._measure(), self._response.reading_scale
        if held := self._shown or self._mean():
            measured = held._replace(running=measured.running, islanded=measured.islanded)
        return measured if scale == 1 else measured._replace(p=scale * measured.p, q=scale * measured.q)

    def _mean(self) -> Measured | None:
        if not self._samples:
            return None
        p, q, frequency, voltage = (fmean(sample[i] for sample in self._samples) for i in range(4))
        return self._samples[-1]._replace(p=p, q=q, frequency=frequency, voltage=voltage)

    def _sample(self, now: float) -> None:
        self._samples.append(self._measure())
        while len(self._samples) > round(self._response.window_s / MEASURING_WINDOW_S):
            self._samples.popleft()
        if self._samples:
            self._schedule(now + MEASURING_WINDOW_S, self._sample)

    def _refresh(self, now: float, share: float = 1.0) -> None:
        self._shown = None
        if period_s := self._response.refresh_s:
            self._shown = self._mean() or self._measure()
            self._schedule(now + share * max(period_s, TICK_S), self._refresh)
