"""What the cycle leaves for the status server: the latest cycle, counts, and short histories of fixed size."""

import bisect
import math
import time
from collections import Counter, deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edge.cycle.changes import Change, changes
from edge.cycle.result import Cycle
from edge.site.fleet import Flags, Floats

CYCLE_BUCKETS_S = (0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1)
TREND_S = 120.0
_TREND_STEP_S = 0.5
_RECENT_CHANGES = 40
_AVERAGE_S = 0.5  # one sample's frequency is too noisy to read
_MAX_AVERAGED = 10  # cycles


class Measured(NamedTuple):
    frequency: float = math.nan  # from nominal, in rad/s
    voltage_pu: float = math.nan
    p_pu: float = math.nan
    q_pu: float = math.nan


class Moment(NamedTuple):
    at: float  # monotonic
    unix_s: float


class Tally:
    def __init__(self, period_s: float, stale_s: float) -> None:
        self._stale_s = stale_s
        self.started_at = self.mode_since = time.monotonic()
        self.latest: Cycle | None = None
        # The last cycles that had new samples, until those are stale.
        self.window: deque[Cycle] = deque(maxlen=min(math.ceil(_AVERAGE_S / period_s), _MAX_AVERAGED))
        self.recent: deque[tuple[Moment, Change]] = deque(maxlen=_RECENT_CHANGES)
        self.since: dict[tuple[str, str], Moment] = {}  # by the name and DER of each event that holds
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
        if changed := changes(cycle, self.latest):
            moment = Moment(now, time.time())
            self.recent.extend((moment, change) for change in changed)
            self.raised.update(event.name.value for event in cycle.raised)
        if cycle.events or self.since:
            keys = [(event.name.value, event.der) for event in cycle.events]
            self.since = {key: self.since.get(key) or Moment(now, time.time()) for key in keys}
        if cycle.observation is not None:
            self.window.append(cycle)
        elif self.window and now - self.window[-1].inputs.now > self._stale_s:
            self.window.clear()
        if not self.trend or now - self.trend[-1][0] >= _TREND_STEP_S:
            mean = site_mean(measured_ders(self.window), cycle)
            self.trend.append((now, mean.frequency, mean.voltage_pu))
        self.latest = cycle


def measured_ders(window: Sequence[Cycle]) -> list[Measured | None]:
    """Each DER's mean over the window, or None if its measurement is not in use now.

    The stand-ins for a missing one are the controller's guesses, so they are never shown as measurements.
    """
    if not window:
        return []
    values, usable = zip(*map(_measured, window), strict=True)
    used = np.array(usable)[:, None]
    means = np.where(used, values, 0.0).sum(axis=0) / np.maximum(used.sum(axis=0), 1)
    return [Measured(*each) if now else None for each, now in zip(means.T.tolist(), usable[-1], strict=True)]


def site_mean(ders: Sequence[Measured | None], cycle: Cycle | None) -> Measured:
    """An inverter that is out of service sits at a voltage of its own, so it is left out."""
    known = [each for i, each in enumerate(ders) if each and (not cycle or cycle.inputs.orders.der(i).in_service)]
    return Measured(*(sum(column) / len(known) for column in zip(*known, strict=True)))


def _measured(cycle: Cycle) -> tuple[Floats, Flags]:
    seen = cycle.observation
    assert seen is not None
    return np.array([seen.angle_step / seen.elapsed_s, seen.voltage, seen.p, seen.q]), seen.measured
