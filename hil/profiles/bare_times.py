"""Times that are numbers without a unit. They are seconds, unless they fit a meter's log in another unit as well."""

import re
from collections.abc import Iterator

import numpy as np

from akooc._files.dates import DAY_S, HOUR_S, split_time
from akooc._files.errors import InputError
from akooc._files.table import Floats, Table
from akooc._files.times import Times

BESIDE_A_DATE = (
    "head the time of day 'Hour' if it counts hours, or 'Time (hhmm)' or 'Time (hhmmss)' if it lacks its colons; "
    "in place of numbered periods, give times such as 14:30 under 'Time'"
)

_SPREADSHEET_DAYS = (32_874, 73_051)  # the years 1990 to 2100
_ROWS_OF_A_YEAR = {days * 24 * per_hour for days in (365, 366) for per_hour in (1, 2, 4)}
_INTERVALS_S = 60 * np.array([1, 5, 10, 15, 30, 60])
_WHOLE_DAYS_S = DAY_S * np.array([1, 2, 3, 4, 7])  # the 48 or 96 periods of a day are among them, taken as hours


def check_bare_seconds(table: Table, source: Table, times: Times) -> None:
    count, numbers = len(times.since_s), float(times.first_s) + times.since_s
    if _SPREADSHEET_DAYS[0] < times.first_s < _SPREADSHEET_DAYS[1] and 0 < np.ptp(times.since_s) < (count - 1) / 2:
        raise source.refusal(0, 0, "may be a spreadsheet's count of days, or seconds; set profile.time_unit to d or s")
    if count in _ROWS_OF_A_YEAR and times.since_s[-1] < 2 * count:
        raise InputError(
            f"{source.where(0, 0)}: {count} rows look like a year, but the times have no unit; "
            "set profile.time_unit to h if they are hours, or to s"
        )
    dated = _has_dates(table)
    fitting = (unit for unit, clock_s in _readings(numbers) if count > 2 and _fits(unit, clock_s, numbers, dated))
    unit = next(fitting, None)
    if dated and (unit or numbers[0] or (np.diff(numbers) < 0).any()):  # only seconds that run on from 0 need no date
        advice = f"set profile.time_unit, or {BESIDE_A_DATE}. Head seconds 'Time (s)'"
        raise source.refusal(0, 0, f"has no unit, and stands beside a date; {advice}")
    if unit:
        raise InputError(
            f"{source.where(0, 0)}: the times have no unit, and fit ({unit}) as well as seconds; "
            f"set profile.time_unit to {unit} or s, or head them 'Time ({unit})' or 'Time (s)'"
        )


def _has_dates(table: Table) -> bool:
    firsts = (
        cell
        for heading, cell in zip(table.header, table.cells[0], strict=True)
        if re.search("(?i)dat[eu]|day", heading)
    )
    return any(day and clock_s == 0 for day, clock_s in map(split_time, firsts))


def _readings(numbers: Floats) -> Iterator[tuple[str, Floats]]:
    """Each other unit, and the seconds after midnight that the numbers would be in it."""
    if 100 <= numbers.max() <= 2400 and (numbers % 100 < 60).all():
        yield "hhmm", numbers // 100 * HOUR_S + numbers % 100 * 60
    if 10_000 <= numbers.max() <= 240_000 and (numbers % 100 < 60).all() and (numbers % 10_000 < 6000).all():
        yield "hhmmss", numbers // 10_000 * HOUR_S + numbers // 100 % 100 * 60 + numbers % 100
    for unit, size_s in (("d", DAY_S), ("h", HOUR_S), ("min", 60)):
        yield unit, numbers * size_s


def _fits(unit: str, clock_s: Floats, numbers: Floats, dated: bool) -> bool:
    """Whether the rows come at a meter's interval, and either fill whole days or lie within one."""
    steps_s = np.diff(clock_s)
    usual_s = np.array([[np.median(steps_s)], [steps_s.mean()]])  # one ignores gaps, and the other rounding
    intervals_s = _INTERVALS_S[np.isclose(usual_s, _INTERVALS_S, rtol=0.005).any(axis=0)]
    if not len(intervals_s):
        return False
    if unit == "d" or (unit.startswith("hhmm") and not np.ptp(steps_s) and np.ptp(np.diff(numbers))):
        return True  # nobody logs seconds in such steps
    spans_s = np.ptp(clock_s) + np.array([[0], [intervals_s[0]]])  # with and without the closing row
    if np.isclose(spans_s, _WHOLE_DAYS_S, rtol=0, atol=30).any():
        return True
    # Seconds count from about 0, so it takes a date or a late start to make a part of a day likely.
    return bool(intervals_s[0] > 60 and clock_s.max() <= DAY_S and (dated or clock_s[0] >= 3 * HOUR_S))
