"""A profile's times: oldest first, and running evenly through a change of the clocks."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime

import numpy as np
from numpy.typing import NDArray

from akooc._files.dates import DAY_S, HOUR_S, has_zone
from akooc._files.errors import InputError
from akooc._files.table import Floats, Table
from akooc._files.text import printable
from akooc._files.times import UNIX, Times, read_times, time_column
from hil.profiles.bare_times import BESIDE_A_DATE, check_bare_seconds

_HEADINGS = ("time", "time_s", "timestamp", "datetime")
# The weeks, as a month and its first day, on whose Sunday clocks change in Europe, North America and Australasia.
_FORWARD = ((3, 8), (3, 25), (9, 24), (10, 1))
_BACK = ((10, 25), (11, 1), (4, 1))


@dataclass(frozen=True, slots=True, eq=False)
class Log:
    """The rows that have a value."""

    table: Table  # oldest first
    column: int
    rows: NDArray[np.intp]
    time_s: Floats  # from the table's first row
    values: Floats
    words: str  # how the times were read
    assumed: bool  # they are bare numbers, taken as seconds

    def where(self, index: int | np.intp) -> str:
        return self.table.where(int(self.rows[index]), self.column)


def read_log(table: Table, column: int, time_name: str | None, time_unit: str | None) -> Log:
    named = table.find(*_HEADINGS) if time_name is None else table.column(time_name)
    if time_unit:
        table = replace(table, units=[time_unit if k == (named or 0) else each for k, each in enumerate(table.units)])
    advice = f"set profile.time_column to one of {printable(str(table.header), 200)}"
    source = time_column(table, named, [column], advice, sure=time_name is not None)
    times = read_times(source, relative=True)
    words = [f"time from '{printable(source.header[0])}'"]
    if np.count_nonzero(np.diff(times.since_s) < 0) > len(times.since_s) / 2:
        table, source = table.upside_down(), source.upside_down()
        times = read_times(source, relative=True)
        words.append("newest first")
    _check_time_of_day(source, times)
    if times.unit is None:
        words += ["by the clock", *_undo_changes_of_the_clocks(source, times)[:4]]
    elif times.unit:
        words.append(f"as {UNIX}" if times.unit == UNIX else f"in {times.unit}")
    else:
        check_bare_seconds(table, source, times)
        words.append("taken as seconds")
    values = table.numbers(column)
    rows = np.flatnonzero(~np.isnan(values))  # a gap in the log is bridged
    if not len(rows):
        raise InputError(f"{table.path}: the column '{printable(table.header[column])}' has no values")
    if (wrong := np.diff(times.since_s[rows], prepend=-1e-12) <= 0).any():
        raise InputError(
            f"{source.where(int(rows[wrong.argmax()]), 0)}: the time is not after that of the row before. Sort the "
            "rows; remove repeats and design days; where the clocks change, give UTC or an offset. If this column is "
            "not the time, set profile.time_column"
        )
    return Log(table, column, rows, times.since_s[rows], values[rows], ", ".join(words), times.unit == "")


def _check_time_of_day(source: Table, times: Times) -> None:
    steps_s = np.diff(times.since_s)
    usual_s = np.median(steps_s) if len(steps_s) else None
    if usual_s == 0 and times.unit is None and not (times.since_s % DAY_S).any() and not times.first_s % DAY_S:
        raise source.refusal(int(np.abs(steps_s).argmin()) + 1, 0, f"is repeated with no time of day; {BESIDE_A_DATE}")
    if re.search(r"(?i)\bhour( ending)?$", source.header[0]) and usual_s in (15 * HOUR_S, 30 * HOUR_S, 100 * HOUR_S):
        raise source.refusal(1, 0, "may be hours, or hours and minutes; head them 'Time (h)' or 'Time (hhmm)'")


def _undo_changes_of_the_clocks(source: Table, times: Times) -> list[str]:
    """Shifts `times.since_s` in place, and says where."""
    steps_s, local_s = np.diff(times.since_s), float(times.first_s) + times.since_s
    usual_s = np.quantile(steps_s, 0.5, method="lower") if len(steps_s) else 0
    if has_zone(source.cells[0, 0]) or re.search("(?i)utc|gmt", source.header[0]) or not 0 < usual_s <= HOUR_S:
        return []
    changes = []
    for row in np.flatnonzero(np.abs(np.abs(steps_s - usual_s) - HOUR_S) <= usual_s / 10).tolist():
        forward = steps_s[row] > usual_s
        if _clocks_change(local_s[row], _FORWARD if forward else _BACK):
            times.since_s[row + 1 :] += -HOUR_S if forward else HOUR_S
            changes.append(f"which goes {'forward' if forward else 'back'} at line {source.lines[row + 1]}")
    return changes


def _clocks_change(local_s: float, weeks: tuple[tuple[int, int], ...]) -> bool:
    if not 0 < local_s < 1 << 33:
        return False
    at = datetime.fromtimestamp(local_s, UTC)
    return at.isoweekday() == 7 and at.hour <= 4 and any(at.month == m and 0 <= at.day - d < 7 for m, d in weeks)
