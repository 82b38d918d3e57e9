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
from hil.plant.protocol import Course
from hil.plant.simulation import Simulation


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
    def __init__(self, index: int, inverter: Inverter, model: InverterModel, context: Context) -> None:
        self.index, self.inverter, self.context = index, inverter, context
        self.sensor: Callable[[], Values] = partial(context.measure, index, MEASURING_WINDOW_S)
        self.received: Callable[[float, Setpoint], None] = lambda now, setpoint: None  # what a client wrote
        self.in_force = own = inverter.fallback
        self._history = array("d", (-math.inf, own.p_w, own.q_var))  # of what is in force: time, P and Q
        self._aim: Setpoint | None = None  # what the plant was last told
        self.retune(model)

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

    def retune(self, model: InverterModel) -> None:
        self.model, self.steps = model, steps_of(self.inverter, model)
        # A single lag takes the second place, so that the output does not jump when another comes or goes.
        self._course = Course(*rates_of(self.inverter, model), *(0.0, 0.0, *filter(None, model.lags_s))[-2:])
        if self._aim:
            self.context.plant.command(self.index, self._aim, self._course)

    def act(self, now: float, setpoint: Setpoint, on_top: bool = False) -> None:
        """With `on_top`, what it adds to the inverter's own setpoint is added to the present power instead."""
        self.in_force = self._aim = setpoint
        self._history.extend((now, setpoint.p_w, setpoint.q_var))
        if on_top:
            own, present = self.inverter.fallback, self.context.measure(self.index, MEASURING_WINDOW_S)
            self._aim = Setpoint(setpoint.p_w + present.p - own.p_w, setpoint.q_var + present.q - own.q_var)
        self.context.plant.command(self.index, self._aim, self._course)

    def take_history(self, time_s: Floats) -> Floats:
        """P and Q in force at these times, in kW and kvar. What came before the last is forgotten."""
        history = np.array(self._history).reshape(-1, 3)
        rows = np.searchsorted(history[:, 0], time_s, side="right") - 1
        del self._history[: 3 * rows.max(initial=0)]
        return history[rows, 1:] / 1000
