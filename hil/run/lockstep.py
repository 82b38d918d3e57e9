"""The simulated clock: it jumps from one event to the next, so a seed always gives the same run."""

import math
import traceback
from array import array
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from akooc._files.errors import InputError, LinkError
from edge.cycle.changes import changes
from edge.cycle.result import Cycle
from edge.cycle.scheduler import Scheduler
from edge.laws.protocol import Law
from edge.orders.book import Book
from edge.recording.recorder import Recorder
from edge.site.file import Site
from edge.site.fleet import Fleet
from edge.site.orders import NO_ORDERS
from firmware_bridge.modbus.inverters import Inverters, Setpoint
from hil.faults.controller import Timetable
from hil.run.rig import Progress, Rig
from hil.run.shifted_clock import for_this_thread, shifted_wall_clock
from hil.scenario.file import Scenario
from hil.scenario.limits import STOPPED
from hil.verdict.outcome import Change, ModelHealth
from hil.verdict.record import Record

GATHER_S = 1.0

LawBuilder = Callable[[Fleet], Law]


def refuse_real_devices(scenario: Scenario) -> None:
    if names := scenario.real_inverters:
        raise InputError(
            f"{scenario.path}: inverters.der.{names[0]}.device: a real device cannot follow a simulated clock. "
            "Give run, campaign or validate --clock realtime, or use serve"
        )


