"""The controller joined to its sources and inverters, and when a cycle runs. The caller brings the clock."""

import math
from collections.abc import Sequence

from edge.cycle.controller import Controller
from edge.cycle.result import Cycle, Observer
from edge.laws.protocol import Law
from edge.protection.supervisor import wanted_mode
from edge.sensing.alignment import Aligner
from edge.sensing.inputs import Inputs
from edge.sensing.polled import Polled
from edge.site.file import Site
from edge.site.orders import NO_ORDERS
from firmware_bridge.modbus.inverters import STAND_BY
from firmware_bridge.modbus.meters import Devices
from firmware_bridge.pmu.source import PmuSource

_JITTER_S = 0.004  # allowed in a frame's arrival


class Scheduler:
    """Deadlines advance by a fixed period, which is often not a whole number of frames.

    So a cycle starts with the complete set of frames that arrives nearest its deadline, while the data is at its
    freshest. If none comes, it starts one frame after the deadline. With no PMU at any DER, it starts on the deadline.
    """

    def __init__(
        self,
        site: Site,
        sources: Sequence[PmuSource],
        inverters: Devices,
        observers: Sequence[Observer] = (),
        law: Law | None = None,
    ) -> None:
        self._signals, self._stale_s, self._count = site.signals, site.safety.stale_s, len(site.ders)
        self._site, self._sources = site, sources
        self._inverters = inverters
        self._observers = observers
        self._period_s = site.control.period_s
        self._deadline = -math.inf
        self._has_data = self._stopping = False
        self.aligner, self._polled = Aligner(site), Polled(site)
        self._frame_s, self._jitter_s = (self._period_s, _JITTER_S) if self.aligner.starts_cycles else (0.0, 0.0)
        self._controller = Controller(site, law)
        self.wake_at = -math.inf  # the latest time for the next call of `poll`
        self.stopped = False
        self.orders = NO_ORDERS  # for the next cycle; any thread may replace them

    @property
    def opens_at(self) -> float:
        """From this time on, a complete set of frames starts the next cycle."""
        return self._deadline - self._frame_s / 2

    def poll(self, now: float) -> None:
        """Read, and run a cycle if it is due."""
        is_open = now >= self.opens_at
        before_s = self.aligner.complete_s() if is_open else None
        self.read(now)
        # The margin is for streams whose time bases stamp the same frame slightly apart.
        if now >= self.wake_at or (is_open and abs((self.aligner.complete_s() or 0.0) - (before_s or 0.0)) > 0.002):
            self._cycle(now)

    def read(self, now: float) -> None:
        """Take in the frames that have arrived."""
        for index, source in enumerate(self._sources):
            if frames := source.poll(now):
                self.aligner.take(index, frames, now)
        first_data = not self._has_data and self.aligner.complete_s() is not None
        if first_data or self._deadline == -math.inf:
            self._has_data, self._deadline, self.wake_at = first_data, now, now  # deadlines count from the first data

    def stop(self) -> None:
        """Ramp to the fallback setpoints, and then set `stopped`."""
        self._stopping = True

    def _cycle(self, now: float) -> None:
        cycle = self._controller.step(self._gather(now))
        idle = STAND_BY if wanted_mode(self._site, cycle.inputs) == "control" else None
        self._inverters.offer([each if each and cycle.sent else idle for each in cycle.setpoints], now)
        self._finish(cycle)

    def _gather(self, now: float) -> Inputs:
        bits, aligner, count = iter(self._inverters.bits(now)), self.aligner, self._count
        signals = []
        for signal in self._signals:
            if signal.digital:
                signals.append(aligner.signal(signal, now - self._stale_s))
            else:
                signals.append(None if (bit := next(bits)) is None else bit != signal.invert)
        samples, troubles = aligner.samples(), [source.problem for source in self._sources]
        each = zip(aligner.stream_of, aligner.problems, strict=True)
        problems = [None if i is None else troubles[i] or own for i, own in each]
        inverters, meters = self._inverters.status(now), self._inverters.meter_status(now)
        self._polled.fill(samples, problems, inverters, meters, now)
        return Inputs(
            now=now,
            late_s=max(0.0, now - self.wake_at),
            stopping=self._stopping,
            samples=tuple(samples[:count]),
            pmu_problems=tuple(problems[:count]),
            meters=tuple([samples[i] or problems[i] for i in range(count, len(samples))]),
            inverters=inverters,
            signals=tuple(signals),
            orders=self.orders,
        )

    def _finish(self, cycle: Cycle) -> None:
        skipped = math.floor(max(0.0, cycle.inputs.now - self._deadline - self._frame_s) / self._period_s)
        self._deadline += (1 + skipped) * self._period_s
        if self.aligner.starts_cycles:
            self._frame_s = min(self.aligner.frame_interval_s or self._period_s, self._period_s)
        self.wake_at = self._deadline + self._frame_s + self._jitter_s
        self.stopped = cycle.inputs.stopping and not cycle.sent and self._inverters.hand_back(cycle.inputs.now)
        for observer in self._observers:
            observer(cycle)
