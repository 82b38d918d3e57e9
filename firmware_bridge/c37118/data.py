"""Data frames in both directions, through one struct that is compiled for each station."""

import struct
from cmath import isfinite, phase, polar, rect
from collections.abc import Sequence
from math import isnan, nan
from operator import mul, truediv
from typing import Any

from firmware_bridge.c37118.envelope import HEAD, MAX_SIZE, SYNC, FrameError, seal
from firmware_bridge.c37118.frames import (
    ABSENT,
    STAT_CONFIGURATION_CHANGE,
    Configuration,
    DataFrame,
    StationConfig,
    StationData,
)

_ABSENT_COUNT = -0x8000
_RAD_PER_COUNT = 1e-4
_FLOAT_LIMIT = 3e38
_CHANGE = STAT_CONFIGURATION_CHANGE >> 8  # in STAT's first byte
_QUALITY = 10  # the byte of a frame that holds its time quality
_LARGEST_DEVIATION_HZ = 10.0
_LOWEST_FREQUENCY_HZ = 30.0


class _Block:
    """One station's share of a data frame, from the byte `start` on."""

    def __init__(self, station: StationConfig, start: int) -> None:
        phasor = "ff" if station.float_phasors else "Hh" if station.polar else "hh"
        frequency = "ff" if station.float_frequency else "hh"
        analogs = ("f" if station.float_analogs else "h") * len(station.analog_names)
        digitals = "H" * (len(station.digital_names) // 16)
        self._struct = struct.Struct(f">H{phasor * len(station.phasors)}{frequency}{analogs}{digitals}")
        self.station, self.start, self.end = station, start, start + self._struct.size
        self._frequency = 1 + 2 * len(station.phasors)  # these two count the struct's fields
        self._digitals = self._frequency + 2 + len(analogs)
        self._factors = [rect(channel.scale, -channel.angle_offset_rad) for channel in station.phasors]
        self._scales = station.unscaled_floats or not station.float_phasors
        self.sends_deviation = None if station.float_frequency else False  # unknown until a frequency shows it

    def decode(self, frame: bytes) -> StationData:
        station, fields, at = self.station, self._struct.unpack_from(frame, self.start), self._frequency
        left, right = fields[1:at:2], fields[2:at:2]
        if not station.float_phasors:
            phasors = tuple(map(_from_polar_counts if station.polar else _from_rectangular_counts, left, right))
        elif isfinite(sum(left) + sum(right)):
            phasors = tuple(map(rect if station.polar else complex, left, right))
        else:
            join = rect if station.polar else complex
            phasors = tuple(join(a, b) if isfinite(a + b) else ABSENT for a, b in zip(left, right, strict=True))
        if self._scales:
            phasors = tuple(map(mul, phasors, self._factors))
        frequency = fields[at]
        if not station.float_frequency:
            frequency = nan if frequency == _ABSENT_COUNT else station.nominal_hz + frequency / 1000
        elif self.sends_deviation is not False or not isfinite(frequency):
            frequency = self._in_hertz(frequency)
        analogs = fields[at + 2 : self._digitals]
        if analogs and not station.float_analogs:
            analogs = tuple(nan if count == _ABSENT_COUNT else count for count in analogs)
        return StationData(fields[0], frequency, phasors, fields[self._digitals :], analogs, frame[_QUALITY] & 0x0F)

    def _in_hertz(self, sent: float) -> float:
        """Some senders put the deviation from nominal in a float. One true frequency rules that out for good."""
        if not isfinite(sent):
            return nan
        if sent > _LOWEST_FREQUENCY_HZ:
            self.sends_deviation = False
        elif 0 < abs(sent) <= _LARGEST_DEVIATION_HZ:  # a bare 0 may as well mean "no measurement"
            self.sends_deviation = True
        return self.station.nominal_hz + sent if self.sends_deviation else sent

    def encode(self, data: StationData) -> bytes:
        station = self.station
        fields: list[float] = [data.stat]
        phasors = map(truediv, data.phasors, self._factors) if self._scales else data.phasors
        if station.float_phasors:
            for phasor in phasors:
                sent = phasor if abs(phasor.real) + abs(phasor.imag) < _FLOAT_LIMIT else ABSENT
                fields += polar(sent) if station.polar else (sent.real, sent.imag)
        else:
            for phasor in phasors:
                fields += _to_counts(phasor, station.polar)
        if station.float_frequency:
            fields += (data.frequency_hz if abs(data.frequency_hz) < _FLOAT_LIMIT else nan, 0.0)
        else:
            fields += (_count(1000 * (data.frequency_hz - station.nominal_hz)), 0)
        fields += data.analogs if station.float_analogs else map(_count, data.analogs)
        fields += data.digitals
        return self._struct.pack(*fields)


def _from_polar_counts(magnitude: int, angle: int) -> complex:
    return ABSENT if angle == _ABSENT_COUNT else rect(magnitude, angle * _RAD_PER_COUNT)


def _from_rectangular_counts(real: int, imaginary: int) -> complex:
    return ABSENT if _ABSENT_COUNT in (real, imaginary) else complex(real, imaginary)


def _to_counts(phasor: complex, as_polar: bool) -> tuple[int, int]:
    if not abs(phasor.real) + abs(phasor.imag) < _FLOAT_LIMIT:
        return 0 if as_polar else _ABSENT_COUNT, _ABSENT_COUNT
    if as_polar:
        return min(round(abs(phasor)), 0xFFFF), round(phase(phasor) / _RAD_PER_COUNT)
    return _count(phasor.real), _count(phasor.imag)


def _count(value: float) -> int:
    return _ABSENT_COUNT if isnan(value) else round(max(-0x7FFF, min(value, 0x7FFF)))


class _Stations(Sequence[StationData]):
    """Decodes a station when it is first asked for, since a cycle uses some stations of one frame in several."""

    def __init__(self, blocks: list[_Block], frame: bytes) -> None:
        self._blocks, self._frame = blocks, frame
        self._decoded: dict[int, StationData] = {}

    def __len__(self) -> int:
        return len(self._blocks)

    def __getitem__(self, index: Any) -> Any:
        if index not in self._decoded:
            self._decoded[index] = self._blocks[index].decode(self._frame)
        return self._decoded[index]


class DataCodec:
    """Reads and writes the data frames of one configuration. ROCOF is skipped, and sent as 0."""

    def __init__(self, configuration: Configuration) -> None:
        self.configuration = configuration
        self._blocks: list[_Block] = []
        for station in configuration.stations:
            self._blocks.append(_Block(station, self._blocks[-1].end if self._blocks else HEAD.size))
        self.size = self._blocks[-1].end + 2
        self._stats_at = [block.start for block in self._blocks]
        self._unsettled = list(range(len(self._blocks)))
        if self.size > MAX_SIZE:
            raise FrameError(f"the configuration describes data frames of {self.size} bytes, which cannot exist")

    def decode(self, frame: bytes) -> DataFrame:
        if len(frame) != self.size:
            raise FrameError(f"a data frame has {len(frame)} bytes, but its configuration describes {self.size}")
        stations, configuration = _Stations(self._blocks, frame), self.configuration
        if self._unsettled:  # while a float may hold a deviation, each frame bears on how the next is read
            for index in self._unsettled:
                stations[index]
            self._unsettled = [index for index in self._unsettled if self._blocks[index].sends_deviation is not False]
        soc, fracsec = HEAD.unpack_from(frame)[4:]
        return DataFrame(configuration, soc, (fracsec & 0xFFFFFF) / configuration.time_base, stations, fracsec >> 24)

    def change_flags(self, frame: bytes) -> list[int]:
        """For each station, whether it warns of a new configuration."""
        return [frame[at] & _CHANGE for at in self._stats_at]

    def encode(self, soc: int, fraction_s: float, stations: Sequence[StationData], time_quality: int = 0) -> bytes:
        """Values beyond an integer format's range are clipped, as a device clips them."""
        base = self.configuration.time_base
        carry, count = divmod(round(fraction_s * base), base)
        head = HEAD.pack(SYNC, 1, self.size, self.configuration.stream_id, soc + carry, time_quality << 24 | count)
        return seal(head + b"".join([block.encode(data) for block, data in zip(self._blocks, stations, strict=True)]))
