"""The time of each row of a table, from whichever columns hold it."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np

from akooc._files.dates import DAY_S, HOUR_S, is_time, lacks_year, midnights_s, split_time
from akooc._files.errors import InputError
from akooc._files.numbers import is_number
from akooc._files.table import Floats, Table

UNIX = "Unix time"

_SPEAKS_OF_TIME = re.compile(r"time|date|utc|epoch|elapsed|zeit|^ts?\b", re.IGNORECASE)
_ZONE_OR_END = re.compile(r"(?::\d\d|\d{12}) *(?:[ap]m *)?- *([\d:]+)$", re.IGNORECASE)
_UNITS_S = {
    "ns|nanos(econds?)?": Decimal("1e-9"),
    "[uµμ]s|micros(econds?)?": Decimal("1e-6"),
    "ms|msec|millis(econds?)?": Decimal("1e-3"),
    "s|secs?|seconds?": Decimal(1),
    "mins?|minutes?": Decimal(60),
    "h|hrs?|hours?": Decimal(HOUR_S),
    "d|days?": Decimal(DAY_S),
}
_FIRST_UNIX_S = 10**8
_TICKS = (62 * 10**16, 66 * 10**16)  # .NET's 100 ns since the year 1, for 1966 to 2092
_TICKS_EPOCH_S = 62_135_596_800


@dataclass(frozen=True, slots=True, eq=False)
class Times:
    first_s: Decimal  # Unix time for a date, in UTC unless it has a zone
    since_s: Floats  # from the first row
    unit: str | None  # of numbers, and empty if nothing states it; None for dates and clock times


def time_column(table: Table, named: int | None, taken: Collection[int], advice: str, *, sure: bool) -> Table:
    """A table whose one column has the whole time. Unless `sure`, the `named` column may turn out to count rows."""
    day, clock = (_headed(table, words) for words in ("date|datum", "time|uhrzeit|zeit|hour"))
    year, month, number, hour, minute = map(table.find, ("year", "month", "day", "hour", "minute"))
    if clock is not None and (digits := re.search("(?i)hhmm(ss)?", table.header[clock] + table.units[clock])):
        table = _with_colons(table, clock, len(digits[0]))
    if clock is not None and re.match(r"\d\d?:", table.cells[0, clock]):
        clocks, layout = [clock], "{}"
    elif hour is None:
        clocks, layout = [], ""
    else:
        clocks, layout = ([hour], "{}:00") if minute is None else ([hour, minute], "{}:{:0>2}")
    if clocks and day is not None and named in (None, day, clock) and ":" not in table.cells[0, day]:
        return table.joined([day, *clocks], "{} " + layout)
    if clocks and month is not None and number is not None and named in (None, year, month, number, *clocks, minute):
        days = [k for k in (year, month, number) if k is not None]
        return table.joined([*days, *clocks], "/".join(["{}"] * len(days)) + " " + layout, "mm/dd")
    column = named if sure else _unless_open(table, named or 0, taken)
    if column is None or column in taken:
        raise InputError(f"{table.path}: there is no time column, or it is unclear which; {advice}")
    return table.only(column)


def read_times(source: Table, *, relative: bool) -> Times:
    """Of the first column. With `relative`, only differences count, so a date may lack its year or its order."""
    ends = {found[1] for found in map(_ZONE_OR_END.search, source.cells[:3, 0]) if found}
    if len(ends) == len(source.cells[:3]) > 1:  # no zone changes with every row
        raise source.refusal(0, 0, "is a range of times; keep only its start, in every row")
    times = _from_dates(source, relative) if _holds_times(source, 0) else _from_numbers(source)
    source.refuse(np.isnan(times.since_s), 0, "the time is missing")
    source.refuse(np.abs(times.since_s) > 1e15, 0, "the time is too large")
    return times


def _headed(table: Table, words: str) -> int | None:
    return next((k for k, text in enumerate(table.header) if re.match(rf"(?i)(start )?({words})\b", text)), None)


def _with_colons(table: Table, column: int, digits: int) -> Table:
    """With four digits, 930 becomes 09:30."""
    cells = table.cells.copy()
    for row, cell in enumerate(cells[:, column]):
        if (whole := re.sub(r"[.,]00?$|[.,\s](?=\d{3}$)", "", cell)).isdecimal():  # 1200.0 and 1,200 too
            cells[row, column] = ":".join(re.findall("..?", whole.zfill(digits)))
    return replace(table, cells=cells)


def _unless_open(table: Table, column: int, taken: Collection[int]) -> int | None:
    """`column` if it can be the time, or else the only column of dates."""
    first = table.cells[0, column]
    free = [k for k in range(len(table.header)) if k not in taken]
    dated = [k for k in free if _holds_times(table, k) and len(set(table.cells[:2, k])) > 1]
    headed = [k for k in free if _SPEAKS_OF_TIME.search(table.header[k])]
    if column in free and (is_time(first) or (is_number(first) and _unit(table, column))):
        return column
    if len(dated) == 1 and (column not in headed or _counts_rows(table, column)):
        return dated[0]
    if column in headed:
        return column
    return None if dated or headed or not is_number(first) or _counts_rows(table, column) else column


def _counts_rows(table: Table, column: int) -> bool:
    """Whether it looks like the number of each row, or of the meter."""
    values = table.numbers(column) if is_number(table.cells[0, column]) else np.empty(0)
    step = np.median(np.abs(np.diff(values))) if len(values) > 1 else None
    return bool(step == 0 or (step == 1 and values[0] < _FIRST_UNIX_S))


def _holds_times(table: Table, column: int) -> bool:
    cells = table.cells[:, column]
    return all(map(is_time, cells)) if is_number(cells[0]) else is_time(cells[0])  # 202403211405 is both


def _unit(table: Table, column: int) -> tuple[str, Decimal] | None:
    heading = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", f"{table.header[column]} {table.units[column]}").lower()
    words = re.findall(r"[^\W\d_]+", re.sub(r"of.day", "", heading))
    # A single letter is a unit only at the end or in brackets. "Hour of day" is in hours.
    words = re.findall(r"[\[(](\w+)[\])]", heading) + [word for word in words if len(word) > 1] + words[-1:]
    return next(((word, size) for word in words for unit, size in _UNITS_S.items() if re.fullmatch(unit, word)), None)


def _from_numbers(source: Table) -> Times:
    if not is_number(source.cells[0, 0]):
        raise _not_a_time(source, 0)
    exact = map(Decimal, source.spelled(0))  # a float cannot hold the nanoseconds of a Unix time
    first, epoch_s = next(exact), 0
    if stated := _unit(source, 0):
        unit, size_s = stated
    elif _TICKS[0] < first < _TICKS[1]:
        unit, size_s, epoch_s = UNIX, Decimal("1e-7"), _TICKS_EPOCH_S
    else:  # the size of a Unix time gives away its ms, µs or ns
        unit = UNIX if first > _FIRST_UNIX_S else ""
        size_s = Decimal("1e-3") ** sum(abs(first) > limit for limit in (10**11, 10**14, 10**17))
    since_s = np.fromiter(((time - first) * size_s for time in exact), float)
    return Times(first * size_s - epoch_s, np.append(0.0, since_s), unit)


def _from_dates(source: Table, relative: bool) -> Times:
    days: list[str] = []
    starts: list[int] = []  # the row at which each of `days` begins
    clocks_s = np.empty(len(source.cells))
    for row, (day, clock_s) in enumerate(map(split_time, source.cells[:, 0])):
        if clock_s is None:
            raise _not_a_time(source, row)
        if not days or day != days[-1]:
            days.append(day)
            starts.append(row)
        clocks_s[row] = clock_s
    if days == [""]:  # a clock that falls back by most of a day has passed midnight
        days_s = DAY_S * np.cumsum(np.diff(clocks_s, prepend=clocks_s[0]) < -DAY_S / 2, dtype=float)
    else:
        days_s = np.repeat(_midnights(source, days, starts, relative), np.diff(starts, append=len(clocks_s)))
    first_s = Decimal(days_s[0]) + Decimal(f"{clocks_s[0]:.6f}")
    return Times(first_s, (days_s - days_s[0] + clocks_s - clocks_s[0]).round(6), None)


def _midnights(source: Table, days: list[str], starts: list[int], relative: bool) -> Floats:
    if lacks_year(days[0]) and not relative:
        raise source.refusal(0, 0, "has no year; write YYYY-MM-DD")
    orders = {day_first: np.array(midnights_s(days, day_first), float) for day_first in (True, False)}
    whole = {day_first: order for day_first, order in orders.items() if not np.isnan(order).any()}
    if not whole:
        wrong = max(np.isnan(order).argmax() for order in orders.values())
        raise source.refusal(starts[wrong], 0, "is not a date, or not in the order of those above")
    heading = f"{source.header[0]} {source.units[0]}".strip().lower()
    if lacks_year(days[0]) and heading == "date/time":  # EnergyPlus
        heading = "mm/dd"
    if (stated := re.search(r"\b(?:(dd?)[-/.]mm?|mm?[-/.]dd?)\b", heading)) and bool(stated[1]) in whole:
        return whole[bool(stated[1])]
    readings = list(whole.values())
    apart_s = readings[0] - readings[-1]
    if (differ := apart_s != (apart_s[0] if relative else 0)).any():
        advice = "may have its day or its month first; write YYYY-MM-DD, or head it (dd/mm) or (mm/dd)"
        raise source.refusal(starts[differ.argmax()], 0, advice)
    if (leaps := np.abs(np.diff(readings[0])) >= 365 * DAY_S).any() and not re.search(r"\d{4}", days[0]):
        raise source.refusal(starts[leaps.argmax() + 1], 0, "may have its year first; write YYYY-MM-DD")
    return readings[0]


def _not_a_time(source: Table, row: int) -> InputError:
    if not source.cells[row, 0]:
        return InputError(f"{source.where(row, 0)}: the time is missing")
    return source.refusal(row, 0, "is not a time like 2024-03-21 14:05:00.25, or not like those above")
