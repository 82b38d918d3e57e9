"""Load and PV power over time, from CSV files."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from akooc._files.errors import InputError
from akooc._files.hints import nearest
from akooc._files.table import Table, read_table
from akooc._files.text import printable
from edge.site.fleet import Floats
from hil.plant.elements import MAX_KVA, Load, Profile, Pv

_TIME_HEADINGS = ("time", "time_s", "timestamp", "datetime")
_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": 86_400}
_SECONDS |= {"seconds": 1, "minute": 60, "minutes": 60, "hour": 3600, "hours": 3600, "days": 86_400}
_SPREADSHEET_DAYS = (32_874, 73_051)  # the years 1990 to 2100
_KILOWATTS = {"w": 1e-3, "mw": 1e3}


@dataclass(frozen=True, slots=True, eq=False)
class Curve:
    """Straight between its rows, and level after the last."""

    time_s: Floats  # on the run's clock
    p_kw: Floats

    def at(self, time_s: float, step_s: float) -> tuple[float, float]:
        """The power, and the slope that leads to its value at the first step after the next row."""
        next_s = min(self.next_row(time_s), time_s + 1e6)
        ahead_s = max(math.ceil((next_s - time_s) / step_s - 1e-3), 1) * step_s
        now, then = np.interp([time_s, time_s + ahead_s], self.time_s, self.p_kw).tolist()
        return now, (then - now) / ahead_s

    def next_row(self, time_s: float) -> float:
        row = int(self.time_s.searchsorted(time_s, side="right"))
        return float(self.time_s[row]) if row < len(self.time_s) else math.inf


def profile_path(file: str, plant_path: Path) -> Path:
    return plant_path.parent / Path(file).expanduser()


def read_curves(elements: Iterable[Load | Pv], plant_path: Path) -> dict[str, Curve]:
    """The curve of each element that has a profile. Each file is read once, and all problems are reported at once."""
    tables: dict[Path, Table] = {}
    curves, problems = {}, []
    for element in elements:
        if not element.profile:
            continue
        path = profile_path(element.profile.file, plant_path)
        try:
            if path not in tables:
                tables[path] = read_table(path)
            curves[element.name] = _curve(tables[path], element, element.profile)
        except InputError as error:
            problems.append(f"{plant_path}: {type(element).__name__.lower()}[{element.name}].profile: {error}")
    if problems:
        raise InputError("\n".join(problems))
    return curves


def _curve(table: Table, element: Load | Pv, profile: Profile) -> Curve:
    time_column = _column(table, profile.time_column) if profile.time_column else table.find(*_TIME_HEADINGS) or 0
    power_column = _column(table, profile.column)
    if time_column == power_column:
        raise InputError(
            f"{table.path}: '{profile.column}' cannot be both the power and the time; name the time_column"
        )
    time_s = _seconds(table, time_column)
    p_kw = np.array(table.numbers(power_column))
    p_kw *= (_unit(table, power_column, _KILOWATTS) or 1) if profile.scale is None else profile.scale
    rows = np.flatnonzero(~np.isnan(p_kw))  # a gap in the log is bridged
    if not len(rows):
        raise InputError(f"{table.path}: the column '{profile.column}' has no values")
    time_s, p_kw = time_s[rows], p_kw[rows]
    low, high = (0.0, MAX_KVA) if isinstance(element, Load) else (-element.rating_kva, 1.5 * element.rating_kva)
    for column, wrong, cause in (
        (time_column, ~np.isfinite(time_s), "the time is too large"),
        (time_column, np.diff(time_s, prepend=-math.inf) <= 0, "the time is not after that of the row before"),
        (power_column, (p_kw < low) | (p_kw > high), f"it is outside {low:g} to {high:g} kW; check profile.scale"),
    ):
        if wrong.any():
            raise InputError(f"{table.where(int(rows[wrong.argmax()]), column)}: {cause}")
    if profile.scale is None and -p_kw.min() > 10 * max(p_kw.max(), 0):
        raise InputError(
            f"{table.path}: '{profile.column}' is negative. If it counts export so, set profile.scale = -1 for kW; "
            "if it is really drawn, set it to 1"
        )
    if profile.start_s > time_s[-1] - time_s[0]:
        raise InputError(f"start_s: {table.path} covers only {time_s[-1] - time_s[0]:g} s")
    if isinstance(element, Pv):  # an inverter clips what its panels offer
        p_kw = np.minimum(p_kw, math.sqrt(max(element.rating_kva**2 - element.q_kvar**2, 0)))
    return Curve(time_s - time_s[0] - profile.start_s, p_kw)


def _seconds(table: Table, column: int) -> Floats:
    times = np.array(table.seconds(column))
    if not table.is_numeric(column):
        return times
    unit, (first_day, last_day) = _unit(table, column, _SECONDS), _SPREADSHEET_DAYS
    if not unit and first_day < times[0] < last_day and 0 < np.ptp(times) < (len(times) - 1) / 2:
        raise InputError(
            f"{table.where(0, column)}: this may be a spreadsheet's count of days, or seconds; "
            "end the heading with (d) or (s)"
        )
    return times * (unit or 1)


def _unit(table: Table, column: int, factors: dict[str, float]) -> float | None:
    """The factor for the unit that the column's heading ends with."""
    words = re.findall(r"[^\W_]+", f"{table.header[column]} {table.units[column]}".lower())
    return factors.get(words[-1]) if words else None


def _column(table: Table, name: str) -> int:
    column = table.find(name)
    if column is None:
        hint = nearest(name, table.header) or f"; it has {printable(', '.join(table.header), 200)}"
        raise InputError(f"{table.path}: no column is named '{name}'{hint}")
    return column
