"""A CSV recording, read as if it were a stream."""

import cmath
import itertools
import math
import re
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from pathlib import Path

from akooc._files.errors import InputError
from akooc._files.table import Table, read_table
from akooc._files.text import printable
from akooc._files.times import unix_seconds
from firmware_bridge.c37118.frames import ABSENT, Configuration, DataFrame, PhasorChannel, StationConfig, StationData
from firmware_bridge.pmu.csv_columns import Heading, PhasorColumns, headings, is_header, phasor_columns
from firmware_bridge.pmu.csv_status import status_words

STATION = "recording"  # the name of a station that the headings do not name

_NOMINAL_BY_RATE = {**dict.fromkeys((25, 50, 100, 200), 50.0), **dict.fromkeys((12, 15, 20, 30, 60, 120, 240), 60.0)}
_TIME_HEADING = re.compile(r"time|date|utc|epoch|^(soc|t|ts)\b", re.IGNORECASE)
_TIME_UNIT = re.compile(r"(?<![a-z])([mµun])s\b|(milli|micro|nano)s", re.IGNORECASE)
_DIGITS = {"m": 3, "milli": 3, "µ": 6, "u": 6, "micro": 6, "n": 9, "nano": 9}
_MAX_RATE = 2000


@dataclass(frozen=True, slots=True)
class _Station:
    config: StationConfig
    stats: list[int]
    frequencies_hz: list[float]
    phasors: list[tuple[complex, ...]]


def read_recording(path: Path, nominal_hz: float | None = None) -> Iterator[DataFrame]:
    """Without a frequency column, the frequency comes from how fast the voltage angles turn."""
    table = read_table(path, is_header)
    found = headings(table)
    phasors = phasor_columns(table, found)
    times = _times(table, {heading.column for heading in found})
    rate = _rate(table, times)
    frequencies = [heading for heading in found if heading.part == "frequency"]
    stations = []
    by_station = _by_station(table, phasors, frequencies)
    for name, columns in by_station.items():
        mine = ("", name.casefold())
        own = [heading for heading in found if len(by_station) < 2 or heading.name.casefold() in mine]
        stations.append(_station(table, name, columns, own, times, rate, nominal_hz))
    configuration = Configuration(0, 1_000_000, rate, tuple(station.config for station in stations))
    for row, time in enumerate(times):
        data = tuple(StationData(s.stats[row], s.frequencies_hz[row], s.phasors[row]) for s in stations)
        yield DataFrame(configuration, math.floor(time), float(time - math.floor(time)), data)


def _by_station(
    table: Table, phasors: list[PhasorColumns], frequencies: Sequence[Heading]
) -> dict[str, list[PhasorColumns]]:
    """Several frequency columns mean several stations, whose names start their columns' headings."""
    if named := dict.fromkeys(phasor.station for phasor in phasors if phasor.station is not None):
        return {name or STATION: [phasor for phasor in phasors if phasor.station == name] for name in named}
    if len(frequencies) < 2:
        return {STATION: phasors}
    stations: dict[str, list[PhasorColumns]] = {heading.name: [] for heading in frequencies}
    for phasor in phasors:
        owners = [name for name in stations if phasor.name.casefold().startswith(name.casefold())]
        if not owners or len(stations) < len(frequencies):
            raise InputError(f"{table.path}: there are several frequency columns, and none is clearly {phasor.name}'s")
        owner = max(owners, key=len)
        stations[owner].append(replace(phasor, name=phasor.name[len(owner) :].lstrip(" _.:/-") or phasor.name))
    return stations


def _station(
    table: Table,
    name: str,
    columns: Sequence[PhasorColumns],
    own: Sequence[Heading],
    times: Sequence[Decimal],
    rate: float,
    nominal_hz: float | None,
) -> _Station:
    series = [_phasors(table, column) for column in columns]
    parts = {heading.part: heading for heading in sorted(own, key=lambda heading: bool(heading.name))}
    if "frequency" in parts:
        frequencies_hz = table.numbers(parts["frequency"].column)
        known = [frequency for frequency in frequencies_hz if frequency > 0]
        nominal_hz = nominal_hz or (50.0 if known and statistics.median(known) < 55 else 60.0)
    else:
        nominal_hz = nominal_hz or _NOMINAL_BY_RATE.get(round(rate))
        if nominal_hz is None:
            raise InputError(
                f"{table.path}: there is no frequency column, and {rate:.4g} frames/s does not tell 50 Hz from "
                "60 Hz; give --nominal-hz"
            )
        volts = [values for values, column in zip(series, columns, strict=True) if column.kind == "voltage"]
        frequencies_hz = _from_angles(volts, times, rate, nominal_hz)
    stats = status_words(table, parts["stat"]) if "stat" in parts else [0] * len(times)
    channels = tuple(PhasorChannel(column.name, column.kind) for column in columns)
    rows: list[tuple[complex, ...]] = list(zip(*series, strict=True)) if series else [()] * len(times)
    return _Station(StationConfig(printable(name, 200), 0, nominal_hz, channels), stats, frequencies_hz, rows)


