"""What the status is made from: the latest cycle, counts, and short histories of fixed size."""

import bisect
import math
import time
from collections import Counter, deque
from typing import NamedTuple

import numpy as np

from edge.cycle.changes import Change, changes
from edge.cycle.result import Cycle
from edge.estimation.model import Model
from edge.laws.protocol import Observation
from edge.site.file import Site

CYCLE_BUCKETS_S = (0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1)
_TREND_S, _TREND_STEP_S = 120.0, 0.4
_RECENT_CHANGES = 40
_AVERAGE_S = 0.5  # one sample's frequency is too noisy to read
_MAX_AVERAGED = 10  # cycles


class Measured(NamedTuple):
    frequency: float = math.nan  # from nominal, in rad/s
    voltage_pu: float = math.nan
    p_pu: float = math.nan
    q_pu: float = math.nan


class History:
    def __init__(self, site: Site) -> None:
        self._site = site
        self.started_at = self.mode_since = time.monotonic()
        self.started_unix_s = time.time()
        self.latest: Cycle | None = None
        self.measured: Cycle | None = None  # the latest that had new samples, until those are stale
        self.model: Model | None = None  # the latest that the law gave
        self.recent: deque[tuple[Change, float]] = deque(maxlen=_RECENT_CHANGES)  # each with its Unix time
        self.since: dict[tuple[str, str], tuple[float, float]] = {}  # both times, by each standing event's name and DER
        self.raised: Counter[str] = Counter()
        self.cycle_counts = [0] * (len(CYCLE_BUCKETS_S) + 1)
        self.cycle_sum_s = 0.0
        self.trend: deque[str] = deque(maxlen=round(_TREND_S / _TREND_STEP_S))  # uptime, Hz and pu, as JSON
        self._means: tuple[list[Measured | None], Measured] | None = None  # until the next cycle
        self._trend_at = -math.inf if site.status else math.inf
        self._window: deque[Observation] = deque(
            maxlen=min(math.ceil(_AVERAGE_S / site.control.period_s), _MAX_AVERAGED)
        )

    def observe(self, cycle: Cycle, ended_at: float) -> list[Change]:
        now, changed = cycle.inputs.now, changes(cycle, self.latest)
        self.latest, self._means = cycle, None
        took_s = max(ended_at - now, 0.0)
        self.cycle_counts[bisect.bisect_left(CYCLE_BUCKETS_S, took_s)] += 1
        self.cycle_sum_s += took_s
        for change in changed:
            self.recent.append((change, time.time()))
            if change.kind == "mode":
                self.mode_since = now
            elif change.kind == "raised":
                self.raised[change.name] += 1
        if cycle.events or self.since:
            keys = [(event.name, event.der) for event in cycle.events]
            self.since = {key: self.since.get(key) or (now, time.time()) for key in keys}
        if cycle.proposal and cycle.proposal.model:
            self.model = cycle.proposal.model
        if cycle.observation:
            self.measured = cycle
            self._window.append(cycle.observation)
        elif self.measured and now - self.measured.inputs.now > self._site.safety.stale_s:
            self.measured = None
            self._window.clear()
        return changed

    def extend_trend(self) -> None:
        """After each batch of cycles."""
        if self.latest and (now := self.latest.inputs.now) >= self._trend_at:
            self._trend_at, mean = now + _TREND_STEP_S, self.means()[1]
            values = f"{hertz(self._site, mean.frequency):.4f},{mean.voltage_pu:.4f}".replace("nan", "null")
            self.trend.append(f"[{now - self.started_at:.1f},{values}]")

    def means(self) -> tuple[list[Measured | None], Measured]:
        """Over the last half second: of each DER whose measurement is in use now, and of the site.

        Stand-ins are the controller's guesses, so they are never shown as measurements. An inverter that is out of
        service sits at a voltage of its own, so the site's mean leaves it out.
        """
        if self._means is None and self.latest and self._window:
            window = np.array([(seen.angle_step, seen.voltage, seen.p, seen.q, seen.measured) for seen in self._window])
            window[:, 0] /= [[seen.elapsed_s] for seen in self._window]
            sums = zip((window * window[:, 4:]).sum(axis=0).T.tolist(), window[-1, 4].tolist(), strict=True)
            ders = [Measured(f / n, v / n, p / n, q / n) if in_use else None for (f, v, p, q, n), in_use in sums]
            ordered = self.latest.inputs.orders.ders
            serving = [der for i, der in enumerate(ders) if der and (not ordered or ordered[i].in_service)]
            self._means = ders, Measured(*[sum(column) / len(serving) for column in zip(*serving, strict=True)])
        return self._means or ([None] * len(self._site.ders), Measured())


def hertz(site: Site, frequency: float) -> float:
    """From the controller's own unit, rad/s from nominal."""
    return site.nominal_hz + frequency / math.tau
