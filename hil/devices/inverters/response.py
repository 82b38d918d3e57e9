"""One DER of the plant as its inverter drives it: how its droop comes to follow a setpoint, and what it reads."""

import math
from array import array
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from akooc._files.errors import LinkError
from edge.site.fleet import Floats
from firmware_bridge.modbus.inverters import Inverter, Setpoint
from hil.devices.context import Context
from hil.devices.inverters.settings import MEASURING_WINDOW_S, InverterModel, Response
from hil.faults.meter import Values
from hil.plant.simulation import Simulation

TICK_S = 0.01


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


class PowerStage:
    """A setpoint passes a ramp and the lags, as P + jQ. Until each tick, the droop is given the mean that comes out."""

    def __init__(self, index: int, inverter: Inverter, model: InverterModel, context: Context) -> None:
        self.index, self.inverter, self.context = index, inverter, context
        self.sensor: Callable[[], Values] = partial(context.measure, index, MEASURING_WINDOW_S)
        self.received: Callable[[float, Setpoint], None] = lambda now, setpoint: None  # what a client wrote
        self.in_force = own = inverter.fallback
        self._history = array("d", (-math.inf, own.p_w, own.q_var))  # of what is in force: time, P and Q
        self._aim = complex(own.p_w, own.q_var)
        self._stages = self._at_tick = [self._aim]  # after the ramp and after each lag, at `_at` and at the next tick
        self._at = self._tick_at = 0.0  # the tick is 0 while it stands at its aim
        self.retune(model, 0.0)

    @property
    def running(self) -> bool:
        return self.context.plant.running.item(self.index)

    def readings(self) -> Values:
        values, scale = self.sensor(), self.model.reading_scale
        return values if scale == 1 else replace(values, p=scale * values.p, q=scale * values.q)

    def trip(self, now: float, tripped: bool) -> None:
        if not isinstance(plant := self.context.plant, Simulation):
            raise LinkError(f"{self.inverter.name} has stopped, and only the bench's own models can trip")
        plant.trip(self.index, tripped)

    def retune(self, model: InverterModel, now: float) -> None:
        self._catch_up(now)
        self.model, self.steps, self._rates = model, steps_of(self.inverter, model), rates_of(self.inverter, model)
        self._ramps, self._lags_s = min(self._rates) < math.inf, tuple(filter(None, model.lags_s))
        self._stages = [self._stages[0], *[self._stages[-1]] * len(self._lags_s)]
        if self._tick_at:
            self._hold(now)

    def act(self, now: float, setpoint: Setpoint, on_top: bool = False) -> None:
        """With `on_top`, what it adds to the inverter's own setpoint is added to the present power instead."""
        self._catch_up(now)
        self.in_force, self._aim = setpoint, complex(setpoint.p_w, setpoint.q_var)
        self._history.extend((now, setpoint.p_w, setpoint.q_var))
        if on_top:
            own, present = self.inverter.fallback, self.context.measure(self.index, MEASURING_WINDOW_S)
            self._aim += complex(present.p - own.p_w, present.q - own.q_var)
        self._hold(now)

    def take_history(self, time_s: Floats) -> Floats:
        """P and Q in force at these times, in kW and kvar. What came before the last is forgotten."""
        history = np.array(self._history).reshape(-1, 3)
        rows = np.searchsorted(history[:, 0], time_s, side="right") - 1
        del self._history[: 3 * rows.max(initial=0)]
        return history[rows, 1:] / 1000

    def _catch_up(self, now: float) -> None:
        if self._tick_at and now > self._at:
            self._stages, _ = self._after(now - self._at)
        self._at = now

    def _tick(self, now: float) -> None:
        if not 0 < self._tick_at <= now:
            return  # a new setpoint or setting has taken it past this tick
        self._stages, self._at = self._at_tick, now
        aim, near = self._aim, 1e-6 * self.inverter.rating_va
        self._hold(now, abs(self._stages[-1] - aim) <= near and all(abs(each - aim) <= near for each in self._stages))

    def _hold(self, now: float, arrived: bool = False) -> None:
        if arrived or not (self._ramps or self._lags_s):
            self._stages, self._tick_at, mean = [self._aim] * len(self._stages), 0.0, self._aim
        else:
            tick_at = (int(now / TICK_S + 1e-6) + 1) * TICK_S  # one grid for all, so that the bench wakes once
            self._at_tick, mean = self._after(tick_at - now)
            if tick_at != self._tick_at:
                self._tick_at = tick_at
                self.context.timeline.schedule(tick_at, self._tick)
        self.context.plant.command(self.index, Setpoint(mean.real, mean.imag))

    def _after(self, span_s: float) -> tuple[list[complex], complex]:
        """The stages after that time, and the mean that the last gives meanwhile. Each follows the mean before it."""
        stages, mean = self._stages.copy(), self._aim
        if self._ramps:
            p, p_mean = _ramp(stages[0].real, mean.real, self._rates[0] * span_s)
            q, q_mean = _ramp(stages[0].imag, mean.imag, self._rates[1] * span_s)
            stages[0], mean = complex(p, q), complex(p_mean, q_mean)
        else:
            stages[0] = mean
        for index, lag_s in enumerate(self._lags_s, 1):
            change = (stages[index] - mean) * math.expm1(-span_s / lag_s)
            stages[index] += change
            mean -= change * (lag_s / span_s)  # since output = input − lag × d(output)/dt
        return stages, mean


def _ramp(value: float, aim: float, reach: float) -> tuple[float, float]:
    """Where it gets to, if it can go as far as `reach`, and its mean on the way."""
    gap = aim - value
    if abs(gap) <= reach:
        return aim, aim - gap * abs(gap) / (2 * reach)
    step = math.copysign(reach, gap)
    return value + step, value + step / 2
