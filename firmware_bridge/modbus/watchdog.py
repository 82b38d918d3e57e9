"""Letting go of an inverter that does not simply revert when the setpoints stop.

The profile's `silence` decides what the driver does once the cycle gives an inverter no more setpoints:

- `revert`: Nothing, since the inverter's own timer acts. With `fed_by_reads` that timer cannot run out, so the driver
  repeats the last setpoint for `time_s`, and ramps to the fallback. If it finds a dead controller's setpoint there and
  takes no control, it stops polling once, for 1.25 × `time_s`.
- `hold`: It repeats the last setpoint for 1 s, ramps to the fallback, and then writes no more. After a lost link it
  ramps from the setpoint that it reads back.
- `trip`: The same ramp, and then it writes the fallback for as long as it runs, also in shadow mode. It never starts an
  inverter or clears a fault.

The ramp is 50 % of the rating a second, and at most 10 % in one write. A controller that starts in control mode answers
for what an earlier one left, even while it cannot take control. It feeds a tripping inverter at once, and begins the
ramp after 3 s. An inverter that has no read-back then goes to the fallback in one step.

A stop begins these ramps at once, and waits up to 20 s for them, or 3 s for an inverter that does not answer. A warning
names each inverter that it has to leave.

A controller that starts in shadow mode writes nothing. Once another Modbus client has written to an inverter, the
driver leaves it to that client until the cycle takes control again. If it was feeding a tripping one, it goes on, but
only by repeating that client's setpoint once that has stood for a third of `time_s`.
"""

import math

from firmware_bridge.modbus.authorship import FINEST_PU
from firmware_bridge.modbus.device import Device
from firmware_bridge.modbus.inverters import Setpoint

RAMP_PU_PER_S = 0.5  # of the rating, to the fallback
LARGEST_STEP_PU = 0.1
PATIENCE_S = 1.0  # before that ramp, like the shortest timer of an inverter that reverts
TAKEOVER_S = 3.0  # the same after a start, since control that begins in that time needs no ramp
LONGEST_STOP_S = 20.0  # within the time that the systemd unit allows for a stop
SPARE = 1.25  # a silence lasts this many reversion times
NEAR_PU = 0.005


class Watchdog:
    """Stands in for the timer that would take an inverter back to its fallback."""

    def __init__(self, device: Device) -> None:
        reversion, self._silence = device.profile.reversion, device.profile.silence
        self._fallback, self._rating_va = device.inverter.fallback, device.inverter.rating_va
        self._fed_by_reads = bool(reversion and reversion.fed_by_reads)
        self._needed = self._silence != "revert" or self._fed_by_reads
        self._time_s, self._interval_s = device.reversion_s, device.interval_s
        self._patience_s = self._time_s if self._silence == "revert" else max(PATIENCE_S, 3 * self._interval_s)
        self._last: Setpoint | None = None  # in force; as it was asked for, since rounding could stall the ramp
        self._ramp_at = self.feed_at = math.inf
        self.silent_from = math.inf  # when reads pause, to let a timer run out that they would feed
        self._has_rival = False
        self.in_charge = False  # the setpoint in force is this controller's to take back

    def met(self, setpoint: Setpoint | None, now: float) -> None:
        """A setpoint at first contact may be a dead controller's. If nobody takes it over, let it run out."""
        if self._fed_by_reads and self._silence == "revert" and not (self.in_charge or self._near_fallback(setpoint)):
            self.silent_from = now + self._time_s

    def found(self, setpoint: Setpoint | None) -> None:
        self._last = setpoint or self._last

    def stand_by(self, now: float) -> None:
        if self.in_charge or self._has_rival:
            return
        if self._silence == "trip" or (self._silence == "hold" and not self._near_fallback(self._last)):
            self.in_charge, self._ramp_at = True, now + TAKEOVER_S
            self.feed_at = now if self._silence == "trip" else self._ramp_at

    def hurry(self, now: float) -> None:
        """The controller is stopping, so no setpoint of the cycle's is worth waiting for."""
        if self.in_charge:
            self._ramp_at, self.feed_at = min(self._ramp_at, now), min(self.feed_at, now + self._interval_s)

    @property
    def stays_raised(self) -> bool:
        """It may be off its fallback, and no timer of its own would take it there."""
        there = self._last is not None and self._distance(self._last) <= FINEST_PU * self._rating_va
        return self._silence != "revert" and not there

    def commanded(self, now: float) -> None:
        self.in_charge, self._has_rival = True, False
        self._ramp_at, self.silent_from = now + self._patience_s, math.inf

    def yield_to_rival(self, now: float) -> None:
        """The rival may write only once, which must not leave an inverter to trip."""
        feeds = self._silence == "trip" and self.feed_at < math.inf
        self.in_charge, self._has_rival, self._ramp_at = False, True, math.inf
        self.feed_at = now + self._time_s / 3 if feeds else math.inf

    def writing(self, now: float) -> None:
        """The next write of its own comes late enough for the cycle's to be first, unless it is on its ramp."""
        if self._needed and self.in_charge:
            ramping = now >= self._ramp_at and self._last != self._fallback
            self.feed_at = now + min(self._interval_s * (1 if ramping else 2.5), self._time_s / 2)
        elif self.feed_at < math.inf:
            self.feed_at = now + self._time_s / 3

    def written(self, setpoint: Setpoint) -> None:
        self._last = setpoint
        if self._silence != "trip" and setpoint == self._fallback:
            self.feed_at = math.inf

    def not_kept(self, now: float) -> None:
        """The inverter acknowledged a write and shows something else, so the last write is not yet made."""
        if self.feed_at == math.inf:
            self.writing(now)

    @property
    def landed(self) -> bool:
        """The last setpoint is the fallback, or what the inverter's limits leave of it."""
        last, own, near = self._last, self._fallback, NEAR_PU * self._rating_va
        return last is not None and all(
            min(0.0, end) - near <= value <= max(0.0, end) + near
            for value, end in ((last.p_w, own.p_w), (last.q_var, own.q_var))
        )

    def food(self, now: float, running: bool) -> Setpoint:
        fallback, last = self._fallback, self._last
        step = self._rating_va * min(RAMP_PU_PER_S * self._interval_s, LARGEST_STEP_PU) if now >= self._ramp_at else 0.0
        if last is None or not running or step >= self._distance(last):
            return fallback
        done = step / self._distance(last)
        return Setpoint(last.p_w + done * (fallback.p_w - last.p_w), last.q_var + done * (fallback.q_var - last.q_var))

    def may_read_at(self, at: float, now: float) -> float:
        """When a read may go that is due `at`."""
        until = self.silent_from + SPARE * self._time_s
        return until if self.silent_from <= max(at, now) < until else at

    def _near_fallback(self, setpoint: Setpoint | None) -> bool:
        return setpoint is not None and self._distance(setpoint) <= NEAR_PU * self._rating_va

    def _distance(self, setpoint: Setpoint) -> float:
        return math.hypot(setpoint.p_w - self._fallback.p_w, setpoint.q_var - self._fallback.q_var)
