"""Faults of the controller's process and of its machine, and the one timetable that both clocks play them from."""

import math
from collections.abc import Sequence
from typing import ClassVar, Protocol

from pydantic import Field

from hil.faults.base import Fault


class ControllerFault(Fault):
    where = "controller"
    aimed_at = "site"


class Kill(ControllerFault, kind="controller-kill", words="The controller is stopped without warning"):
    """The controller gets SIGKILL. A new one starts when the fault ends.

    A new controller starts with its modules already loaded, so put your board's start-up time into `duration_s`.
    """


class Stall(ControllerFault, kind="controller-stall", words="The controller pauses"):
    """The controller gets SIGSTOP, and SIGCONT when the fault ends."""


class Restart(ControllerFault, kind="controller-restart", words="The controller is shut down and restarted"):
    """The controller gets SIGTERM. A new one starts as soon as it has gone, but not before `duration_s`."""

    @property
    def end_s(self) -> float:
        return self.start_s + (self.duration_s or 0.0)


class ClockStep(ControllerFault, kind="clock-step", words="The controller's clock jumps"):
    """The controller's wall clock jumps by `step_s`, and back when the fault ends."""

    severity: ClassVar = {"step_s": (-86_400.0, 86_400.0)}

    step_s: float = Field(3600.0, ge=-1e9, le=1e9)  # the jump in what `time.time` gives


class Process(Protocol):
    """The controller as an init system sees it."""

    @property
    def alive(self) -> bool: ...

    def start(self, now: float) -> None: ...

    def kill(self, now: float) -> None: ...

    def terminate(self) -> None: ...

    def suspend(self, suspended: bool) -> None: ...

    def shift_wall_clock(self, offset_s: float) -> None: ...


class Timetable:
    """Plays the controller's faults. They may overlap: a process is started only while none keeps it down."""

    def __init__(self, faults: Sequence[Fault], process: Process) -> None:
        self._faults = [fault for fault in faults if isinstance(fault, ControllerFault)]
        self._process = process
        self._times = sorted({math.inf, *(t for f in self._faults for t in (f.start_s, f.end_s))}, reverse=True)
        self._start_owed = False
        self.next_at = self._times[-1]

    def advance(self, now: float) -> None:
        """Call this at `next_at`, and when the process has ended."""
        while self._times[-1] <= now:
            at = self._times.pop()
            for fault in self._faults:
                if fault.start_s == at and isinstance(fault, Kill | Restart):
                    self._take_down(fault, now)
        self.next_at = self._times[-1]
        active = [fault for fault in self._faults if fault.active(now)]
        self._process.shift_wall_clock(sum(fault.step_s for fault in active if isinstance(fault, ClockStep)))
        kept_down = any(isinstance(fault, Kill | Restart) for fault in active)
        if self._start_owed and not kept_down and not self._process.alive:
            self._start_owed = False
            self._process.start(now)
        if self._process.alive:
            self._process.suspend(any(isinstance(fault, Stall) for fault in active))

    def _take_down(self, fault: Kill | Restart, now: float) -> None:
        self._start_owed = True
        if not self._process.alive:
            return
        if isinstance(fault, Kill):
            self._process.kill(now)
        else:
            self._process.terminate()
