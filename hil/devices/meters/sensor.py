"""What a meter or an inverter measures: means over a window, renewed on its own clock, with noise and faults."""

import math
import random
from collections import deque
from collections.abc import Callable, Sequence

from hil.devices.context import Context
from hil.devices.meters.settings import Instrument
from hil.faults.base import Roster
from hil.faults.meter import Frozen, Late, MeterFault, Values

BLOCK_S = 0.1  # a window is averaged in parts, since a mean of phasors hides what happens within it


def first_refresh_s(instrument: Instrument, name: str, seed: int) -> float:
    return instrument.refresh_s * (1 - random.Random(f"phase {seed} {name}").random())


class Sensor:
    """An instrument with no refresh time is ideal, and measures whenever it is read."""

    def __init__(
        self, name: str, truth: Callable[[float], Values], faults: Sequence[MeterFault], context: Context
    ) -> None:
        """`truth` gives the mean over a time that ends now."""
        self._name, self._truth, self._context = name, truth, context
        self._faults, self._dice = Roster(faults, lambda fault: fault), context.dice("noise", name)
        self._blocks: deque[Values] = deque()
        self._shown: Values | None = None
        self._shown_from = 0.0

    def tune(self, instrument: Instrument, now: float) -> None:
        """At the start, and whenever its settings change."""
        self._instrument = instrument
        if instrument.refresh_s and self._shown is None:
            self._blocks = deque([self._truth(BLOCK_S)])
            self._shown = self._reading(now)
            self._plan(now + first_refresh_s(instrument, self._name, self._context.seed))

    def read(self) -> Values:
        return self._shown or self._truth(self._instrument.mean_s)

    def _plan(self, refresh_at: float) -> None:
        own, schedule = self._instrument, self._context.timeline.schedule
        new_s = min(own.mean_s, own.refresh_s)  # the rest of the window is known from earlier refreshes
        count = math.ceil(new_s / BLOCK_S - 1e-9)
        block_s = new_s / count
        self._blocks = deque(self._blocks, maxlen=round(own.mean_s / block_s))
        for left in range(count - 1, 0, -1):  # the plant's past before time 0 is steady
            schedule(max(0.0, refresh_at - left * block_s), lambda _: self._blocks.append(self._truth(block_s)))
        schedule(refresh_at, self._refresh, block_s)

    def _refresh(self, now: float, block_s: float) -> None:
        if not (self._instrument.refresh_s and self._context.measuring):
            self._shown = None
            return
        self._blocks.append(self._truth(block_s))
        faults, values = self._faults.at(now), self._reading(now)
        if not any(isinstance(fault, Frozen) for fault in faults):
            late_s = sum(fault.delay_s for fault in faults if isinstance(fault, Late))
            self._context.timeline.schedule(now + late_s, self._show, values, now)
        self._plan(now + self._instrument.refresh_s)

    def _show(self, _: float, values: Values, taken_at: float) -> None:
        if taken_at >= self._shown_from:
            self._shown, self._shown_from = values, taken_at

    def _reading(self, now: float) -> Values:
        own, gauss = self._instrument, self._dice.gauss
        columns = zip(*[(block.p, block.q, block.frequency, block.voltage) for block in self._blocks], strict=True)
        p, q, frequency, voltage = [sum(column) / len(column) for column in columns]
        gain = own.voltage_ratio * own.current_ratio * (-1 if own.reversed_current else 1)
        sigma_va = own.noise * math.hypot(p, q)
        values = Values(
            gain * gauss(p, sigma_va),
            gain * gauss(q, sigma_va),
            gauss(frequency, own.frequency_noise_hz if voltage else 0.0),
            own.voltage_ratio * gauss(voltage, own.noise * voltage),
        )
        for fault in self._faults.at(now):
            values = fault.distort(values)
        return values
