"""Times that are numbers without a unit. They are seconds, unless a meter's log in another unit could look the same."""

import re

import numpy as np

from akooc._files.dates import split_time
from akooc._files.table import Floats, Table

BESIDE_A_DATE = (
    "head the time of day 'Hour' if it counts hours, or 'Time (hhmm)' or 'Time (hhmmss)' if it lacks its colons; "
    "in place of numbered periods, give times such as 14:30 under 'Time'"
)

_SPREADSHEET_DAYS = (32_874, 73_051)  # the years 1990 to 2100
_INTERVALS_MIN = np.array([1, 5, 10, 15, 30, 60])  # at which meters log
_IN_HHMM = np.array([1, 5, 10, 15, 30, 70, 100])  # from 0030 to 0100 is 70
_METERS_STEPS = np.r_[_INTERVALS_MIN, _INTERVALS_MIN / 60, _INTERVALS_MIN / 1440, _IN_HHMM, 100 * _IN_HHMM]


def check_bare_seconds(table: Table, source: Table, numbers: Floats) -> None:
    steps = np.diff(numbers)
    if _SPREADSHEET_DAYS[0] < numbers[0] < _SPREADSHEET_DAYS[1] and 0 < np.ptp(numbers) < len(steps) / 2:
        raise source.refusal(0, 0, "may be a spreadsheet's count of days, or seconds; set profile.time_unit to d or s")
    fits = _fits_a_meter(numbers)
    if _has_dates(table) and (fits or numbers[0] or (steps < 0).any()):  # only seconds that run on from 0 need no date
        advice = f"set profile.time_unit, or {BESIDE_A_DATE}. Head seconds 'Time (s)'"
        raise source.refusal(0, 0, f"has no unit, and stands beside a date; {advice}")
    if fits:
        headings = ", ".join(f"'Time ({unit})'" for unit in ("ms", "s", "min", "h", "d", "hhmm", "hhmmss"))
        advice = f"set profile.time_unit, or head the times one of {headings}"
        raise source.refusal(1, 0, f"has no unit, and the times fit other units as well as seconds; {advice}")


def _fits_a_meter(numbers: Floats) -> bool:
    steps = np.diff(numbers)
    if len(steps) < 2 or steps.min() < 0:
        return False
    usual = [[np.quantile(steps, 0.5, method="lower")], [steps.mean()]]  # one ignores gaps, and the other rounding
    ends_with_the_day = numbers[-1] in (23, 24)
    return bool(ends_with_the_day or np.isclose(usual, _METERS_STEPS, rtol=0.005).any())


def _has_dates(table: Table) -> bool:
    firsts = zip(table.header, table.cells[0], strict=True)
    times = (split_time(cell) for heading, cell in firsts if re.search("(?i)dat[eu]|day", heading))
    return any(day and clock_s == 0 for day, clock_s in times)
