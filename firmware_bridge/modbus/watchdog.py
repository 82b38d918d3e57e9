"""Letting go of a device whose command watchdog does not simply revert when the setpoints stop."""

import math

from firmware_bridge.modbus.device import Device
from firmware_bridge.modbus.inverters import Setpoint

RAMP_PU_PER_S = 0.5  # of the rating, to the fallback
SPARE = 1.25  # a silence lasts this many reversion times
NEAR_PU = 0.005


class Watchdog:
    """One that latches a fault must never run out, so from the first write on the driver feeds it: with the last
    setpoint for one reversion time, and then with the fallback. One that reads feed would keep a setpoint for as long
    as it is polled, so the driver falls silent until it has run out.
    """

    def __init__(self, device: Device) -> None:
        reversion, self._inverter = device.profile.reversion, device.inverter
        self._latches = bool(reversion and reversion.latches)
        self._fed_by_reads = bool(reversion and reversion.fed_by_reads) and not self._latches
        self._time_s = device.reversion_s
        self._interval_s = min(max(2.5 * device.interval_s, self._time_s / 10), self._time_s / 3)
        self._last: Setpoint | None = None
        self._commanded_at = self._fed_at = self._silent_from = math.inf

    def found(self, setpoint: Setpoint | None, now: float) -> None:
        """At first contact, a setpoint may be an earlier controller's. Leave time to take it over."""
        if self._fed_by_reads and self._last is None and not (setpoint and self._is_fallback(setpoint)):
            self._silent_from = now + self._time_s

    def commanded(self, setpoint: Setpoint, now: float) -> None:
        self._last, self._commanded_at = setpoint, now
        if self._fed_by_reads:
            self._silent_from = math.inf if self._is_fallback(setpoint) else now + self._interval_s

    def fed(self, now: float) -> None:
        self._fed_at = now

    @property
    def feed_at(self) -> float:
        return self._fed_at + self._interval_s if self._latches else math.inf

    def food(self, now: float) -> Setpoint:
        assert self._last
        fallback, last = self._inverter.fallback, self._last
        moved = RAMP_PU_PER_S * self._inverter.rating_va * max(0.0, now - self._commanded_at - self._time_s)
        left = max(0.0, 1 - moved / max(self._distance(last), 1.0))
        return Setpoint(
            fallback.p_w + left * (last.p_w - fallback.p_w), fallback.q_var + left * (last.q_var - fallback.q_var)
        )

    def may_read_at(self, at: float) -> float:
        """The first moment from `at` on."""
        until = self._silent_from + SPARE * self._time_s
        return until if self._silent_from <= at < until else at

    def _is_fallback(self, setpoint: Setpoint) -> bool:
        return self._distance(setpoint) <= NEAR_PU * self._inverter.rating_va

    def _distance(self, setpoint: Setpoint) -> float:
        fallback = self._inverter.fallback
        return math.hypot(setpoint.p_w - fallback.p_w, setpoint.q_var - fallback.q_var)
