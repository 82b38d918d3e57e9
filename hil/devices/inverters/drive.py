"""What an emulated inverter was told, what it acts on, and its way back to its own setpoints."""

import math
from collections.abc import Callable

from firmware_bridge.modbus.inverters import Setpoint
from firmware_bridge.modbus.profile import Profile
from hil.devices.inverters.response import PowerStage

RAMP_STEP_S = 0.02


class Drive:
    """Lists hold P and Q, each with its own timer, as in SunSpec."""

    def __init__(self, stage: PowerStage, profile: Profile, expire: Callable[[int], float]) -> None:
        """`expire` is told of an axis whose timer has run out, and gives the value to revert to."""
        self._stage, self._expire, self._timeline = stage, expire, stage.context.timeline
        self.own = (stage.inverter.fallback.p_w, stage.inverter.fallback.q_var)
        self.held = list(self.own)  # what it says is in force
        self.deadlines = [math.inf, math.inf]
        self.latched = False  # its watchdog ran out, and it takes no setpoint
        self._always_latches = bool(profile.reversion and profile.reversion.latches)
        self._in_hz_or_v = (profile.setpoint.frequency, profile.setpoint.voltage) if profile.setpoint else (None, None)
        self._acting = list(self.own)
        self._targets: list[float | None] = [None, None]  # while reverting
        self._dice = stage.context.dice("delay", stage.index)
        self._tripped = False
        self._acts_at, self._check_at, self._clears_at = 0.0, math.inf, math.inf

    @property
    def commanded(self) -> bool:
        """Whether a setpoint is in force whose timer still runs."""
        return self.deadlines[0] < math.inf

    def take(self, values: dict[int, float | None], now: float, ignored: bool) -> None:
        """None is for an axis that is not enabled, and so runs on its own setpoint."""
        for axis, value in values.items():
            self.held[axis], self._targets[axis] = self.own[axis] if value is None else value, None
            if not ignored:
                self._acting[axis] = self.own[axis] if value is None else self._understood(axis, value)
        if not ignored:
            self._send(now, self._dice.gauss(self._stage.model.delay_s, self._stage.model.delay_sigma_s))

    def feed(self, axis: int, deadline: float) -> None:
        self.deadlines[axis] = deadline
        self._check_by(deadline)

    def reset(self, now: float) -> None:
        self.held, self._acting = list(self.own), list(self.own)
        self.deadlines, self._targets = [math.inf, math.inf], [None, None]
        self._send(now, 0.0)

    def clear_fault(self, now: float) -> None:
        if self._tripped:
            self._stage.trip(now, False)
        self.latched, self._tripped, self._clears_at = False, False, math.inf

    def _understood(self, axis: int, value: float) -> float:
        """By its true scale and its step. A frequency or a voltage counts from its own setpoint, and a power from 0."""
        model = self._stage.model
        if (scale := model.q_scale if axis else model.p_scale) != 1:
            zero = self.own[axis] if self._in_hz_or_v[axis] else 0.0
            value = zero + scale * (value - zero)
        if step := self._stage.steps[axis]:
            zero = self.own[axis] if (model.step_v if axis else model.step_hz) else 0.0
            value = zero + step * round((value - zero) / step)
        return value

    def _latch(self, now: float) -> None:
        self.latched, self.deadlines, self._targets = True, [math.inf, math.inf], list(self.own)
        if self._stage.model.on_timeout == "trip":
            self._tripped = True
            self._stage.trip(now, True)
        self._clears_at = now + (self._stage.model.latch_s or math.inf)

    def _send(self, now: float, delay_s: float) -> None:
        self._acts_at = max(self._acts_at, now, now + delay_s)  # a later setpoint never overtakes
        on_top = self._stage.model.adds_own_power and self.commanded
        self._timeline.schedule(self._acts_at, self._stage.act, Setpoint(*self._acting), on_top)

    def _check_by(self, at: float) -> None:
        if at < self._check_at:
            self._check_at = at
            self._timeline.schedule(at, self._check)

    def _check(self, now: float) -> None:
        if now < self._check_at:
            return  # an earlier check took this one's place
        self._check_at, before, model = math.inf, list(self._acting), self._stage.model
        step = model.revert_pct_per_s / 100 * self._stage.inverter.rating_va * RAMP_STEP_S
        if now >= self._clears_at:
            self.clear_fault(now)
        if now >= min(self.deadlines) and (self._always_latches or model.on_timeout != "revert"):
            self._latch(now)
        for axis in (0, 1):
            if now >= self.deadlines[axis]:
                self.deadlines[axis], self._targets[axis] = math.inf, self._expire(axis)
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