class Lockstep:
    """One run. Calling `take` between calls of `run_until` keeps the memory of a long one bounded."""

    def __init__(self, rig: Rig, site: Site | None, build_law: LawBuilder | None = None) -> None:
        """Without a `site`, the plant runs on droop alone."""
        self._rig = rig
        if site is None:
            rig.pmus.switch_off()
        else:
            refuse_real_devices(rig.scenario)
        self._process = _Process(rig, site, build_law)
        self._timetable = Timetable(rig.scenario.faults if site else (), self._process)
        self._now = 0.0
        self._process.start(0.0)

    def run_until(self, end_s: float, progress: Callable[[Progress], None] | None = None) -> None:
        while self._now < end_s:
            self._run(min(end_s, (self._now // GATHER_S + 1) * GATHER_S))
            self._process.flush()
            state = self._rig.gather(self._process.mode)
            if progress:
                progress(state)

    def _run(self, end_s: float) -> None:
        rig, process, timetable, now = self._rig, self._process, self._timetable, self._now
        while (due := min(rig.next_at, process.wake_at, timetable.next_at)) <= end_s:
            now = max(now, due)
            frames = rig.advance(now)
            if timetable.next_at <= now:
                timetable.advance(now)
            if (frames or process.wake_at <= now) and process.poll(now):
                timetable.advance(now)
        rig.advance(end_s)
        self._now = end_s

    def fix_setpoints(self, fallback: bool) -> None:
        """From now on the controller only repeats its last setpoints, or sends the fallback ones."""
        self._rig.pmus.switch_off()
        self._process.fix_setpoints(fallback, self._now)

    def take(self) -> Record:
        """The record since the last call."""
        self._process.close_recording()
        changes, model = self._process.take_log()
        return replace(self._rig.take(), changes=changes, model=model, crash=self._process.crash)


class _Repeater:
    """In place of the controller: offers the same setpoints every period, through the same drivers."""

    def __init__(self, inverters: Inverters, setpoints: Sequence[Setpoint | None], period_s: float) -> None:
        self._inverters, self._setpoints, self._period_s = inverters, setpoints, period_s
        self.orders, self.wake_at, self.stopped = NO_ORDERS, -math.inf, False

    def poll(self, now: float) -> None:
        if now >= self.wake_at:
            self._inverters.offer(self._setpoints, now)
            self.wake_at = now + self._period_s

    def stop(self) -> None:
        self.stopped = True


class _Process:
    """The controller, wired to the rig's devices, in place of `akooc run`."""

    def __init__(self, rig: Rig, site: Site | None, build_law: LawBuilder | None) -> None:
        self._rig, self._site, self._build_law = rig, site, build_law
        self._controller: Scheduler | _Repeater | None = None
        self._fixed: Sequence[Setpoint | None] = ()
        self._last: Cycle | None = None
        self._recorder: Recorder | None = None
        self._suspended = False
        self._offset_s = 0.0
        self._changes: list[Change] = []
        self._health = array("d")
        self._book, self._to_order = site and Book(site), deque(rig.scenario.orders)  # they outlast a restart
        self.crash: str | None = None
        self.wake_at = math.inf

    @property
    def alive(self) -> bool:
        return self._controller is not None

    @property
    def mode(self) -> str:
        return self._last.mode.value if self._last else STOPPED if self._site else "droop alone"

    def start(self, now: float) -> None:
        if self._site is None:
            return
        self._inverters = self._rig.inverters.lockstep_inverters(self._site)
        if self._fixed:
            self._controller = _Repeater(self._inverters, self._fixed, self._site.control.period_s)
            self._suspended, self.wake_at = False, now
            return
        if self._site.recorder:
            self._recorder = Recorder(self._site, self._rig.scenario.folder / "site.toml")
        self._sources = self._rig.pmus.lockstep_sources(self._site)
        try:
            law = self._build_law(self._site.fleet()) if self._build_law else None
            self._controller = Scheduler(self._site, self._sources, self._inverters, [self._observe], law)
        except Exception as error:
            self._crashed(now, error)
        else:
            self._suspended, self.wake_at = False, now

    def fix_setpoints(self, fallback: bool, now: float) -> None:
        """Faults of the process still act: while it is dead or stalled, nothing is sent."""
        assert self._site
        if fallback:
            self._fixed = [inverter.fallback for inverter in self._site.inverters()]
        else:
            self._fixed = self._last.setpoints if self._last and self._last.sent else [None] * len(self._site.ders)
        if self._controller:
            self._controller = _Repeater(self._inverters, self._fixed, self._site.control.period_s)
            self.wake_at = math.inf if self._suspended else now

    def poll(self, now: float) -> bool:
        """Give the controller its turn. Says whether it ended."""
        controller = self._controller
        if controller is None or self._suspended:
            return False
        assert self._book
        while self._to_order and self._to_order[0].at_s <= now:
            self._book = self._to_order.popleft().entered(self._book)
        controller.orders = self._book.standing
        try:
            if self._offset_s:
                with shifted_wall_clock(for_this_thread(self._offset_s)):
                    controller.poll(now)
            else:
                controller.poll(now)
        except Exception as error:
            self._crashed(now, error)
            return True
        if controller.stopped:
            self.kill(now)
            return True
        # Time has to pass between turns, even if the controller asks for the moment that it has just had.
        self.wake_at = max(controller.wake_at, now + 1e-6)
        return False

    def kill(self, now: float) -> None:
        for source in self._sources:
            source.close()
        self._inverters.close()
        self.close_recording()
        self._controller, self._last, self.wake_at = None, None, math.inf
        self._changes.append(Change(now, "mode", STOPPED))

    def terminate(self) -> None:
        if self._controller:
            self._controller.stop()

    def suspend(self, suspended: bool) -> None:
        if suspended != self._suspended:
            self._suspended, self.wake_at = suspended, math.inf if suspended else 0.0
            self._inverters.suspend(suspended)

    def shift_wall_clock(self, offset_s: float) -> None:
        self._offset_s = offset_s

    def flush(self) -> None:
        if recorder := self._recorder:
            recorder.flush()
            if recorder.problem:
                raise LinkError(f"site.recorder: {recorder.problem}")

    def close_recording(self) -> None:
        """Further cycles begin a new file."""
        if self._recorder:
            self._recorder.close()

    def take_log(self) -> tuple[tuple[Change, ...], ModelHealth | None]:
        log, health = tuple(self._changes), np.array(self._health).reshape(-1, 5)
        self._changes, self._health = [], array("d")
        return log, ModelHealth(*health.T) if len(health) else None

    def _crashed(self, now: float, error: Exception) -> None:
        place = traceback.extract_tb(error.__traceback__)[-1]
        where = f"{Path(place.filename).name}, line {place.lineno}"
        self.crash = self.crash or f"at {now:.2f} s: {type(error).__name__}: {error} ({where})"
        self.kill(now)

    def _observe(self, cycle: Cycle) -> None:
        now = cycle.inputs.now
        if self._recorder:
            self._recorder.observe(cycle)
        self._changes += [Change(now, c.kind, c.name, c.der, c.detail) for c in changes(cycle, self._last)]
        self._last, self._book = cycle, self._book and self._book.after(cycle)
        if p := cycle.proposal:
            self._health.extend((now, p.prediction_error, p.no_change_error, p.spectral_radius, p.learned))
