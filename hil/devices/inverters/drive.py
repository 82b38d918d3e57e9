"""An emulated inverter's power stage: what it was told, what it acts on, and its way back to its own setpoints."""

import math
import random
from collections.abc import Callable, Container, Sequence

from firmware_bridge.modbus.inverters import Inverter, Setpoint
from hil.devices.inverters.response import Schedule, understood
from hil.devices.inverters.settings import Response

RAMP_STEP_S = 0.02


class Drive:
    """Lists hold P and Q, each with its own timer, as in SunSpec."""

    def __init__(
        self,
        inverter: Inverter,
        response: Response,
        in_hz_or_v: Sequence[bool],
        seed: str,
        schedule: Schedule,
        act: Callable[[Setpoint], None],
        trip: Callable[[bool], None],
    ) -> None:
        self.response = response
        self.always_latches = False  # its profile says so
        self.latched = False  # its watchdog ran out, and it takes no setpoint
        self.own = (inverter.fallback.p_w, inverter.fallback.q_var)
        self.held = list(self.own)  # what it says is in force
        self.deadlines = [math.inf, math.inf]
        self.expired: Callable[[int], float] = self.own.__getitem__  # gives the value that an axis reverts to
        self._acting = list(self.own)
        self._targets: list[float | None] = [None, None]  # while reverting
        self._inverter, self._in_hz_or_v = inverter, in_hz_or_v
        self._schedule, self._act, self._trip = schedule, act, trip
        self._tripped = False
        self._clears_at = math.inf
        self._random = random.Random(seed)
        self._acts_at = 0.0
        self._check_at = math.inf

    def take(self, values: dict[int, float], now: float, ignored: bool, disabled: Container[int] = ()) -> None:
        """The value of a `disabled` axis is its own setpoint, and no command."""
        for axis, value in values.items():
            self.held[axis], self._targets[axis] = value, None
            if not ignored:
                meant = understood(value, axis, self._inverter, self.response, self._in_hz_or_v[axis])
                self._acting[axis] = value if axis in disabled else meant
        if not ignored:
            self._send(now, self._random.gauss(self.response.delay_s, self.response.delay_sigma_s))

    def feed(self, axis: int, now: float, timeout_s: float) -> None:
        self.deadlines[axis] = now + timeout_s
        self._check_by(now + timeout_s)

    def reset(self, now: float) -> None:
        self.held, self._acting = list(self.own), list(self.own)
        self.deadlines, self._targets = [math.inf, math.inf], [None, None]
        self._send(now, 0.0)

    def clear_fault(self) -> None:
        if self._tripped:
            self._trip(False)
        self.latched, self._tripped, self._clears_at = False, False, math.inf

    def _latch(self, now: float) -> None:
        self.latched, self.deadlines, self._targets = True, [math.inf, math.inf], list(self.own)
        if self.response.on_timeout == "trip":
            self._tripped = True
            self._trip(True)
        self._clears_at = now + (self.response.latch_s or math.inf)

    def _send(self, now: float, delay_s: float) -> None:
        setpoint = Setpoint(*self._acting)
        self._acts_at = max(self._acts_at, now + max(0.0, delay_s))  # a later setpoint never overtakes
        self._schedule(self._acts_at, lambda _: self._act(setpoint))

    def _check_by(self, at: float) -> None:
        if at < self._check_at:
            self._check_at = at
            self._schedule(at, self._check)

    def _check(self, now: float) -> None:
        if now < self._check_at:
            return  # an earlier check took this one's place
        self._check_at, before = math.inf, list(self._acting)
        step = self.response.revert_pct_per_s / 100 * self._inverter.rating_va * RAMP_STEP_S
        if now >= self._clears_at:
            self.clear_fault()
        if now >= min(self.deadlines) and (self.always_latches or self.response.on_timeout != "revert"):
            self._latch(now)
        for axis in (0, 1):
            if now >= self.deadlines[axis]:
                self.deadlines[axis], self._targets[axis] = math.inf, self.expired(axis)
            if (target := self._targets[axis]) is not None:
                for values in (self.held, self._acting):
                    rest = target - values[axis]
                    values[axis] = target if abs(rest) <= step else values[axis] + math.copysign(step, rest)
                if self.held[axis] == self._acting[axis] == target:
                    self._targets[axis] = None
        if self._acting != before:
            self._send(now, 0.0)
        ramp_at = math.inf if self._targets == [None, None] else now + RAMP_STEP_S
        self._check_by(min(*self.deadlines, ramp_at, self._clears_at))
