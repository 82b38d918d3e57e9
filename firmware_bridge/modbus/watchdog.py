"""Letting go of a device whose command watchdog does not simply revert when the setpoints stop.

What the driver does once the setpoints stop depends on the profile's `[reversion]`:

- With neither key below, the device reverts without setpoints or a heartbeat, and the driver writes nothing more.
- With `fed_by_reads`, it repeats the last setpoint for `time_s`, and ramps to the fallback at 50 % a second. If it
  finds a dead controller's setpoint and takes no control, it stops polling once, for 1.25 × `time_s`.
- With `latches`, it does the same ramp, and then writes the fallback for as long as it runs. Ending the controller
  faults the inverter, and the driver never clears a fault.

Neither is written before the controller's first setpoint, or after another Modbus client has written to it.
"""

import math

from firmware_bridge.modbus.device import Device
from firmware_bridge.modbus.inverters import Setpoint

RAMP_PU_PER_S = 0.5  # of the rating, to the fallback
SPARE = 1.25  # a silence lasts this many reversion times
NEAR_PU = 0.005


class Watchdog:
    """One that reads feed would keep a setpoint for as long as it is polled, and one that latches a fault must never
    run out. So the driver reverts such a device itself: it repeats the last setpoint for one reversion time, and then
    ramps to the fallback. One that latches is fed that for good.
    """

    def __init__(self, device: Device) -> None:
        reversion, self._inverter = device.profile.reversion, device.inverter
        self._latches = bool(reversion and reversion.latches)
        self._fed_by_reads = bool(reversion and reversion.fed_by_reads)
        self._time_s = device.reversion_s
        self._interval_s = min(2.5 * device.interval_s, self._time_s / 2)
        self._last: Setpoint | None = None
        self._commanded_at = self._silent_from = self.feed_at = math.inf

    def found(self, setpoint: Setpoint | None, now: float) -> None:
        """A setpoint at first contact may be a dead controller's. If nobody takes it over, let it run out."""
        inherited = self._last is None and not (setpoint and self._is_fallback(setpoint))
        if inherited and self._fed_by_reads and not self._latches:
            self._silent_from = now + self._time_s

    def commanded(self, setpoint: Setpoint, now: float) -> None:
        self._last, self._commanded_at, self._silent_from = setpoint, now, math.inf

    def writing(self, now: float) -> None:
        self.feed_at = now + self._interval_s if self._latches or self._fed_by_reads else math.inf

    def written(self, setpoint: Setpoint) -> None:
        if not self._latches and setpoint == self._inverter.fallback:
            self.feed_at = math.inf

    def food(self, now: float, running: bool) -> Setpoint:
        fallback, last = self._inverter.fallback, self._last
        moved = RAMP_PU_PER_S * self._inverter.rating_va * max(0.0, now - self._commanded_at - self._time_s)
        if last is None or not running or moved >= self._distance(last):
            return fallback
        done = moved / self._distance(last)
        return Setpoint(last.p_w + done * (fallback.p_w - last.p_w), last.q_var + done * (fallback.q_var - last.q_var))

    def may_read_at(self, at: float, now: float) -> float:
        """When a read may go that is due `at`."""
        until = self._silent_from + SPARE * self._time_s
        return until if self._silent_from < math.inf and self._silent_from <= max(at, now) < until else at

    def _is_fallback(self, setpoint: Setpoint) -> bool:
        return self._distance(setpoint) <= NEAR_PU * self._inverter.rating_va

    def _distance(self, setpoint: Setpoint) -> float:
        fallback = self._inverter.fallback
        return math.hypot(setpoint.p_w - fallback.p_w, setpoint.q_var - fallback.q_var)
