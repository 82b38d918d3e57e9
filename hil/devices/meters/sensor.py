"""What a Modbus device measures: means over a window, renewed on its own clock, with noise and faults."""

import math
import random
from collections.abc import Callable, Sequence
from functools import partial

from hil.devices.inverters.response import Schedule
from hil.devices.meters.settings import Instrument
from hil.faults.base import Roster
from hil.faults.meter import Frozen, Late, MeterFault, Values

BLOCK_S = 0.1  # a window is averaged in parts, since a mean of phasors hides what happens within it


def first_refresh_s(instrument: Instrument, name: str, seed: int) -> float:
    return instrument.refresh_s * (1 - random.Random(f"phase {seed} {name}").random())


class Sensor:
    def __init__(
        self,
        name: str,
        instrument: Instrument,
        truth: Callable[[float], Values],
        faults: Sequence[MeterFault],
        seed: int,
        schedule: Schedule,
    ) -> None:
        """`truth` gives the mean over a time that ends now."""
        self.instrument = instrument  # it may be replaced in mid-run
        self._truth, self._schedule = truth, schedule
        self._faults, self._dice = Roster(faults, lambda fault: fault), random.Random(f"noise {seed} {name}")
        self._shown_from = 0.0
        self.shown = self._read([truth(BLOCK_S)], 0.0)
        self._begin(first_refresh_s(instrument, name, seed))

    def _begin(self, ends_at: float) -> None:
        blocks = math.ceil(self.instrument.mean_s / BLOCK_S - 1e-9)
        block_s, parts = self.instrument.mean_s / blocks, list[Values]()
        for left in reversed(range(blocks)):  # the plant's past before time 0 is steady
            self._schedule(max(0.0, ends_at - left * block_s), lambda _: parts.append(self._truth(block_s)))
        self._schedule(ends_at, partial(self._refresh, parts))

    def _refresh(self, parts: Sequence[Values], now: float) -> None:
        faults, values = self._faults.at(now), self._read(parts, now)
        if not any(isinstance(fault, Frozen) for fault in faults):
            late_s = sum(fault.delay_s for fault in faults if isinstance(fault, Late))
            self._schedule(now + late_s, partial(self._show, values, now))
        self._begin(now + self.instrument.refresh_s)

    def _show(self, values: Values, taken_at: float, _: float) -> None:
        if taken_at >= self._shown_from:
            self.shown, self._shown_from = values, taken_at

    def _read(self, parts: Sequence[Values], now: float) -> Values:
        own, gauss = self.instrument, self._dice.gauss
        columns = zip(*[(part.p, part.q, part.frequency, part.voltage) for part in parts], strict=True)
        p, q, frequency, voltage = (sum(column) / len(parts) for column in columns)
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
