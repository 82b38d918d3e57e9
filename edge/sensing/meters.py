"""The measurements that belong to no DER. They pass the same screen, and nothing stands in for one that fails."""

import cmath
import math
from typing import NamedTuple

from edge.sensing.inputs import Inputs, Sample
from edge.sensing.screening import Screen
from edge.site.events import EventName
from edge.site.file import Site

_NO_ANGLE = (EventName.TIME_SYNC_LOST, EventName.PMU_SPIKE)


class Metered(NamedTuple):
    """The newest sound values, in the units of a `Reading`. Those that are not known are NaN."""

    problem: str = ""  # why some are not
    voltage: float = math.nan
    rate: float = math.nan
    p: float = math.nan
    q: float = math.nan
    angle: float = math.nan
    time_s: float = math.nan


class Meters:
    def __init__(self, site: Site) -> None:
        self._screens, self._nominal_hz = [Screen(site, meter) for meter in site.meters], site.nominal_hz
        self._last = [Metered("no data yet")] * len(self._screens)

    def read(self, inputs: Inputs) -> tuple[Metered, ...]:
        for i, given in enumerate(inputs.meters):
            sample, problem = (given, None) if isinstance(given, Sample) else (None, given)
            own_rate = math.tau * (sample.frequency_hz - self._nominal_hz) if sample else 0.0
            screened = self._screens[i].check(inputs.now, sample, problem, own_rate)
            reading, events = screened.reading, screened.events
            problem = f"{events[-1].name}: {events[-1].detail}" if events else ""
            if reading and sample:
                power = complex(math.nan, math.nan) if reading.power is None else reading.power
                angle = math.nan if any(event.name in _NO_ANGLE for event in events) else cmath.phase(sample.voltage_v)
                values = reading.voltage, reading.rate, power.real, power.imag, angle, sample.time_s
                self._last[i] = Metered(problem, *values)
            elif events:
                self._last[i] = Metered(problem)
        return tuple(self._last)
