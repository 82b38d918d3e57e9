"""What C37.118 frames say, in engineering units."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, slots=True)
class PhasorChannel:
    name: str
    kind: Literal["voltage", "current"]


@dataclass(frozen=True, slots=True)
class StationConfig:
    name: str
    station_id: int
    nominal_hz: float
    phasors: tuple[PhasorChannel, ...]
    digital_names: tuple[str, ...] = ()  # 16 for each word, least significant bit first


@dataclass(frozen=True, slots=True)
class Configuration:
    stream_id: int
    time_base: int
    frames_per_s: float
    stations: tuple[StationConfig, ...]


@dataclass(frozen=True, slots=True)
class StationData:
    """One station's values. An absent value is NaN."""

    stat: int
    frequency_hz: float
    phasors: tuple[complex, ...]  # RMS volts or amperes, in the order of the configuration
    digitals: tuple[int, ...] = ()

    @property
    def data_valid(self) -> bool:
        return not self.stat & 0xC000

    @property
    def synchronised(self) -> bool:
        """False once the PMU has lost its time source or stamps frames by arrival."""
        return not self.stat & 0x3000


@dataclass(frozen=True, slots=True)
class DataFrame:
    configuration: Configuration  # the same object until the stream's configuration is fetched again
    soc: int
    fraction_s: float
    stations: tuple[StationData, ...]
