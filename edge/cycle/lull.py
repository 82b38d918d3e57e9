"""The part of each period in which side threads may work.

Python runs one thread at a time, so a side thread that is busy when a cycle starts, or while its setpoints are being
written, delays them. The cycle gives up the lock in each write and each large array operation, and waits every time.
"""

import time

from edge.cycle.result import Cycle

_OVERDUE = 4  # periods, for which side work waits on a cycle that has not ended


class Lull:
    def __init__(self, period_s: float) -> None:
        self._period_s = period_s
        self._usual = (
            min(0.2 * period_s, 0.015),  # by then the setpoints have left
            period_s - min(0.45 * period_s, 0.035),  # a cycle waits for frames, so the next may be early
        )
        self._opens_s, self._closes_s = self._usual
        self._cycle_at: float | None = None

    def observe(self, cycle: Cycle) -> None:
        """A large site's cycle runs into the usual lull, which then moves back."""
        self._cycle_at, (opens_s, closes_s) = cycle.inputs.now, self._usual
        took_s = time.monotonic() - self._cycle_at
        later_s = min(max(took_s - opens_s, 0.0), (self._period_s - closes_s) / 2)
        self._opens_s, self._closes_s = opens_s + later_s, max(closes_s + later_s, took_s + 0.1 * self._period_s)

    def delay_s(self, now: float) -> float:
        """How long it is until a lull may begin. Side work goes on if cycles stop."""
        if self._cycle_at is None:
            return 0.0
        age_s = now - self._cycle_at
        if self._opens_s <= age_s <= self._closes_s:
            return 0.0
        if not self._opens_s <= (phase_s := age_s % self._period_s) <= self._closes_s:
            return (self._opens_s - phase_s) % self._period_s
        return 0.1 * self._period_s if age_s < _OVERDUE * self._period_s else 0.0

    def wait(self) -> None:
        until = time.monotonic() + _OVERDUE * self._period_s
        while (now := time.monotonic()) < until and (delay_s := self.delay_s(now)):
            time.sleep(delay_s)
