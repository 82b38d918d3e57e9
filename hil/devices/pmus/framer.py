"""What an emulated PMU or concentrator says: its data frames, and its answers to commands."""

import math
import struct
from cmath import polar
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

from firmware_bridge.c37118.configuration import NAME_BYTES, encode_cfg3, encode_configuration, fit_name
from firmware_bridge.c37118.data import DataCodec
from firmware_bridge.c37118.envelope import HEAD, SYNC, Command, FrameError, FrameType, encode_header, seal
from firmware_bridge.c37118.frames import CLOCK_FAILED, Configuration, PhasorChannel, StationConfig, StationData
from firmware_bridge.pmu.health import DEAD_INPUT_HZ
from hil.devices.pmus.filters import Truth
from hil.devices.pmus.settings import PmuDevice, Quirk
from hil.devices.pmus.station import Station

LOCKSTEP_EPOCH = 1_700_000_000

_LEAP_PENDING, _LEAP_OCCURRED = 0x10, 0x20
_FRAGMENT_BYTES = 40
_DEAD_STATION = StationData(0, DEAD_INPUT_HZ, (0j,))

Part = TypeVar("Part", StationConfig, StationData)


class Framer:
    def __init__(self, device: PmuDevice, stations: Sequence[Station], nominal_hz: float) -> None:
        self.stations = stations
        # The places in `stations` of each PMU's channels.
        self._pmus = [
            [k for k, s in enumerate(stations) if s.pmu == pmu] for pmu in dict.fromkeys(s.pmu for s in stations)
        ]
        self.rate = device.rate(nominal_hz)
        self._device, self._quirks = device, frozenset(device.quirks)
        self._spare = (StationConfig("SPARE", 100, nominal_hz, (PhasorChannel("V1", "voltage"),)),)
        self._has_spare = Quirk.DEAD_STATION in self._quirks
        self._quality = CLOCK_FAILED if Quirk.CLOCK_FAILED in self._quirks else 0
        self._leap_at_s = device.leap_second_at_s
        self._layout = [False] * len(stations)
        self.codec = self._compile()
        plain = all(station.plain for station in stations) and not device.quirks and self._leap_at_s is None
        words = len(stations[0].config.digital_names) // 16
        self._plain = struct.Struct(HEAD.format + f"H6f{words}H" * len(stations)) if plain else None
        self.set_epoch(LOCKSTEP_EPOCH, 0.0)

    @property
    def needs_cfg3(self) -> bool:
        """Whether CFG-2 has no room for a name, or for so many stations."""
        names = [
            name for station in self.codec.configuration.stations for name in (station.name, *station.digital_names)
        ]
        return any(fit_name(name, NAME_BYTES) != name for name in names) or not self._cfg2(FrameType.CFG2)

    def set_epoch(self, soc: int, fraction_s: float) -> None:
        """The time stamp of the plant's time 0."""
        whole, fraction = divmod(fraction_s + self._device.clock_offset_s, 1)
        self._soc, self._fraction_s = soc + int(whole), fraction

    def data(self, number: int, truth: Truth, digitals: tuple[int, ...]) -> tuple[bytes | None, bool]:
        """Frame `number`, unless the PMU has dropped out, and whether it is the first in a new layout."""
        time_s, stations = number / self.rate, self.stations
        if frame := self._plain_data(number, time_s, truth, digitals):
            return frame, False
        values = [station.read(number, time_s, truth, digitals) for station in stations]
        layout = [station.rearranged for station in stations]
        changed = layout != self._layout
        if changed:
            self._layout, self.codec = layout, self._compile()
        if stations[0].missing and len(self._pmus) == 1 and not self._device.concentrator:
            return None, changed
        if len(self._pmus) < len(values):
            values = [_joined([values[k] for k in pmu]) for pmu in self._pmus]
        if self._has_spare:
            values.insert(0, _DEAD_STATION)
        stamp_s, quality = self._fraction_s + time_s, self._quality
        if (leap_at := self._leap_at_s) is not None:
            occurred = stamp_s + 1e-9 >= math.ceil(self._fraction_s + leap_at)
            stamp_s, quality = stamp_s - occurred, quality | (_LEAP_OCCURRED if occurred else _LEAP_PENDING)
        return self.codec.encode(self._soc, stamp_s, values, quality), changed

    def answer(self, command: Command) -> list[bytes]:
        quirks, stream_id = self._quirks, self._device.stream_id
        if command is Command.HEADER and Quirk.NO_HEADER not in quirks:
            text = "" if Quirk.EMPTY_HEADER in quirks else "akooc-hil emulated PMU"
            return [encode_header(0 if Quirk.HEADER_ID_ZERO in quirks else stream_id, text, self._soc)]
        if command in (Command.CFG1, Command.CFG2) and Quirk.CFG3_ONLY not in quirks:
            return self._cfg2(FrameType.CFG1 if command is Command.CFG1 else FrameType.CFG2)
        if command is Command.CFG3 and Quirk.NO_CFG3 not in quirks:
            size = _FRAGMENT_BYTES if Quirk.CFG3_FRAGMENTS in quirks else 60_000  # which fits a datagram
            return encode_cfg3(self.codec.configuration, self._soc, fragment_bytes=size)
        return []

    def announcement(self) -> list[bytes]:
        """The configuration that a spontaneous sender repeats."""
        return self.answer(Command.CFG3 if self.needs_cfg3 or Quirk.CFG3_ONLY in self._quirks else Command.CFG2)

    def _plain_data(self, number: int, time_s: float, truth: Truth, digitals: tuple[int, ...]) -> bytes | None:
        """The same bytes in half the time, for the usual frame with no fault and no quirk."""
        if self._plain is None:
            return None
        fields: list[float] = []
        for station in self.stations:
            if station.faults.at(time_s) or station.rearranged:
                return None
            voltage, current, frequency = station.measure(number, truth)
            voltage, current = voltage * station.voltage_factors[0], current * station.current_factors[0]
            fields += (0, *polar(voltage), *polar(current), frequency, 0.0, *digitals)
        device = self._device
        carry, count = divmod(round((self._fraction_s + time_s) * device.time_base), device.time_base)
        try:
            return seal(self._plain.pack(SYNC, 1, self.codec.size, device.stream_id, self._soc + carry, count, *fields))
        except OverflowError:
            return None

    def _cfg2(self, kind: FrameType) -> list[bytes]:
        flags = 0xA5 if Quirk.TIME_BASE_FLAGS in self._quirks else 0
        try:
            return [encode_configuration(self.codec.configuration, kind, self._soc, time_base_flags=flags)]
        except FrameError:
            return []

    def _compile(self) -> DataCodec:
        pmus = (_joined([self.stations[k].config for k in pmu]) for pmu in self._pmus)
        stations = self._spare * self._has_spare + tuple(pmus)
        return DataCodec(Configuration(self._device.stream_id, self._device.time_base, self.rate, stations))


def _joined(parts: Sequence[Part]) -> Part:
    """The first, with the phasors of all."""
    return replace(parts[0], phasors=tuple(phasor for part in parts for phasor in part.phasors))
