"""Keeping the plant level with the wall clock, and measuring how well that went."""

import asyncio
import gc
import math
import signal
import time
from array import array
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace

import numpy as np

from akooc._files.errors import LinkError
from firmware_bridge.modbus.inverters import Setpoint
from hil.devices.bank import Bank
from hil.faults.controller import Timetable
from hil.run.rig import Progress, Rig
from hil.run.stopping import stop_signal
from hil.verdict.judge import Run

# To the controller, a late bench looks like a fault that the scenario did not declare.
MAX_LAG_S = 0.2
LATE_S = 0.03
MAX_LATE_SHARE = 0.05  # of the run's time

GATHER_S = 0.2


class WallClock:
    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._end_s = rig.scenario.duration_s
        self.origin: float | None = None  # the monotonic time at which the plant started
        self.timetable: Timetable | None = None
        self.now = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._over = asyncio.Event()
        self._broke: Exception | None = None
        self._stopped_by = 0
        self._max_lag_s = self._late_s = self._cpu_s = self._wall_s = 0.0
        self._frames_left_at: float | None = None
        self._latency_s = array("d")
        rig.pmus.frame_sent = self._frame_sent
        rig.inverters.setpoint_written = self._setpoint_written

    @asynccontextmanager
    async def serving(self, host: str, first_ports: tuple[int, int]) -> AsyncIterator[None]:
        """Offer the PMUs and the Modbus devices, from these ports upwards. The plant stands still until `play`."""
        banks: tuple[Bank, Bank] = self._rig.pmus, self._rig.inverters
        async with AsyncExitStack() as stack:
            gc.freeze()  # a full collection of all that numba loads would take longer than a Modbus timeout
            stack.callback(gc.unfreeze)
            for bank, first_port in zip(banks, first_ports, strict=True):
                await stack.enter_async_context(bank.serve(host, first_port, self._peer_spoke))
            yield

    async def play(self, stage: Callable[[], str], progress: Callable[[Progress], None] | None) -> str | None:
        """Run the scenario to its end. If the bench broke, fell behind or was stopped, say so."""
        cpu_s, self.origin = time.process_time(), time.monotonic()
        try:
            self._tick()
            while not (self._over.is_set() or stop_signal()):
                await asyncio.sleep(min(GATHER_S, max(0.001, self._end_s - self.now)))
                state = self._rig.gather(stage())
                if progress:
                    progress(state)
        finally:
            self._stop()
            self._cpu_s, self._wall_s = time.process_time() - cpu_s, time.monotonic() - self.origin
        if isinstance(self._broke, LinkError):
            return str(self._broke)
        if self._broke:
            raise self._broke
        if self.now < self._end_s:
            self._stopped_by = stop_signal()
            when = f"at {self.now:.1f} of {self._end_s:g} s, so there is no verdict"
            return f"it was stopped by {signal.Signals(self._stopped_by).name} {when}. The figures are of that part"
        if self._late_s > MAX_LATE_SHARE * self._end_s:
            return _behind(f"over {1000 * LATE_S:.0f} ms for {self._late_s / self._end_s:.0%} of the run")
        return None

    def noted_in(self, run: Run, error: str | None) -> Run:
        """With how it went on the wall clock."""
        real = tuple(each.words for each in self._rig.inverters.real.values())
        return replace(
            run, error=error, doubt=self._doubt, timing=self.timing(), stopped_by=self._stopped_by, real_devices=real
        )

    async def run_on(self, until: Callable[[], bool], at_most_s: float) -> None:
        """Keep the devices alive after the scenario's end, unjudged, so that a controller can stop cleanly."""
        self.origin, self.timetable, self._end_s = time.monotonic() - self.now, None, self.now + at_most_s
        self._over.clear()
        try:
            self._tick()
            while not (self._over.is_set() or until() or stop_signal()):
                await asyncio.sleep(0.02)
        finally:
            self._stop()

    @property
    def _doubt(self) -> str | None:
        """Why a failure might be the bench's doing, although it kept up on the whole."""
        if self._max_lag_s <= LATE_S:
            return None
        return _behind(f"{1000 * self._max_lag_s:.0f} ms, which may be what failed the run")

    def timing(self) -> dict[str, float | None]:
        latency_ms = 1000 * np.array(self._latency_s)
        return {
            "wall_s": self._wall_s,
            "simulated_s": self.now,
            "bench_cpu_pct": 100 * self._cpu_s / self._wall_s if self._wall_s else None,
            "bench_lag_max_ms": 1000 * self._max_lag_s,
            **{
                f"frame_to_setpoint_{name}_ms": float(np.percentile(latency_ms, rank)) if len(latency_ms) else None
                for name, rank in (("median", 50), ("p99", 99), ("max", 100))
            },
        }

    def sync(self) -> float:
        """Do all that is due by the wall clock, each thing at its own plant time, and return the plant's time."""
        if self.origin is None or self._over.is_set():
            return self.now
        rig, timetable = self._rig, self.timetable
        rig.note_writes(self.now)
        wall_s = time.monotonic() - self.origin
        target_s, lag_s = min(wall_s, self._end_s), wall_s - max(self._next_at(), self.now)
        self._max_lag_s = max(self._max_lag_s, lag_s)
        self._late_s += max(0.0, lag_s - LATE_S)
        try:
            if lag_s > MAX_LAG_S:
                raise LinkError(_behind(f"{lag_s:.2f} s at {self.now:.1f} s"))
            while (due := min(self._next_at(), target_s)) < target_s:
                self._advance(max(due, self.now), timetable)
            self._advance(target_s, timetable)
        except Exception as error:
            # The caller is a server's callback, which would swallow it.
            self._broke = error
        if self._broke or target_s == self._end_s:
            self._stop()
        return self.now

    def _advance(self, now: float, timetable: Timetable | None) -> None:
        self.now = now
        self._rig.advance(now)
        if timetable and timetable.next_at <= now:
            timetable.advance(now)

    def _next_at(self) -> float:
        return min(self._rig.next_at, self.timetable.next_at if self.timetable else math.inf, self._end_s)

    def _peer_spoke(self) -> float:
        asyncio.get_running_loop().call_soon(self._schedule)
        return self.sync()

    def _tick(self) -> None:
        self._timer_at = math.inf
        self.sync()
        self._schedule()

    def _schedule(self) -> None:
        if self.origin is None or self._over.is_set() or (due := self._next_at()) >= self._timer_at:
            return
        if self._timer:
            self._timer.cancel()
        self._timer_at, self._timer = due, asyncio.get_running_loop().call_at(self.origin + due, self._tick)

    def _stop(self) -> None:
        self._over.set()
        if self._timer:
            self._timer.cancel()

    def _frame_sent(self, _: float) -> None:
        self._frames_left_at = time.monotonic()

    def _setpoint_written(self, time_s: float, der: int, setpoint: Setpoint) -> None:
        if self._over.is_set():
            return
        if self._frames_left_at is not None:
            self._latency_s.append(time.monotonic() - self._frames_left_at)
        self._rig.check_setpoint(time_s, der, setpoint)


def _behind(by: str) -> str:
    return f"the bench fell behind real time by {by}, so there is no verdict; use a quieter machine, or lockstep"
