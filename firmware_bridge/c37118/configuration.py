"""Configuration frames in both directions. CFG-1 and CFG-2 share one layout, and CFG-3 extends it."""

import math
import struct
from dataclasses import replace
from typing import Any

from firmware_bridge.c37118.envelope import MAX_SIZE, MIN_SIZE, FrameError, FrameType, body_of, decode_text, wrap
from firmware_bridge.c37118.frames import Component, Configuration, PhasorChannel, StationConfig

NAME_BYTES = 16
LONG_NAME_BYTES = 255
MAX_CFG3_BYTES = 1 << 20  # of all fragments together
_LAST_FRAGMENT = 0xFFFF
_UNIT = 1e-5  # of PHUNIT, in volts or amperes
_COMPONENTS: tuple[Component | None, ...] = ("zero", "positive", "negative", None, "a", "b", "c", None)
_VENDOR_ANALOG = 0x41000001  # an ANUNIT of a type that the standard leaves to the user


class _Reader:
    def __init__(self, body: bytes, cfg3: bool) -> None:
        self.body, self.cfg3, self.offset = body, cfg3, 0

    def take(self, layout: str) -> tuple[Any, ...]:
        try:
            values = struct.unpack_from(">" + layout, self.body, self.offset)
        except struct.error:
            raise FrameError("the configuration ends before all that it announces") from None
        self.offset += struct.calcsize(">" + layout)
        return values

    def names(self, count: int) -> tuple[str, ...]:
        return tuple(
            decode_text(self.take(f"{self.take('B')[0] if self.cfg3 else NAME_BYTES}s")[0]) for _ in range(count)
        )


def decode_configuration(stream_id: int, body: bytes, *, cfg3: bool = False) -> Configuration:
    """Decode a CFG-1 or CFG-2 body, or a CFG-3 body as `Fragments` returns it."""
    reader = _Reader(body, cfg3)
    time_base, count = reader.take("IH")
    stations = tuple(_decode_station(reader) for _ in range(count))
    (rate,) = reader.take("h")
    time_base &= 0xFFFFFF
    for what, value in (("time base", time_base), ("data rate", rate), ("number of stations", count)):
        if not value:
            raise FrameError(f"the configuration's {what} is 0")
    return Configuration(stream_id, time_base, float(rate) if rate > 0 else -1 / rate, stations)


def _decode_station(reader: _Reader) -> StationConfig:
    (name,) = reader.names(1)
    station_id, form, phasors, analogs, words = reader.take("H16x4H" if reader.cfg3 else "5H")
    phasor_names, analog_names, digital_names = reader.names(phasors), reader.names(analogs), reader.names(16 * words)
    channels = tuple(_decode_channel(reader, channel) for channel in phasor_names)
    # Skipped: the analogs' scales and the digitals' masks, and in CFG-3 the position, class, window and group delay.
    skipped = 8 * analogs + 4 * words + 21 if reader.cfg3 else 4 * analogs + 4 * words
    nominal, change_count = reader.take(f"{skipped}xHH")
    # A scale of 0 can only be a field that was never filled in.
    scales = any(c.scale != 1 or c.angle_offset_rad for c in channels) and all(c.scale for c in channels)
    return StationConfig(
        name=name,
        station_id=station_id,
        nominal_hz=50.0 if nominal & 1 else 60.0,
        phasors=channels,
        digital_names=digital_names,
        analog_names=analog_names,
        polar=bool(form & 1),
        float_phasors=bool(form & 2),
        float_analogs=bool(form & 4),
        float_frequency=bool(form & 8),
        change_count=change_count,
        unscaled_floats=reader.cfg3 and bool(form & 2) and scales,
    )


def _decode_channel(reader: _Reader, name: str) -> PhasorChannel:
    if not reader.cfg3:
        (unit,) = reader.take("I")
        return PhasorChannel(name, "current" if unit >> 24 else "voltage", (unit & 0xFFFFFF) * _UNIT)
    kind, scale, offset = reader.take("2xBxff")
    if not math.isfinite(scale + offset):
        raise FrameError("a channel's scale or angle offset is not finite")
    return PhasorChannel(name, "current" if kind & 8 else "voltage", scale, offset, _COMPONENTS[kind & 7])


