"""How an emulated inverter's droop comes to follow a setpoint that it has taken."""

import math
from collections.abc import Callable

from firmware_bridge.modbus.inverters import Inverter, Setpoint
from hil.devices.inverters.settings import Response

TICK_S = 0.01

Schedule = Callable[[float, Callable[[float], None]], None]  # call this at that time, with the time
_Stages = tuple[float, float, float]  # one axis, in W or var, after the ramp and after each lag


def understood(value: float, axis: int, inverter: Inverter, response: Response, in_hz_or_v: bool) -> float:
    """What the inverter makes of a commanded P* or Q*, by its true scale and its step.

    A frequency or a voltage counts from nominal, which stands for the inverter's own setpoint. A power counts from 0.
    """
    own = (inverter.fallback.p_w, inverter.fallback.q_var)[axis]
    if (scale := (response.p_scale, response.q_scale)[axis]) != 1:
        zero = own if in_hz_or_v else 0.0
        value = zero + scale * (value - zero)
    if step := steps_of(inverter, response)[axis]:
        zero = own if (response.step_hz, response.step_v)[axis] else 0.0
        return zero + step * round((value - zero) / step)
    return value


def steps_of(inverter: Inverter, response: Response) -> tuple[float, float]:
    """In W and var; 0 where there is none."""
    either = (response.step_pct or 0) / 100 * inverter.rating_va
    return (response.step_hz or 0) / inverter.hz_per_w or either, (response.step_v or 0) / inverter.v_per_var or either


def rates_of(inverter: Inverter, response: Response) -> tuple[float, float]:
    """The ramps in W/s and var/s; infinite where there is none."""
    either = (response.ramp_pct_per_s or math.inf) / 100 * inverter.rating_va
    return (
        min(either, (response.ramp_hz_per_s or math.inf) / inverter.hz_per_w),
        min(either, (response.ramp_v_per_s or math.inf) / inverter.v_per_var),
    )


class Follower:
    """A ramp and up to two lags in series. Between ticks the droop is given the value of the tick's middle."""

    def __init__(
        self, inverter: Inverter, response: Response, schedule: Schedule, command: Callable[[Setpoint], None]
    ) -> None:
        self._inverter, self._schedule, self._command = inverter, schedule, command
        self._aims = (inverter.fallback.p_w, inverter.fallback.q_var)
        self._axes = [(aim, aim, aim) for aim in self._aims]
        self._at = 0.0
        self._ticking = False
        self._near = 1e-6 * inverter.rating_va
        self._take(response)

    def retune(self, response: Response, now: float) -> None:
        self._catch_up(now)
        self._take(response)

    def aim(self, setpoint: Setpoint, now: float) -> None:
        self._catch_up(now)
        self._aims = (setpoint.p_w, setpoint.q_var)
        if self._instant:
            self._axes = [(aim, aim, aim) for aim in self._aims]
            self._command(setpoint)
        else:
            self._hold_until_tick(now)

    def _take(self, response: Response) -> None:
        self._rates = rates_of(self._inverter, response)
        self._lags_s = (*response.lags_s, 0.0, 0.0)[:2]
        self._instant = min(self._rates) == math.inf and not any(self._lags_s)

    def _catch_up(self, now: float) -> None:
        if self._ticking and now > self._at:
            self._axes = self._after(now - self._at)
        self._at = now

    def _tick(self, now: float) -> None:
        self._catch_up(now)
        self._ticking = False
        (p, q), (p_aim, q_aim), near = self._axes, self._aims, self._near
        if abs(p[2] - p_aim) <= near and max(max(p) - p_aim, p_aim - min(p), max(q) - q_aim, q_aim - min(q)) <= near:
            self._command(Setpoint(*self._aims))
        else:
            self._hold_until_tick(now)

    def _hold_until_tick(self, now: float) -> None:
        tick_at = (math.floor(now / TICK_S + 1e-6) + 1) * TICK_S  # one grid for all, so that the bench wakes once
        p, q = self._after((tick_at - now) / 2)
        self._command(Setpoint(p[2], q[2]))
        if not self._ticking:
            self._ticking = True
            self._schedule(tick_at, self._tick)

    def _after(self, span_s: float) -> list[_Stages]:
        """Each lag's exact answer to an input that moves evenly over the span."""
        first_s, second_s = self._lags_s
        gone_1 = -math.expm1(-span_s / first_s) if first_s else 1.0
        gone_2 = -math.expm1(-span_s / second_s) if second_s else 1.0
        follows_1, follows_2 = 1 - gone_1 * first_s / span_s, 1 - gone_2 * second_s / span_s
        axes = []
        for axis in (0, 1):
            (ramped, lagged, acting), aim, reach = self._axes[axis], self._aims[axis], self._rates[axis] * span_s
            if reach == math.inf:
                ramped = aim
            ramped_to = ramped - reach if aim < ramped - reach else ramped + reach if aim > ramped + reach else aim
            if first_s:
                lagged_to = lagged + gone_1 * (ramped - lagged) + (ramped_to - ramped) * follows_1
            else:
                lagged, lagged_to = ramped, ramped_to
            acting += gone_2 * (lagged - acting) + (lagged_to - lagged) * follows_2
            axes.append((ramped_to, lagged_to, acting if second_s else lagged_to))
        return axes
