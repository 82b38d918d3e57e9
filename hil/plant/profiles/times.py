"""The time of each row of a profile, from whichever columns hold it."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime

import numpy as np

from akooc._files.errors import InputError
from akooc._files.table import Table
from akooc._files.text import printable
from akooc._files.times import DAY_S, has_zone, unix_seconds
from edge.site.fleet import Floats

HOUR_S = 3600

_HEADINGS = ("time", "time_s", "timestamp", "datetime")
_UNITS = {
    "ns|nanoseconds?": 1e-9,
    "[uµμ]s|microseconds?": 1e-6,
    "ms|msec|millis|milliseconds?": 1e-3,
    "s|secs?|seconds?": 1.0,
    "mins?|minutes?": 60.0,
    "h|hrs?|hours?": HOUR_S,
    "d|days?": DAY_S,
}
_WHOLE = re.compile(r"[.,]0(?!\d)")  # as in hour 9.0
_SPREADSHEET_DAYS = (32_874, 73_051)  # the years 1990 to 2100
_ROWS_OF_A_YEAR = {days * 24 * per_hour for days in (365, 366) for per_hour in (1, 2, 4)}
# The weeks, as a month and its first day, on whose Sunday clocks change in Europe, North America and Australasia.
_FORWARD = ((3, 8), (3, 25), (9, 24), (10, 1))
_BACK = ((10, 25), (11, 1), (4, 1))


@dataclass(frozen=True, slots=True, eq=False)
class Times:
    seconds: Floats  # from the first row
    words: str
    assumed: bool = False  # bare numbers, taken as seconds


def read_times(table: Table, name: str | None, power_column: int) -> Times:
    source, column = _source(table, name, power_column)
    with np.errstate(all="ignore"):
        times = _from_numbers(source, column) if source.is_numeric(column) else _from_dates(source, column)
    if (wrong := ~(np.abs(times.seconds) < 1e15)).any():
        raise InputError(f"{source.where(int(wrong.argmax()), column)}: the time is too large")
    valued = np.flatnonzero(~np.isnan(table.numbers(power_column)))
    if (wrong := np.diff(times.seconds[valued], prepend=-1e-12) <= 0).any():
        raise InputError(
            f"{source.where(int(valued[wrong.argmax()]), column)}: the time is not after that of the row before. Sort "
            "the rows, oldest first; remove repeats and design days; where the clocks change, give UTC or an offset"
        )
    heading = f"'{printable(source.header[column])}'" if source.header[column] else f"column {column + 1}"
    return replace(times, words=f"time from {heading}, {times.words}")


def _source(table: Table, name: str | None, power_column: int) -> tuple[Table, int]:
    """The column with the whole time. Where the file spreads it over several, they are joined in a new table."""
    named = table.column(name) if name else table.find(*_HEADINGS)
    day, clock = _headed(table, "date|datum"), _headed(table, "time|uhrzeit|zeit|hour")
    parts = [table.find(part) for part in ("year", "month", "day", "hour", "minute")]
    if day is not None and clock is not None and named in (None, day, clock) and ":" not in table.rows[0][day]:
        if re.match(r"\d\d?:", table.rows[0][clock]):
            return table.joined(day, clock), 0
        if clock == parts[3]:
            return _joined(table, [row[day] for row in table.rows], [day], parts), 0
    if clock is not None and re.match(r"\d\d?:", table.rows[0][clock]):
        parts[3:] = clock, None
    if None not in parts[1:4] and named in (None, *parts):
        columns = [column for column in parts[:3] if column is not None]
        days = ["/".join(row[column] for column in columns) for row in table.rows]
        return _joined(table, days, columns, parts, "mm/dd"), 0
    if (named or 0) == power_column:
        heading = printable(table.header[power_column])
        raise InputError(f"{table.path}: '{heading}' cannot be both the power and the time; name the time_column")
    return table, named or 0


def _headed(table: Table, words: str) -> int | None:
    return next((k for k, text in enumerate(table.header) if re.match(rf"(?i)(start )?({words})\b", text)), None)


def _joined(table: Table, days: list[str], columns: list[int], parts: list[int | None], order: str = "") -> Table:
    hour, minute = parts[3] or 0, parts[4]
    clocks = (
        row[hour] if ":" in row[hour] else f"{row[hour]}:{_WHOLE.sub('', row[minute]) if minute else 0:0>2}"
        for row in table.rows
    )
    heading = ", ".join(table.header[column] for column in (*columns, *parts[3:]) if column is not None)
    rows = [[_WHOLE.sub("", f"{day} {clock}")] for day, clock in zip(days, clocks, strict=True)]
    return replace(table, header=[heading], units=[order], rows=rows)


def _from_numbers(table: Table, column: int) -> Times:
    times, heading = table.instants(column), f"{table.header[column]} {table.units[column]}".lower()
    words = re.findall(r"[^\W\d_]+", re.sub(r"of.day", "", heading))
    # A single letter is a unit only at the end or in brackets. "Hour of day" is in hours.
    words = re.findall(r"[\[(](\w+)[\])]", heading) + [w for w in words if len(w) > 1] + words[-1:]
    for word in words:
        for spellings, unit_s in _UNITS.items():
            if re.fullmatch(spellings, word):
                return Times(np.array([float(time - times[0]) for time in times]) * unit_s, f"in {word}")
    unix = times[0] > 10**8
    first, times = times[0], unix_seconds(times)
    seconds = np.array([float(time - times[0]) for time in times])
    if _SPREADSHEET_DAYS[0] < first < _SPREADSHEET_DAYS[1] and 0 < np.ptp(seconds) < (len(times) - 1) / 2:
        raise InputError(
            f"{table.where(0, column)}: this may be a spreadsheet's count of days, or seconds; "
            "end the heading with (d) or (s)"
        )
    if not unix and len(times) in _ROWS_OF_A_YEAR and seconds[-1] < 2 * len(times):
        raise InputError(
            f"{table.where(0, column)}: {len(times)} rows look like a year, but the times have no unit; "
            "give them in hours and end the heading with (h), or end it with (s)"
        )
    return Times(seconds, "as Unix time" if unix else "taken as seconds", assumed=not unix)


def _from_dates(table: Table, column: int) -> Times:
    instants = table.instants(column, relative=True)
    seconds = np.array([float(time - instants[0]) for time in instants])
    steps, changes = np.diff(seconds), []
    local = not has_zone(table.rows[0][column]) and not re.search("utc|gmt", table.header[column], re.IGNORECASE)
    usual_s = float(np.sort(steps)[(len(steps) - 1) // 2]) if local and len(steps) else 0.0
    for row in (
        np.flatnonzero(np.abs(np.abs(steps - usual_s) - HOUR_S) <= usual_s / 10) if 0 < usual_s <= HOUR_S else ()
    ):
        forward = steps[row] > usual_s
        if _clocks_change(float(instants[row]), _FORWARD if forward else _BACK):
            seconds[row + 1 :] += -HOUR_S if forward else HOUR_S
            changes.append(f"{'forward' if forward else 'back'} at line {table.lines[row + 1]}")
    return Times(seconds, "by the clock" + (f", which goes {' and '.join(changes[:4])}" if changes else ""))


def _clocks_change(local_s: float, weeks: tuple[tuple[int, int], ...]) -> bool:
    if not 0 < local_s < 1 << 33:
        return False
    at = datetime.fromtimestamp(local_s, UTC)
    return at.isoweekday() == 7 and at.hour <= 4 and any(at.month == m and 0 <= at.day - d < 7 for m, d in weeks)