class Fragments:
    """Joins CFG-3 frames. A series with a gap is dropped."""

    def __init__(self) -> None:
        self._body = bytearray()
        self._next = 0  # 0 outside a series

    def add(self, frame: bytes) -> bytes | None:
        """The whole body, once `frame` completes it."""
        body = body_of(frame)
        index = int.from_bytes(body[:2])
        if index <= 1:
            self._body.clear()
        elif not self._next or index not in (self._next, _LAST_FRAGMENT):
            self._next = 0
            return None
        self._next = 0
        if len(self._body) + len(body) > MAX_CFG3_BYTES:
            raise FrameError(f"the CFG-3 configuration exceeds {MAX_CFG3_BYTES} bytes")
        self._body += body[2:]
        if index in (0, _LAST_FRAGMENT):
            return bytes(self._body)
        self._next = index + 1
        return None


def encode_configuration(
    configuration: Configuration, kind: FrameType = FrameType.CFG2, soc: int = 0, *, time_base_flags: int = 0
) -> bytes:
    """A CFG-1 or CFG-2 frame. Names are cut to 16 bytes."""
    return wrap(kind, configuration.stream_id, _encode_body(configuration, False, time_base_flags), soc)


def encode_cfg3(
    configuration: Configuration, soc: int = 0, *, fragment_bytes: int = MAX_SIZE - MIN_SIZE - 2
) -> list[bytes]:
    """A CFG-3 frame, or its fragments."""
    body = _encode_body(configuration, True, 0)
    parts = [body[start : start + fragment_bytes] for start in range(0, len(body), fragment_bytes)]
    indices = [*range(1, len(parts)), _LAST_FRAGMENT] if len(parts) > 1 else [0]
    return [
        wrap(FrameType.CFG3, configuration.stream_id, index.to_bytes(2) + part, soc)
        for index, part in zip(indices, parts, strict=True)
    ]


def fit_name(name: str, size: int) -> str:
    """As much of `name` as `size` bytes hold."""
    return name.encode()[:size].decode(errors="ignore").strip()


def _encode_body(configuration: Configuration, cfg3: bool, time_base_flags: int) -> bytes:
    rate = configuration.frames_per_s
    return b"".join(
        (
            struct.pack(">IH", time_base_flags << 24 | configuration.time_base, len(configuration.stations)),
            *(_encode_station(station, cfg3) for station in configuration.stations),
            struct.pack(">h", round(rate) if rate >= 1 else -round(1 / rate)),
        )
    )


def _encode_station(station: StationConfig, cfg3: bool) -> bytes:
    analogs, words = len(station.analog_names), len(station.digital_names) // 16
    form = station.polar | station.float_phasors << 1 | station.float_analogs << 2 | station.float_frequency << 3
    names = (*(channel.name for channel in station.phasors), *station.analog_names, *station.digital_names)
    channels = station.phasors
    if cfg3 and station.float_phasors and not station.unscaled_floats:
        channels = tuple(replace(channel, scale=1.0, angle_offset_rad=0.0) for channel in channels)
    unknown_position = (math.inf,) * 3
    return b"".join(
        (
            _encode_name(station.name, cfg3),
            struct.pack(">H16x4H" if cfg3 else ">5H", station.station_id, form, len(station.phasors), analogs, words),
            *(_encode_name(name, cfg3) for name in names),
            *(_encode_channel(channel, cfg3) for channel in channels),
            (struct.pack(">ff", 1, 0) if cfg3 else struct.pack(">I", _VENDOR_ANALOG)) * analogs,
            struct.pack(">HH", 0, 0xFFFF) * words,
            struct.pack(">3fc2i", *unknown_position, b"P", 0, 0) if cfg3 else b"",
            struct.pack(">HH", station.nominal_hz == 50, station.change_count),
        )
    )


def _encode_name(name: str, cfg3: bool) -> bytes:
    raw = fit_name(name, LONG_NAME_BYTES if cfg3 else NAME_BYTES).encode()
    return bytes([len(raw)]) + raw if cfg3 else raw.ljust(NAME_BYTES)


def _encode_channel(channel: PhasorChannel, cfg3: bool) -> bytes:
    current = channel.kind == "current"
    if cfg3:
        kind = current << 3 | _COMPONENTS.index(channel.component)
        return struct.pack(">2xBxff", kind, channel.scale, channel.angle_offset_rad)
    return struct.pack(">I", current << 24 | min(round(channel.scale / _UNIT), 0xFFFFFF))
