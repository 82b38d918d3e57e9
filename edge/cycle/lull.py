"""The part of each period in which side threads may work.

Python runs one thread at a time, so a side thread that is busy when a cycle starts, or while its setpoints are being
written, delays them.
"""

import time

from edge.cycle.result import Cycle


class Lull:
    def __init__(self, period_s: float) -> None:
        self._period_s = period_s
        self._opens_s = min(0.2 * period_s, 0.015)  # by then the setpoints have left
        self._closes_s = period_s - min(0.45 * period_s, 0.035)  # a cycle waits for frames, so the next may be early
        self._cycle_at: float | None = None

    def observe(self, _: Cycle) -> None:
        self._cycle_at = time.monotonic()

    def delay_s(self, now: float) -> float:
        """How long it is until the next lull. Always less than a period, so side work goes on if cycles stop."""
        if self._cycle_at is None:
            return 0.0
        phase_s = (now - self._cycle_at) % self._period_s
        return 0.0 if self._opens_s <= phase_s <= self._closes_s else (self._opens_s - phase_s) % self._period_s

    def wait(self) -> None:
        if delay_s := self.delay_s(time.monotonic()):
            time.sleep(delay_s)
