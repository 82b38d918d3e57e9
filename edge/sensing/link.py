"""Whether one inverter can be commanded, and which setpoint it has.

The setpoint in force is the last one sent while it answers, and otherwise the last that it acknowledged.
An inverter whose link fails is offered setpoints until its
own timer may have run out, since letting go and taking back moves its share of the load each time. One that gets none
ramps back to its own, and is taken over only once that ramp is over or has yet to begin.
"""

import cmath
import math

from edge.sensing.inputs import Command
from edge.sensing.measured import Measured
from edge.sensing.monitor import Board, Monitors
from edge.sensing.nameplate import Nameplate, clip
from edge.sensing.screening import ABSENT
from edge.sensing.witness import READINGS_S
from edge.site import guards
from edge.site.events import EventName
from edge.site.file import Site
from firmware_bridge.modbus.inverters import InverterStatus
from firmware_bridge.modbus.watchdog import RAMP_PU_PER_S

TIMER_S = 1.0  # the shortest reversion time in use


class Link:
    def __init__(self, site: Site, plate: Nameplate, board: Board) -> None:
        self._plate, self._board, self._base_va = plate, board, site.base_va
        self._monitors, self._stall_s = Monitors(board, plate.name), TIMER_S + 2 * site.control.period_s
        self._restarts, self._met, self._placed = 0, False, False
        self._followed_at = self._read_at = -math.inf
        self.in_force, self.running = plate.fallback, True
        self.available = False  # it can be commanded: its link is up, or has not been down for long
        self.answering = False  # it is available, and online or has only just acknowledged a setpoint
        self.engaged = False  # it is available, and got a setpoint in the last cycle; in shadow mode, would have
        self.ready = False  # it is engaged, or can be taken over now without a bump
        self.reverting = False  # it is on a ramp of its own, and no reading has yet shown the end of that
        self.certain = False  # of its setpoint in force

    def update(self, status: InverterStatus, last: Command | None, written: bool, seen: Measured | None) -> None:
        """`last` is None unless it was engaged in the last cycle, and `seen` is its measurement of that cycle."""
        now, readings, sent = self._board.now, status.readings, last.setpoint if last and written else None
        acknowledged_at = -math.inf if sent is None or status.written_at is None else status.written_at
        offline = self._check(status, now - acknowledged_at)
        known, plate, was_reverting = status.setpoint, self._plate, self.reverting
        possible = known and math.hypot(known.p_w, known.q_var) < 2 * plate.rating * self._base_va
        read_back = complex(known.p_w, known.q_var) / self._base_va if known and possible else ABSENT
        if sent is None:
            by_droop = plate.setpoint(seen.power, seen.frequency, seen.voltage) if seen and seen.measured else ABSENT
            self._follow(read_back, by_droop, now - self._followed_at)
        elif not offline or cmath.isfinite(read_back):
            self.in_force, self.reverting = read_back if offline else sent, False
        self.certain, read_at = not (offline or self.reverting), readings.at if readings else now
        # A ramp may have begun unseen, unless it has just been read or is at its fallback.
        at_rest = read_at > self._read_at or abs(self.in_force - plate.fallback) < plate.rating / 100
        self.reverting |= was_reverting and sent is None and not at_rest  # it has only caught up with an old reading
        self.engaged = self.available and last is not None
        self.ready = self.engaged or (self.available and at_rest and not self.reverting)
        # A stall's time counts toward the inverter's ramp only once a reading from after it has been followed.
        stalled = self._stall_s < now - self._followed_at < math.inf
        if not stalled or (sent is None and read_at > self._followed_at + self._stall_s):
            self._followed_at = now if self._met else -math.inf
        self._read_at = read_at

    def _check(self, status: InverterStatus, silent_s: float) -> bool:
        """Say whether it is offline. It has not acknowledged a setpoint for `silent_s`."""
        readings, monitors = status.readings, self._monitors
        self.running = readings is None or readings.running or self._board.now - readings.at > READINGS_S
        restarted, self._restarts = status.restarts != self._restarts, status.restarts
        offline = monitors.check(guards.OFFLINE, not status.online, status.problem or "no answer yet")
        gone = monitors.check(guards.TRIPPED, not self.running) | monitors.check(guards.RESTARTED, restarted)
        gone |= offline and silent_s > TIMER_S
        self._met |= not offline
        self.available = self._met and not monitors.check(guards.LOST, gone)
        self.answering = self.available and (not offline or silent_s < guards.TRANSIENT_S)
        if not (self.available or gone) and (wait_s := monitors.wait_s(guards.LOST)) > guards.LOST.clear_s:
            detail = f"its link keeps failing, so it must stay good for {wait_s:g} s"
            self._board.report(EventName.INVERTER_OFFLINE, self._plate.name, detail)
        return offline

    def _follow(self, read_back: complex, by_droop: complex, seconds: float) -> None:
        """A read-back may show where a ramp will end and not where it has got to, so it is followed at that pace."""
        if not cmath.isfinite(read_back):
            self.in_force += (by_droop - self.in_force) / 2 if cmath.isfinite(by_droop) else 0.0
            self.reverting = False
            return
        if seconds == math.inf:  # first contact
            self.in_force, self._placed, seconds = read_back, False, 0.0
        elif seconds > self._stall_s:  # after a stall, in which its timer had to run out first
            self._placed, seconds = False, max(seconds - 2 * TIMER_S, 0.0)
        if not self._placed and abs(by_droop) < 2 * self._plate.rating:  # the droop shows a ramp; its Q is too noisy
            self.in_force, self._placed = complex(by_droop.real, self.in_force.imag), True
        gap, step = read_back - self.in_force, RAMP_PU_PER_S * self._plate.rating * seconds
        self.reverting = max(abs(gap.real), abs(gap.imag)) > step
        moved = complex(clip(gap.real, -step, step), clip(gap.imag, -step, step))
        self.in_force = self.in_force + moved if self.reverting else read_back
