"""What the measurements say of the site, once they have been checked."""

import math
from dataclasses import dataclass
from typing import NamedTuple


@dataclass(slots=True)
class Measured:
    """One DER. Its frequency, in rad/s, and its voltage count from nominal."""

    frequency: float
    voltage: float
    power: complex
    second_frequency: float = math.nan  # a second opinion: the inverter's own, or else the PMU's frequency field
    seen: bool = True  # the frequency and the voltage come from its own instrument
    measured: bool = True  # and the power from one that nothing contradicts
    disputed: bool = False  # what it read just before may have been wrong too
    suspect: bool = False  # its inverter reads otherwise just now, which may yet prove it wrong
    adrift: bool = False  # it has no usable measurement, and has been cut off from those that stand in for it
    refresh_s: float = 0.0  # zero for a PMU
    fresh: bool = True  # its values are no repeat
    steps: tuple[float, ...] = (0.0, 0.0)  # of the registers that give the frequency and the voltage


class Snapshot(NamedTuple):
    ders: list[Measured]
    elapsed_s: float
    latency_s: float  # that the links, slow filters and refreshes may add
    refresh_s: float  # the longest of any DER
    skew_s: float  # the most by which a DER's frequency and power are out of step
