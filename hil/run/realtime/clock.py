"""Keeping the plant level with the wall clock, and measuring how well that went."""

import asyncio
import gc
import math
import signal
import time
from array import array
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import replace

import numpy as np

from akooc._files.errors import LinkError
from firmware_bridge.modbus.inverters import Setpoint
from hil.run.rig import Report, Rig
from hil.run.stopping import stop_signal
from hil.verdict.judge import Run

# To the controller, a late bench looks like a fault that the scenario did not declare.
MAX_LAG_S = 0.2
LATE_S = 0.03
MAX_LATE_SHARE = 0.05  # of the run's time

GATHER_S = 0.2


class WallClock:
    def __init__(self, rig: Rig) -> None:
        self.rig, self._timeline = rig, rig.timeline
        self.started_at = self._origin = math.inf  # when the run began, and the plant's time 0, on the monotonic clock
        self._end_s = 0.0  # the plant stands still once it is there
        self._client_spoke = asyncio.Event()
        self._broke: Exception | None = None
        self._stopped_by = 0
        self._max_lag_s = self._late_s = self._cpu_s = self._wall_s = self._frames_left_at = 0.0
        self._latency_s = array("d")
        rig.inverters.setpoint_written = self._setpoint_written

    @asynccontextmanager
    async def serving(self, host: str, first_ports: tuple[int, int]) -> AsyncIterator[None]:
        """Offer the PMUs and the Modbus devices, from these ports upwards. The plant stands still until `play`."""
        rig, (pmu_port, modbus_port) = self.rig, first_ports
        gc.freeze()  # a full collection of all that numba loads would take longer than a Modbus timeout
        try:
            async with rig.pmus.serve(host, pmu_port, self._heard), rig.inverters.serve(host, modbus_port, self._heard):
                yield
        finally:
            gc.unfreeze()

    async def play(self, stage: Callable[[], str], progress: Report | None) -> str | None:
        """Run the scenario to its end. If the bench broke, fell behind or was stopped, say so."""

        def gather() -> None:
            state = self.rig.gather(stage())
            if progress:
                progress(state)

        self.started_at, cpu_s, end_s = time.monotonic(), time.process_time(), self.rig.scenario.duration_s
        await self.run_on(gather, end_s, GATHER_S)
        self._cpu_s, self._wall_s = time.process_time() - cpu_s, time.monotonic() - self.started_at
        if isinstance(self._broke, LinkError):
            return str(self._broke)
        if self._broke:
            raise self._broke
        if self._timeline.now < end_s:
            self._stopped_by = stop_signal()
            when = f"at {self._timeline.now:.1f} of {end_s:g} s, so there is no verdict"
            return f"it was stopped by {signal.Signals(self._stopped_by).name} {when}. The figures are of that part"
        if self._late_s > MAX_LATE_SHARE * end_s:
            return _behind(f"over {1000 * LATE_S:.0f} ms for {self._late_s / end_s:.0%} of the run")
        return None

    async def run_on(self, until: Callable[[], bool | None], at_most_s: float, ask_s: float = 0.02) -> None:
        """Let time pass, and ask `until` every `ask_s`. It sleeps to the next event, or to a client's next request."""
        timeline = self._timeline
        self._origin, self._end_s = time.monotonic() - timeline.now, timeline.now + at_most_s
        try:
            while timeline.now < self._end_s and not (stop_signal() or until()):
                ask_at = timeline.now + ask_s
                while self._sync() < min(ask_at, self._end_s):
                    self._client_spoke.clear()
                    with suppress(TimeoutError):
                        async with asyncio.timeout_at(self._origin + min(timeline.next_at, ask_at, self._end_s)):
                            await self._client_spoke.wait()
        finally:
            self._end_s = timeline.now

    def noted_in(self, run: Run, error: str | None) -> Run:
        """With how it went on the wall clock. A failure may be the bench's doing, although it kept up on the whole."""
        latency_ms, lag_ms = 1000 * np.array(self._latency_s), 1000 * self._max_lag_s
        timing = {
            "wall_s": self._wall_s,
            "simulated_s": self._timeline.now,
            "bench_cpu_pct": 100 * self._cpu_s / self._wall_s if self._wall_s else None,
            "bench_lag_max_ms": lag_ms,
        }
        for name, rank in (("median", 50), ("p99", 99), ("max", 100)):
            timing[f"frame_to_setpoint_{name}_ms"] = float(np.percentile(latency_ms, rank)) if len(latency_ms) else None
        doubt = _behind(f"{lag_ms:.0f} ms, which may be what failed the run") if self._max_lag_s > LATE_S else None
        real = tuple(each.words for each in self.rig.inverters.real)
        return replace(run, error=error, doubt=doubt, timing=timing, stopped_by=self._stopped_by, real_devices=real)

    def _heard(self) -> float:
        self._client_spoke.set()
        return self._sync()

    def _sync(self) -> float:
        """Do all that is due by the wall clock, each thing at its own plant time, and return the plant's time."""
        timeline = self._timeline
        if timeline.now >= self._end_s:
            return timeline.now
        wall_s = time.monotonic() - self._origin
        target_s, lag_s = min(wall_s, self._end_s), wall_s - max(min(timeline.next_at, self._end_s), timeline.now)
        self._max_lag_s = max(self._max_lag_s, lag_s)
        self._late_s += max(0.0, lag_s - LATE_S)
        try:
            if lag_s > MAX_LAG_S:
                raise LinkError(_behind(f"{lag_s:.2f} s at {timeline.now:.1f} s"))
            while timeline.now < target_s:
                if self.rig.advance(max(timeline.now, min(timeline.next_at, target_s))) and self.rig.pmus.were_read:
                    self._frames_left_at = time.monotonic()
        except Exception as error:  # the caller may be a server's callback, which would swallow it
            self._broke, self._end_s = error, timeline.now
        return timeline.now

    def _setpoint_written(self, time_s: float, der: int, setpoint: Setpoint) -> None:
        if self._frames_left_at:
            self._latency_s.append(time.monotonic() - self._frames_left_at)
        self.rig.check_setpoint(time_s, der, setpoint)


def _behind(by: str) -> str:
    return f"the bench fell behind real time by {by}, so there is no verdict; use a quieter machine, or lockstep"
