"""The simulated clock: it jumps from one event to the next, so a seed always gives the same run."""

import math
from array import array
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from akooc._files.errors import InputError, LinkError
from akooc._files.own_code import raised
from edge.cycle.changes import changes
from edge.cycle.result import Cycle
from edge.cycle.scheduler import Scheduler
from edge.laws.protocol import Law
from edge.orders.table import OrderTable
from edge.recording.recorder import Recorder
from edge.site.file import Site
from edge.site.fleet import Fleet
from edge.site.orders import NO_ORDERS
from firmware_bridge.modbus.inverters import Inverters, Setpoint
from hil.run.rig import Report, Rig
from hil.run.shifted_clock import for_this_thread, shifted_wall_clock
from hil.scenario.file import Scenario
from hil.scenario.limits import STOPPED
from hil.verdict.outcome import Change, ModelHealth
from hil.verdict.record import Record

LawBuilder = Callable[[Fleet], Law]


def refuse_real_devices(scenario: Scenario) -> None:
    if names := scenario.real_inverters:
        raise InputError(
            f"{scenario.path}: inverters.der.{names[0]}.device: a real device cannot follow a simulated clock. "
            "Give run, campaign or validate --clock realtime, or use serve"
        )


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


class Lockstep:
    """One run, with the controller as a `Process` within this one. Calling `take` keeps a long one's memory bounded."""

    def __init__(self, rig: Rig, site: Site, build_law: LawBuilder | None = None, controlled: bool = True) -> None:
        self._rig, self._site, self._build_law = rig, site, build_law
        self._controller: Scheduler | _Repeater | None = None
        self._fixed: Sequence[Setpoint | None] = ()
        self._last: Cycle | None = None
        self._recorder: Recorder | None = None
        self._wake_at, self._offset_s, self._suspended = math.inf, 0.0, False
        self._changes: list[Change] = []
        self._health = array("d")
        self._book, self._to_order = OrderTable(site), deque(rig.scenario.orders)  # they outlast a restart
        self._crash: str | None = None
        self._controlled = rig.context.measuring = controlled
        if controlled:
            refuse_real_devices(rig.scenario)
            self._ended = rig.play_faults_of(self)
            self.start(0.0)

    def run_until(self, end_s: float, progress: Report | None = None) -> None:
        rig, timeline = self._rig, self._rig.timeline
        gather_s = 1.0 if progress or self._site.recorder else 10.0
        while (now := timeline.now) < end_s:
            until_s = min(end_s, (now // gather_s + 1) * gather_s)
            while (due := timeline.next_at if timeline.next_at < self._wake_at else self._wake_at) <= until_s:
                now = due if due > now else now
                if rig.advance(now) or self._wake_at <= now:
                    self._poll(now)
            rig.advance(until_s)
            if recorder := self._recorder:
                recorder.flush()
                if recorder.problem:
                    raise LinkError(f"site.recorder: {recorder.problem}")
            state = rig.gather(self._last.mode.value if self._last else STOPPED if self._controlled else "droop alone")
            if progress:
                progress(state)

    def fix_setpoints(self, fallback: bool) -> None:
        """From now on it only repeats its last setpoints, or sends the fallback ones. Its faults still act."""
        self._rig.context.measuring = False
        last = self._last.setpoints if self._last and self._last.sent else [None] * len(self._site.ders)
        self._fixed = [inverter.fallback for inverter in self._site.inverters()] if fallback else last
        if self._controller:
            self._controller = _Repeater(self._inverters, self._fixed, self._site.control.period_s)
            self._wake_at = 0.0

    def take(self) -> Record:
        """The record since the last call. Further cycles begin a new recording."""
        if self._recorder:
            self._recorder.close()
        log, model = tuple(self._changes), ModelHealth(*np.reshape(self._health, (-1, 5)).T) if self._health else None
        self._changes, self._health = [], array("d")
        return replace(self._rig.take(), changes=log, model=model, crash=self._crash)

    @property
    def alive(self) -> bool:
        return self._controller is not None

    def start(self, now: float) -> None:
        site, self._suspended, self._wake_at = self._site, False, now
        self._inverters = self._rig.inverters.lockstep_inverters(site)
        if self._fixed:
            self._controller = _Repeater(self._inverters, self._fixed, site.control.period_s)
            return
        self._recorder = Recorder(site, self._rig.scenario.folder / "site.toml") if site.recorder else None
        self._sources = self._rig.pmus.lockstep_sources(site)
        try:
            law = self._build_law(site.fleet()) if self._build_law else None
            self._controller = Scheduler(site, self._sources, self._inverters, [self._observe], law)
        except Exception as error:
            self._crashed(now, error)

    def kill(self, now: float) -> None:
        for source in self._sources:
            source.close()
        self._inverters.close()
        if self._recorder:
            self._recorder.close()
        self._controller = self._last = None
        self._changes.append(Change(now, "mode", STOPPED))

    def terminate(self) -> None:
        if self._controller:
            self._controller.stop()

    def suspend(self, suspended: bool) -> None:
        if suspended != self._suspended:
            self._suspended, self._wake_at = suspended, 0.0
            self._inverters.suspend(suspended)

    def shift_wall_clock(self, offset_s: float) -> None:
        self._offset_s = offset_s

    def _poll(self, now: float) -> None:
        controller, self._wake_at = self._controller, math.inf
        if controller is None or self._suspended:
            return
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
        else:
            # Time has to pass between turns, even if the controller asks for the moment that it has just had.
            self._wake_at = max(controller.wake_at, now + 1e-6)
            if controller.stopped:
                self.kill(now)
        if self._controller is None:
            self._ended()

    def _crashed(self, now: float, error: Exception) -> None:
        self._crash = self._crash or f"at {now:.2f} s: {raised(error)}"
        self.kill(now)

    def _observe(self, cycle: Cycle) -> None:
        now = cycle.inputs.now
        if self._recorder:
            self._recorder.observe(cycle)
        self._changes += [Change(now, c.kind, c.name, c.der, c.detail) for c in changes(cycle, self._last)]
        self._last, self._book = cycle, self._book.after(cycle)
        if p := cycle.proposal:
            self._health.extend((now, p.prediction_error, p.no_change_error, p.spectral_radius, p.learned))