def _phasors(table: Table, columns: PhasorColumns) -> list[complex]:
    pairs = zip(table.numbers(columns.first), table.numbers(columns.second), strict=True)
    per_unit = columns.rad_per_unit
    return [
        (cmath.rect(a, b * per_unit) if per_unit else complex(a, b)) * columns.scale
        if abs(a) + abs(b) < 1e30
        else ABSENT
        for a, b in pairs
    ]


def _from_angles(
    volts: Sequence[Sequence[complex]], times: Sequence[Decimal], rate: float, nominal_hz: float
) -> list[float]:
    """f = f0 + Δθ / (2π Δt), over about a cycle either way. Across a gap, whole turns could be lost."""
    reach = max(1, round(rate / nominal_hz))
    frequencies_hz = []
    for row, time in enumerate(times):
        near = range(max(0, row - reach), min(len(times), row + reach + 1))
        rows = [other for other in near if abs(float(times[other] - time)) * rate < reach + 1.5]
        first, last = rows[0], rows[-1]
        turns = [values[last] * values[first].conjugate() for values in volts]
        turn, span_s = sum(filter(cmath.isfinite, turns)), float(times[last] - times[first])
        frequencies_hz.append(nominal_hz + cmath.phase(turn) / (math.tau * span_s) if turn and span_s else math.nan)
    return frequencies_hz


def _times(table: Table, taken: set[int]) -> list[Decimal]:
    """In seconds, from the column whose heading speaks of time, or else one without a heading, or else the first."""
    day, clock = table.find("date"), table.find("time")
    if day is not None and clock is not None and not table.is_numeric(clock):
        return table.joined(day, clock).instants(0)
    named = (i for i, heading in enumerate(table.header) if i not in taken and _TIME_HEADING.search(heading))
    column = next(named, table.header.index("") if "" in table.header else 0)
    if column in taken:
        raise InputError(f"{table.path}: there is no time column; head it 'time', or make it the first")
    times = table.instants(column)
    if not table.is_numeric(column):
        return times
    if unit := _TIME_UNIT.search(f"{table.header[column]} {table.units[column]}"):
        times = [time.scaleb(-_DIGITS[(unit[1] or unit[2]).lower()]) for time in times]
    else:
        times = unix_seconds(times)
    if (fraction := table.find("fraction_s", "fracsec")) is not None:
        parts = table.instants(fraction)
        digits = 6 * (max(parts) >= 1)  # counts of the usual time base
        if max(parts) >= 10**6:
            raise InputError(f"{table.path}: {table.header[fraction]} is neither in seconds nor in microseconds")
        times = [time + part.scaleb(-digits) for time, part in zip(times, parts, strict=True)]
    if not all(abs(time) < 1 << 32 for time in times):
        raise InputError(f"{table.where(0, column)}: these are not Unix times or seconds")
    return times


def _rate(table: Table, times: Sequence[Decimal]) -> float:
    steps = [abs(float(later - earlier)) for earlier, later in itertools.pairwise(times)]
    if not steps:
        return 1.0
    usual_s = statistics.median(steps)
    if usual_s < 1 / _MAX_RATE:
        raise InputError(
            f"{table.path}: the time barely moves from row to row. A spreadsheet may have rounded it or saved it "
            "as days; export it with its fractions of a second"
        )
    # Stamps rounded to milliseconds step unevenly, so the mean is closer than the median.
    rate = 1 / statistics.fmean([step for step in steps if usual_s / 2 < step < 1.5 * usual_s] or [usual_s])
    return float(round(rate)) if abs(rate - round(rate)) < 0.02 * rate else rate
