"""Data frames in both directions, through one struct that is compiled for each configuration."""

import struct
from cmath import isfinite, phase, polar, rect
from collections.abc import Sequence
from functools import partial
from itertools import accumulate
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
_HEAD_FIELDS, _STAMP = 6, struct.Struct(">6xII")
_LARGEST_DEVIATION_HZ = 10.0
_LOWEST_FREQUENCY_HZ = 30.0


class _Block:
    """One station's share of a data frame. Offsets count struct fields."""

    def __init__(self, station: StationConfig, first: int) -> None:
        phasors, analogs, words = len(station.phasors), len(station.analog_names), len(station.digital_names) // 16
        self.station = station
        self.layout = "".join(
            (
                "H",
                ("ff" if station.float_phasors else "Hh" if station.polar else "hh") * phasors,
                "ff" if station.float_frequency else "hh",
                ("f" if station.float_analogs else "h") * analogs,
                "H" * words,
            )
        )
        self.first = first
        self.end = first + len(self.layout)
        self._frequency = first + 1 + 2 * phasors
        self._digitals = self.end - words
        self._factors = [rect(channel.scale, -channel.angle_offset_rad) for channel in station.phasors]
        self._scales = station.unscaled_floats or not station.float_phasors
        self.sends_deviation = None if station.float_frequency else False  # unknown until a frequency shows it

    def decode(self, fields: tuple[Any, ...], clock_quality: int) -> StationData:
        station, first, at = self.station, self.first, self._frequency
        left, right = fields[first + 1 : at : 2], fields[first + 2 : at : 2]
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
        return StationData(fields[first], frequency, phasors, fields[self._digitals : self.end], analogs, clock_quality)

    def _in_hertz(self, sent: float) -> float:
        """Some senders put the deviation from nominal in a float. One true frequency rules that out for good."""
        if not isfinite(sent):
            return nan
        if sent > _LOWEST_FREQUENCY_HZ:
            self.sends_deviation = False
        elif 0 < abs(sent) <= _LARGEST_DEVIATION_HZ:  # a bare 0 may as well mean "no measurement"
            self.sends_deviation = True
        return self.station.nominal_hz + sent if self.sends_deviation else sent

    def encode(self, data: StationData, fields: list[float]) -> None:
        station = self.station
        fields.append(data.stat)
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


class DataCodec:
    """Reads and writes the data frames of one configuration. ROCOF is skipped, and sent as 0."""

    def __init__(self, configuration: Configuration) -> None:
        self.configuration = configuration
        self._blocks: list[_Block] = []
        for station in configuration.stations:
            self._blocks.append(_Block(station, self._blocks[-1].end if self._blocks else _HEAD_FIELDS))
        self._struct = struct.Struct(HEAD.format + "".join(block.layout for block in self._blocks))
        self.size, self._settled = self._struct.size + 2, False
        sizes = [struct.calcsize(">" + block.layout) for block in self._blocks]
        self._stats_at = list(accumulate(sizes[:-1], initial=HEAD.size))
        if self.size > MAX_SIZE:
            raise FrameError(f"the configuration describes data frames of {self.size} bytes, which cannot exist")

    def decode(self, frame: bytes) -> DataFrame:
        if len(frame) != self.size:
            raise FrameError(f"a data frame has {len(frame)} bytes, but its configuration describes {self.size}")
        soc, fracsec = _STAMP.unpack_from(frame)
        stations, configuration = partial(self._stations, frame), self.configuration
        fraction_s = (fracsec & 0xFFFFFF) / configuration.time_base
        if self._settled:
            return DataFrame(configuration, soc, fraction_s, stations, fracsec >> 24)
        # While a float may hold a deviation, each frame bears on how the next is read.
        decoded = DataFrame(configuration, soc, fraction_s, stations(), fracsec >> 24)
        self._settled = all(block.sends_deviation is False for block in self._blocks)
        return decoded

    def change_flags(self, frame: bytes) -> list[int]:
        """For each station, whether it warns of a new configuration."""
        return [frame[at] & STAT_CONFIGURATION_CHANGE >> 8 for at in self._stats_at]

    def _stations(self, frame: bytes) -> tuple[StationData, ...]:
        fields = self._struct.unpack_from(frame)
        return tuple([block.decode(fields, fields[5] >> 24 & 0x0F) for block in self._blocks])

    def encode(self, soc: int, fraction_s: float, stations: Sequence[StationData], time_quality: int = 0) -> bytes:
        """Values beyond an integer format's range are clipped, as a device clips them."""
        base = self.configuration.time_base
        carry, count = divmod(round(fraction_s * base), base)
        fields: list[float] = [
            SYNC,
            1,
            self.size,
            self.configuration.stream_id,
            soc + carry,
            time_quality << 24 | count,
        ]
        for block, data in zip(self._blocks, stations, strict=True):
            block.encode(data, fields)
        return seal(self._struct.pack(*fields))
