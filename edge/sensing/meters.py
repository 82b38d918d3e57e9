"""The measurements that belong to no DER. They pass the same screen, and nothing stands in for one that fails."""

import math
from typing import NamedTuple

from edge.sensing.inputs import Inputs, Sample
from edge.sensing.monitor import Board
from edge.sensing.screening import Screen, size
from edge.site.file import Site
from edge.site.meters import GensetMeter


class Metered(NamedTuple):
    """The newest sound values, in the units of a `Reading`. Those that are not known are NaN."""

    problem: str = ""  # why some are not
    voltage: float = math.nan
    frequency: float = math.nan
    p: float = math.nan
    q: float = math.nan
    angle: float = math.nan
    time_s: float = math.nan
    refresh_s: float = 0.0
    frequency_step: float = 0.0

    @property
    def apparent(self) -> float:
        """By P alone, if it has no Q."""
        return size(complex(self.p, self.q))


class Meters:
    def __init__(self, site: Site) -> None:
        self._board, self._nominal_hz = Board(site), site.nominal_hz  # whoever uses a meter reports its problem
        self._screens = [Screen(site, meter, self._board) for meter in site.meters]
        self._of_genset = [isinstance(meter, GensetMeter) for meter in site.meters]
        self._last = [Metered("no data yet")] * len(self._screens)

    def read(self, inputs: Inputs) -> tuple[Metered, ...]:
        self._board.now = inputs.now
        for i, (screen, given) in enumerate(zip(self._screens, inputs.meters, strict=False)):
            sample, problem = (given, None) if isinstance(given, Sample) else (None, given)
            reading = screen.check(
                sample, problem, math.tau * (sample.frequency_hz - self._nominal_hz) if sample else 0
            )
            problem = "; ".join(event.detail for event in self._board.take())
            if reading and sample:
                power, angle = reading.power, reading.angle if screen.angles_are_sound else math.nan
                values = reading.voltage, reading.frequency, power.real, power.imag, angle, sample.time_s
                self._last[i] = Metered(problem, *values, reading.refresh_s, reading.steps[0])
            elif sample and sample.resolution and self._of_genset[i] and screen.raw.power.real == 0:
                self._last[i] = Metered("", p=0.0, q=0.0)  # a set's own controller sees no bus while it is off
            elif problem:
                self._last[i] = Metered(problem)
        return tuple(self._last)
