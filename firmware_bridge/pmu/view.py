"""Frames as `akooc pmu` shows them: a line of JSON for each, or one table for all."""

import cmath
import json
import math
from dataclasses import dataclass, field
from datetime import UTC, datetime

from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from firmware_bridge.c37118.frames import DataFrame, StationConfig, StationData
from firmware_bridge.pmu.health import why_unusable


def json_line(frame: DataFrame) -> str:
    stations = [
        {
            "name": config.name,
            "usable": why_unusable(config, data) is None,
            "frequency_hz": _or_null(data.frequency_hz),
            "phasors": [
                {"name": channel.name, "magnitude": _or_null(abs(phasor)), "angle_deg": _or_null(_degrees(phasor))}
                for channel, phasor in zip(config.phasors, data.phasors, strict=True)
            ],
        }
        for config, data in zip(frame.configuration.stations, frame.stations, strict=True)
    ]
    return json.dumps({"soc": frame.soc, "fraction_s": frame.fraction_s, "stations": stations}, allow_nan=False)


def _or_null(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _degrees(phasor: complex) -> float:
    return math.degrees(cmath.phase(phasor)) if phasor else 0.0


@dataclass(slots=True)
class _Range:
    low: float = math.inf
    high: float = -math.inf
    low_at_s: float = 0.0

    def add(self, value: float, at_s: float) -> None:
        if value < self.low:
            self.low, self.low_at_s = value, at_s
        if value > self.high:
            self.high = value

    def cells(self) -> tuple[str, ...]:
        return (f"{self.low:.3f}", f"{self.low_at_s:.2f} s", f"{self.high:.3f}") if self.low <= self.high else ()


@dataclass(slots=True)
class _Stream:
    first: DataFrame
    last: DataFrame
    frames: int = 0
    ranges: dict[tuple[int, int], _Range] = field(default_factory=dict)  # by station and channel; -1 is frequency

    def elapsed_s(self) -> float:
        return self.last.soc - self.first.soc + self.last.fraction_s - self.first.fraction_s


class Overview:
    """The last value of each channel and its extremes, since its stream's configuration last changed."""

    def __init__(self) -> None:
        self.footnote = ""
        self._streams: dict[int, _Stream] = {}

    def add(self, frame: DataFrame) -> None:
        configuration = frame.configuration
        stream = self._streams.get(configuration.stream_id)
        if stream is None or stream.last.configuration != configuration:
            stream = self._streams[configuration.stream_id] = _Stream(frame, frame)
        stream.last = frame
        stream.frames += 1
        at_s = stream.elapsed_s()
        for index, data in enumerate(frame.stations):
            if data.data_valid:
                for channel, value in enumerate((data.frequency_hz, *map(abs, data.phasors)), -1):
                    stream.ranges.setdefault((index, channel), _Range()).add(value, at_s)

    def __rich__(self) -> Group:
        parts: list[Text | Table] = []
        for stream in self._streams.values():
            last = stream.last
            parts.append(Text(_describe_stream(stream)))
            for index, (config, data) in enumerate(zip(last.configuration.stations, last.stations, strict=True)):
                parts += [Text(), _describe_station(config, data), _station_table(stream, index, config, data)]
                named = [(bit, name) for bit, name in enumerate(config.digital_names) if name]
                if on := [name for bit, name in named if data.digitals[bit // 16] >> bit % 16 & 1]:
                    parts.append(Text(f"  Digital channels at 1: {', '.join(on)}"))
        return Group(*parts, *([Text(self.footnote)] if self.footnote else []))


def _describe_stream(stream: _Stream) -> str:
    configuration, elapsed_s = stream.last.configuration, stream.elapsed_s()
    missing = round(elapsed_s * configuration.frames_per_s) + 1 - stream.frames
    dated = stream.last.soc > 10**8  # or else the time counts from a recording's start
    return (
        (f"Stream {configuration.stream_id}: " if configuration.stream_id else "")
        + f"{configuration.frames_per_s:.4g} frames/s, {stream.frames} frames in {elapsed_s:.2f} s"
        + (f", {missing} missing" if missing > 0 else "")
        + (f", until {datetime.fromtimestamp(stream.last.soc, UTC):%Y-%m-%d %H:%M:%S} UTC" if dated else "")
    )


def _describe_station(config: StationConfig, data: StationData) -> Text:
    why = why_unusable(config, data)
    return Text.assemble(
        (config.name, "bold"),
        f" ({f'id {config.station_id}, ' if config.station_id else ''}{config.nominal_hz:g} Hz): ",
        (f"unusable, {why}", "red") if why else ("usable", "green"),
        ("" if data.synchronised else ", no time sync", "yellow"),
        _time_error(data.time_error_s),
    )


def _time_error(bound_s: float) -> str:
    if math.isinf(bound_s):
        return ", time error over 10 ms or unknown"
    size = f"{1e3 * bound_s:g} ms" if bound_s >= 1e-3 else f"{1e6 * bound_s:g} µs"
    return f", time error under {size}" if bound_s else ""


def _station_table(stream: _Stream, index: int, config: StationConfig, data: StationData) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 1))
    table.add_column("Channel", overflow="fold")
    for heading in ("Value", "Angle", "Lowest", "at", "Highest"):
        table.add_column(heading, justify="right", no_wrap=True)
    rows = [("frequency", data.frequency_hz, "Hz", "")]
    rows += [
        (channel.name, abs(phasor), "V" if channel.kind == "voltage" else "A", f"{_degrees(phasor):.2f}°")
        for channel, phasor in zip(config.phasors, data.phasors, strict=True)
    ]
    for channel, (name, value, unit, angle) in enumerate(rows, -1):
        shown = (f"{value:.3f} {unit:>2}", angle) if math.isfinite(value) else ("absent", "")
        table.add_row(Text(name), *shown, *stream.ranges.get((index, channel), _Range()).cells())
    return table
