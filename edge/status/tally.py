"""What the cycle leaves for the status server: the latest cycle, counts, and short histories of fixed size."""

import bisect
import math
import time
from collections import Counter, deque

from edge.cycle import Cycle
from edge.log import Change, changes

CYCLE_BUCKETS_S = (0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1)
TREND_S = 120.0
_TREND_STEP_S = 0.5
_RECENT_CHANGES = 40


class Tally:
    def __init__(self, stale_s: float) -> None:
        self._stale_s = stale_s
        self.started_at = self.mode_since = time.monotonic()
        self.latest: Cycle | None = None
        self.measured: Cycle | None = None  # the latest with data, while that is fresh; not every cycle has new frames
        self.recent: deque[Change] = deque(maxlen=_RECENT_CHANGES)
        self.raised: Counter[str] = Counter()
        self.trend: deque[tuple[float, float, float]] = deque(maxlen=round(TREND_S / _TREND_STEP_S))
        self.cycle_counts = [0] * (len(CYCLE_BUCKETS_S) + 1)
        self.cycle_sum_s = 0.0

    def observe(self, cycle: Cycle) -> None:
        now, previous_mode = cycle.inputs.now, self.latest.mode if self.latest else None
        took_s = max(time.monotonic() - now, 0.0)
        self.cycle_counts[bisect.bisect_left(CYCLE_BUCKETS_S, took_s)] += 1
        self.cycle_sum_s += took_s
        if cycle.mode != previous_mode:
            self.mode_since = now
        if cycle.mode != previous_mode or cycle.raised or cycle.cleared:
            self.recent.extend(changes(cycle, previous_mode))
            self.raised.update(event.name.value for event in cycle.raised)
        if cycle.observation is not None:
            self.measured = cycle
        elif self.measured and now - self.measured.inputs.now > self._stale_s:
            self.measured = None
        if not self.trend or now - self.trend[-1][0] >= _TREND_STEP_S:
            self.trend.append((now, *mean_frequency_and_voltage(self.measured)))
        self.latest = cycle


def mean_frequency_and_voltage(cycle: Cycle | None) -> tuple[float, float]:
    """In Hz and per unit, over the DERs whose PMUs passed the checks. NaN if none did."""
    if cycle is None or (seen := cycle.observation) is None:
        return math.nan, math.nan
    ders = zip(cycle.inputs.samples, seen.voltage.tolist(), seen.measured.tolist(), strict=True)
    good = [(sample.frequency_hz, voltage) for sample, voltage, measured in ders if sample and measured]
    if not good:
        return math.nan, math.nan
    return sum(f for f, _ in good) / len(good), sum(v for _, v in good) / len(good)
