"""The part of each period in which side threads may work.

Python runs one thread at a time, so a side thread that is busy when a cycle starts, or while its setpoints are being
written, delays them.
"""

import time

from edge.cycle.result import Cycle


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
        later_s = min(max(time.monotonic() - self._cycle_at - opens_s, 0.0), (self._period_s - closes_s) / 2)
        self._opens_s, self._closes_s = opens_s + later_s, closes_s + later_s

    def delay_s(self, now: float) -> float:
        """How long it is until the next lull. Always less than a period, so side work goes on if cycles stop."""
        if self._cycle_at is None:
            return 0.0
        phase_s = (now - self._cycle_at) % self._period_s
        return 0.0 if self._opens_s <= phase_s <= self._closes_s else (self._opens_s - phase_s) % self._period_s

    def wait(self) -> None:
        if delay_s := self.delay_s(time.monotonic()):
            time.sleep(delay_s)
