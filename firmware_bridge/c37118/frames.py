"""What C37.118 frames say, in engineering units."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from firmware_bridge.value import value

ABSENT = complex(math.nan, math.nan)

STAT_ERROR = 0xC000
STAT_UNSYNCHRONISED = 0x2000
STAT_TIME_BY_ARRIVAL = 0x1000
STAT_TRIGGER = 0x0800
STAT_CONFIGURATION_CHANGE = 0x0400
CLOCK_FAILED = 0x0F  # in a frame's time quality byte
# At 60 Hz this is 2.2°, and the standard's next step, 1 ms, is 21.6°: twice the window in which a tie may close.
MAX_TIME_ERROR_S = 1e-4

# The bound on the time error for each code. Code 0 states none: it is an older PMU's STAT, or a locked clock.
_STAT_ERRORS_S = (0.0, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, math.inf)
_CLOCK_ERRORS_S = (0.0, 1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0, *[math.inf] * 4)

Component = Literal["zero", "positive", "negative", "a", "b", "c"]


@dataclass(frozen=True, slots=True)
class PhasorChannel:
    name: str
    kind: Literal["voltage", "current"]
    scale: float = 1.0  # volts or amperes for each count
    angle_offset_rad: float = 0.0  # CFG-3 only; subtracted from the angle
    component: Component | None = None  # CFG-3 only


@dataclass(frozen=True, slots=True)
class StationConfig:
    name: str
    station_id: int
    nominal_hz: float
    phasors: tuple[PhasorChannel, ...]
    digital_names: tuple[str, ...] = ()  # 16 for each word, least significant bit first
    analog_names: tuple[str, ...] = ()
    polar: bool = True
    float_phasors: bool = True
    float_analogs: bool = True
    float_frequency: bool = True
    change_count: int = 0
    unscaled_floats: bool = False  # CFG-3 only; otherwise floats ignore their channels' scale and angle offset


@dataclass(frozen=True, slots=True)
class Configuration:
    stream_id: int
    time_base: int
    frames_per_s: float
    stations: tuple[StationConfig, ...]


@value
class StationData:
    """One station's values. An absent value is NaN."""

    stat: int
    frequency_hz: float
    phasors: tuple[complex, ...]  # RMS volts or amperes, in the order of the configuration
    digitals: tuple[int, ...] = ()
    analogs: tuple[float, ...] = ()  # as sent, since their scaling is the vendor's own
    clock_quality: int = 0  # the low four bits of the frame's time quality

    @property
    def data_valid(self) -> bool:
        return not self.stat & STAT_ERROR

    @property
    def time_error_s(self) -> float:
        """The larger of the bounds in STAT's bits 8 to 6 and in the frame. 0 if neither states one; inf if unknown."""
        return max(_STAT_ERRORS_S[self.stat >> 6 & 7], _CLOCK_ERRORS_S[self.clock_quality])

    @property
    def synchronised(self) -> bool:
        """Whether its angles can be compared with another PMU's."""
        return not self.stat & (STAT_UNSYNCHRONISED | STAT_TIME_BY_ARRIVAL) and self.time_error_s <= MAX_TIME_ERROR_S


@dataclass(slots=True, eq=False)
class DataFrame:
    configuration: Configuration  # the same object until the stream's configuration is fetched again
    soc: int
    fraction_s: float
    stations: Sequence[StationData]  # each may be decoded only when it is asked for
    time_quality: int = 0  # FRACSEC's top byte: the leap-second flags and the clock's state
