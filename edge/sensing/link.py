"""Whether one inverter can be commanded, and which setpoint it has.

The setpoint in force is the last one sent while it answers, and otherwise the last that it acknowledged.
An inverter whose link fails is offered setpoints until its
own timer may have run out, since letting go and taking back moves its share of the load each time. One that gets none
ramps back to its own, and is taken over only once that ramp is over or has yet to begin.
"""

import cmath
import math

from edge.sensing.monitor import Board, Monitors
from edge.sensing.witness import READINGS_S
from edge.site import guards
from edge.site.events import EventName
from edge.site.file import Der, Site
from firmware_bridge.modbus.inverters import InverterStatus
from firmware_bridge.modbus.watchdog import RAMP_PU_PER_S

TIMER_S = 1.0  # the shortest reversion time in use


class Link:
    def __init__(self, site: Site, der: Der, board: Board) -> None:
        self._name, self._board, self._base_va = der.name, board, site.base_va
        self._rating, self._stall_s = 1000 * der.rating_kva / site.base_va, TIMER_S + 2 * site.control.period_s
        self._monitors = Monitors(board, der.name)
        self._restarts, self._met, self._placed = 0, False, False
        self._followed_at = self._read_at = -math.inf
        self.in_force = self._fallback = complex(der.fallback_p_kw, der.fallback_q_kvar) * 1000 / site.base_va
        self.running = True
        self.available = False  # it can be commanded: its link is up, or has not been down for long
        self.answering = False  # it is online, or has only just acknowledged a setpoint
        self.reverting = False  # it is on a ramp of its own
        self.certain = False  # of its setpoint in force
        self.no_unseen_ramp = False  # it has just been read, or is at its fallback, so none can have begun

    def update(self, status: InverterStatus, sent: complex | None, by_droop: complex) -> None:
        """`sent` is None unless it was written to in the last cycle. `by_droop` is NaN unless the DER was measured."""
        now, readings = self._board.now, status.readings
        self.running = readings is None or readings.running or now - readings.at > READINGS_S
        restarted, self._restarts = status.restarts != self._restarts, status.restarts
        offline = self._monitors.check(guards.OFFLINE, not status.online, status.problem or "no answer yet")
        silent_s = now - status.written_at if sent is not None and status.written_at is not None else math.inf
        gone = self._monitors.check(guards.TRIPPED, not self.running) | self._monitors.check(
            guards.RESTARTED, restarted
        )
        gone |= offline and silent_s > TIMER_S
        self._met |= not offline
        self.available = self._met and not self._monitors.check(guards.LOST, gone)
        self.answering = self.available and (not offline or silent_s < guards.TRANSIENT_S)
        if (
            guards.LOST in self._monitors.raised
            and not gone
            and self._monitors.wait_s(guards.LOST) > guards.LOST.clear_s
        ):
            detail = f"its link keeps failing, so it must stay good for {self._monitors.wait_s(guards.LOST):g} s"
            self._board.report(EventName.INVERTER_OFFLINE, self._name, detail)

        known = status.setpoint
        possible = known and math.hypot(known.p_w, known.q_var) < 2 * self._rating * self._base_va
        read_back = complex(known.p_w, known.q_var) / self._base_va if known and possible else complex(math.nan)
        if sent is None:
            self._follow(read_back, by_droop, now - self._followed_at)
        elif not offline or cmath.isfinite(read_back):
            self.in_force, self.reverting = read_back if offline else sent, False
        self.certain = not (offline or self.reverting)
        read_at = readings.at if readings else now
        self.no_unseen_ramp = read_at > self._read_at or abs(self.in_force - self._fallback) < self._rating / 100
        # A stall's time counts toward the inverter's ramp only with the first reading after it.
        if read_at != self._read_at or not self._stall_s < now - self._followed_at < math.inf:
            self._followed_at, self._read_at = now if self._met else -math.inf, read_at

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
        if not self._placed and abs(by_droop) < 2 * self._rating:  # the droop shows a ramp, but its Q is too noisy
            self.in_force, self._placed = complex(by_droop.real, self.in_force.imag), True
        gap, step = read_back - self.in_force, RAMP_PU_PER_S * self._rating * seconds
        self.reverting = max(abs(gap.real), abs(gap.imag)) > step
        moved = complex(min(max(gap.real, -step), step), min(max(gap.imag, -step), step))
        self.in_force = self.in_force + moved if self.reverting else read_back
