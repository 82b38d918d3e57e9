"""A CSV recording, read as if it were a stream."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from akooc._files.errors import InputError
from akooc._files.table import Floats, Table, read_table
from akooc._files.text import printable
from akooc._files.times import read_times, time_column
from firmware_bridge.c37118.frames import ABSENT, Configuration, DataFrame, PhasorChannel, StationConfig, StationData
from firmware_bridge.pmu.csv_columns import Heading, PhasorColumns, headings, is_header, phasor_columns
from firmware_bridge.pmu.csv_status import status_words

STATION = "recording"  # the name of a station that the headings do not name

_NOMINAL_BY_RATE = {**dict.fromkeys((25, 50, 100, 200), 50.0), **dict.fromkeys((12, 15, 20, 30, 60, 120, 240), 60.0)}
_TIME_HEADING = re.compile(r"time|date|utc|epoch|^(soc|t|ts)\b", re.IGNORECASE)
_MAX_RATE = 2000

Phasors = NDArray[np.complex128]


def read_recording(path: Path, note: Callable[[str], None], nominal_hz: float | None = None) -> Iterator[DataFrame]:
    """Without a frequency column, the frequency comes from how fast the voltage angles turn."""
    table = read_table(path, is_header)
    found = headings(table)
    by_station = _by_station(table, phasor_columns(table, found), [h for h in found if h.part == "frequency"])
    if any(heading.station and heading.part == "magnitude" and not heading.unit for heading in found):
        note(f"{path}: a -PM heading does not say what it measures, so it is shown in V; end a current's with (A)")
    soc, times_s = _times(table, {heading.column for heading in found})
    rate = _rate(table, times_s)
    configs, series = [], []
    for name, columns in by_station.items():
        own = [heading for heading in found if len(by_station) < 2 or heading.name.casefold() in ("", name.casefold())]
        config, values = _station(table, name, columns, own, times_s, rate, nominal_hz)
        configs.append(config)
        series.append(values)
    configuration = Configuration(0, 1_000_000, rate, tuple(configs))
    for time_s, *stations in zip(map(float, times_s), *series, strict=True):
        yield DataFrame(configuration, soc + math.floor(time_s), round(time_s % 1, 9), tuple(stations))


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
    times_s: Floats,
    rate: float,
    nominal_hz: float | None,
) -> tuple[StationConfig, Iterator[StationData]]:
    phasors = np.array([_phasors(table, column) for column in columns]).reshape(len(columns), len(times_s))
    parts = {heading.part: heading for heading in sorted(own, key=lambda heading: bool(heading.name))}
    if "frequency" in parts:
        frequencies_hz = table.numbers(parts["frequency"].column)
        known = frequencies_hz[frequencies_hz > 0]
        nominal_hz = nominal_hz or (50.0 if len(known) and np.quantile(known, 0.5) < 55 else 60.0)
    else:
        nominal_hz = nominal_hz or _NOMINAL_BY_RATE.get(round(rate))
        if nominal_hz is None:
            raise InputError(
                f"{table.path}: there is no frequency column, and {rate:.4g} frames/s does not tell 50 Hz from "
                "60 Hz; give --nominal-hz"
            )
        volts = phasors[[column.kind == "voltage" for column in columns]]
        frequencies_hz = _from_angles(volts, times_s, rate, nominal_hz)
    stats = status_words(table, parts["stat"]) if "stat" in parts else [0] * len(times_s)
    channels = tuple(PhasorChannel(column.name, column.kind) for column in columns)
    values = map(StationData, stats, map(float, frequencies_hz), (tuple(row.tolist()) for row in phasors.T))
    return StationConfig(printable(name, 200), 0, nominal_hz, channels), values


def _phasors(table: Table, columns: PhasorColumns) -> Phasors:
    first, second = table.numbers(columns.first), table.numbers(columns.second)
    with np.errstate(all="ignore"):
        values = first * np.exp(1j * columns.rad_per_unit * second) if columns.rad_per_unit else first + 1j * second
        return np.where(np.abs(first) + np.abs(second) < 1e30, values * columns.scale, ABSENT)


def _from_angles(volts: Phasors, times_s: Floats, rate: float, nominal_hz: float) -> Floats:
    """f = f0 + Δθ / (2π Δt), over about a cycle either way. Across a gap, whole turns could be lost."""
    reach, rows = max(1, round(rate / nominal_hz)), np.arange(len(times_s))
    first, last = rows.copy(), rows.copy()
    for away in range(1, reach + 1):
        for end, other in ((first, np.maximum(rows - away, 0)), (last, np.minimum(rows + away, rows[-1]))):
            np.copyto(end, other, where=np.abs(times_s[other] - times_s) * rate < reach + 1.5)
    turn, span_s = np.nansum(volts[:, last] * volts[:, first].conj(), axis=0), times_s[last] - times_s[first]
    return nominal_hz + np.angle(turn) / (math.tau * np.where(turn * span_s != 0, span_s, np.nan))


def _times(table: Table, taken: set[int]) -> tuple[int, Floats]:
    """The first row's whole second, and each row's time from that."""
    headed = next((k for k, text in enumerate(table.header) if k not in taken and _TIME_HEADING.search(text)), None)
    named = table.header.index("") if headed is None and "" in table.header else headed
    source = time_column(table, named, taken, "head it 'time'", sure=headed is not None)
    times = read_times(source, relative=False)
    if np.abs(float(times.first_s) + times.since_s).max() >= 1 << 32:
        raise InputError(f"{source.where(0, 0)}: these are not Unix times or seconds")
    soc = math.floor(times.first_s)
    times_s = float(times.first_s - soc) + times.since_s
    if times.unit is not None and (fraction := table.find("fraction_s", "fracsec")) is not None:
        parts = table.numbers(fraction)
        table.refuse(~(np.abs(parts) < 1e6), fraction, "this is neither in seconds nor in microseconds")
        times_s += parts / (1e6 if parts.max() >= 1 else 1)  # counts of the usual time base
    return soc, times_s.round(9)


def _rate(table: Table, times_s: Floats) -> float:
    steps_s = np.abs(np.diff(times_s))
    if not len(steps_s):
        return 1.0
    usual_s = float(np.median(steps_s))
    if usual_s < 1 / _MAX_RATE:
        raise InputError(
            f"{table.path}: the time barely moves from row to row. A spreadsheet may have rounded it or saved it "
            "as days; export it with its fractions of a second"
        )
    # Stamps rounded to milliseconds step unevenly, so the mean is closer than the median.
    usual = steps_s[np.abs(steps_s - usual_s) < usual_s / 2]
    rate = 1 / (float(usual.mean()) if len(usual) else usual_s)
    return float(round(rate)) if abs(rate - round(rate)) < 0.02 * rate else rate
