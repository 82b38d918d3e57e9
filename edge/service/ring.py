"""The ring buffer through which cycles leave the loop, and the idle time in which other threads may work.

Python runs one thread at a time, so one that is busy when a cycle starts, or while its setpoints are being written,
delays them. The loop gives up the lock in each write and each large array operation, and would wait every time.
"""

import itertools
import math
import time
from collections import deque
from contextlib import suppress
from dataclasses import replace

from edge.cycle.result import Cycle

_BACKLOG_S = 10.0
_DER_MODELS_KEPT = 100  # past this only the newest cycle keeps its model, which can be ten times all the rest
_OVERDUE_S = 0.25  # a cycle that is later than this is not waited for, so that the status can say so


class CycleRing:
    def __init__(self, period_s: float) -> None:
        self._period_s = period_s
        self._writing_s = min(0.2 * period_s, 0.015)  # by then the setpoints have left
        self._early_s = min(0.45 * period_s, 0.035)  # a cycle waits for frames, so the next may be early
        self._entries: deque[tuple[int, float, Cycle]] = deque(maxlen=math.ceil(_BACKLOG_S / period_s))
        self._numbers = itertools.count()
        self._newest = -math.inf, -math.inf  # when it began and ended

    def append(self, cycle: Cycle) -> None:
        if len(self._entries) * len(cycle.setpoints) >= _DER_MODELS_KEPT:
            with suppress(IndexError):  # the service thread may take it at any moment
                number, ended_at, earlier = self._entries[-1]
                self._entries[-1] = number, ended_at, _without_model(earlier)
        ended_at = time.monotonic()
        self._newest = min(cycle.inputs.now, ended_at), ended_at
        self._entries.append((next(self._numbers), ended_at, cycle))

    def take(self) -> list[tuple[int, float, Cycle]]:
        """Each cycle since the last call, with its number and the time at which it ended."""
        return [self._entries.popleft() for _ in range(len(self._entries))]

    def busy_for_s(self, now: float) -> float:
        """How long to wait for idle time. It lasts a tenth of a period at least, however long the cycle took."""
        (began_at, ended_at), least_s = self._newest, 0.1 * self._period_s
        idle_at, due_at = max(began_at + self._writing_s, ended_at), began_at + self._period_s
        if max(due_at - self._early_s, idle_at + least_s) < now < due_at + _OVERDUE_S:
            return max(idle_at + self._period_s - now, least_s)
        return max(idle_at - now, 0.0)

    def wait_for_idle_time(self) -> None:
        give_up_at = time.monotonic() + self._period_s + _OVERDUE_S
        while (now := time.monotonic()) < give_up_at and (busy_s := self.busy_for_s(now)):
            time.sleep(busy_s)


def _without_model(cycle: Cycle) -> Cycle:
    seen = cycle.observation and replace(cycle.observation, model=None)
    return replace(cycle, observation=seen, proposal=cycle.proposal and replace(cycle.proposal, model=None))
