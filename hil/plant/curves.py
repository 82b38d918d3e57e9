"""The curve that each load or PV follows, and how it was read."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from akooc._files.errors import InputError
from akooc._files.table import Floats, Table, read_table
from akooc._files.text import printable
from hil.plant.elements import MAX_KVA, Load, Pv
from hil.profiles.power import read_power
from hil.profiles.settings import Profile
from hil.profiles.times import read_log


@dataclass(frozen=True, slots=True)
class Reading:
    """How a column was understood. The figures are of the whole file, before an inverter clips them."""

    words: str
    span_s: float
    peak_kw: float
    energy_kwh: float


@dataclass(frozen=True, slots=True, eq=False)
class Curve:
    """Straight between its rows, and level after the last."""

    time_s: Floats  # on the run's clock
    p_kw: Floats
    reading: Reading | None = None

    def __eq__(self, other: object) -> bool:
        """By value, so that a plant that is read again equals the one whose steady state is known."""
        return isinstance(other, Curve) and np.array_equal((self.time_s, self.p_kw), (other.time_s, other.p_kw))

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
    log = read_log(table, table.column(profile.column), profile.time_column, profile.time_unit)
    power = read_power(log, profile, element.name)
    p_kw, span_s = power.p_kw, float(power.time_s[-1])
    low, high = (0.0, MAX_KVA) if isinstance(element, Load) else (-element.rating_kva, 1.5 * element.rating_kva)
    if (wrong := ~((low <= p_kw) & (p_kw <= high))).any():
        first = wrong.argmax()
        raise InputError(
            f"{log.where(log.time_s.searchsorted(power.time_s[first]))}: it is outside {low:g} to {high:g} kW, "
            f"being {p_kw[first]:g} kW if read as {power.words}; empty the cell if it is no reading, "
            "or else check profile.scale"
        )
    if profile.start_s > span_s:
        raise InputError(f"start_s: {table.path} covers only {span_s:g} s")
    source = printable(f"'{profile.column}' in {profile.file}", 200)
    words = [f"{source}: {power.words}", log.words]
    reading_kw = float(p_kw.max())
    if isinstance(element, Pv):  # an inverter clips what its panels offer
        p_kw = np.minimum(p_kw, math.sqrt(max(element.rating_kva**2 - element.q_kvar**2, 0)))
        words += [f"clipped at {p_kw.max():g} kW"] * bool(p_kw.max() < reading_kw)
    return Curve(power.time_s - profile.start_s, p_kw, Reading("; ".join(words), span_s, reading_kw, power.energy_kwh))
