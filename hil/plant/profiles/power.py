"""A profile's column as power, whether it holds power, the energy of each interval, or a meter's counter."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from akooc._files.errors import InputError
from akooc._files.table import Table
from akooc._files.text import printable
from edge.site.fleet import Floats
from hil.plant.elements import Profile
from hil.plant.profiles.times import HOUR_S, Times

_UNIT = re.compile(
    r"(k|m|g|kilo|mega|)[- ]?(w|watts?|j|joules?)(?:[-·. ]?(h|hr|hours?))?(?:[_ ]?(?:ac|dc|el|(?<=[km]w)e))?"
    r"(?: ?/ ?(h|\d+ ?min))?",
    re.IGNORECASE,
)
_PREFIXES = {"": 1e-3, "k": 1.0, "kilo": 1.0, "m": 1e3, "mega": 1e3, "g": 1e6}
_NOT_POWER = re.compile(r"[km]?(?:var?h?|v|ah?|wp|btu(?:/hr?)?)|%|p\.?u\.?|°?[cf]|hz|[km]?wh?/.+", re.IGNORECASE)
_COUNTER = re.compile(r"counter|meter.?reading|register|cumul|lifetime|total.?yield|e.total|z[äa]e?hlerstand", re.I)
_JITTER = 0.02  # of an interval

Rows = NDArray[np.intp]


@dataclass(frozen=True, slots=True, eq=False)
class Power:
    time_s: Floats
    p_kw: Floats
    rows: Rows  # of the table, for each value
    energy_kwh: float
    words: str


@dataclass(frozen=True, slots=True)
class _Unit:
    name: str
    factor: float  # to kW or kWh
    is_energy: bool


def read_power(table: Table, column: int, times: Times, profile: Profile) -> Power:
    place = f"{table.path}: '{printable(table.header[column])}'"
    values = np.array(table.numbers(column))
    rows = np.flatnonzero(~np.isnan(values))  # a gap in the log is bridged
    if not len(rows):
        raise InputError(f"{table.path}: the column '{profile.column}' has no values")
    time_s, values = times.seconds[rows], values[rows]
    if profile.scale is None:
        unit = _unit(table, column, profile.kind, place)
    else:
        unit = _Unit(f"units of {profile.scale:g} kW", profile.scale, profile.kind in ("energy", "counter"))
    if profile.scale is None and -values.min() / 10 > max(values.max(), 0):
        kind = ', and profile.kind = "energy" or "counter"' * unit.is_energy
        raise InputError(
            f"{place} is negative. If it counts export so, set profile.scale = {-unit.factor:g}{kind}; "
            f"if it is really drawn, set the scale to {unit.factor:g}"
        )
    with np.errstate(all="ignore"):  # what overflows is refused as out of range
        values = values * unit.factor
        if not unit.is_energy:
            energy_kwh = float(np.diff(time_s) @ (values[1:] + values[:-1])) / 2 / HOUR_S
            return Power(time_s, values, rows, energy_kwh, f"power in {unit.name}")
        if times.assumed or len(rows) < 2:
            raise InputError(
                f"{place} is energy, so its intervals must be known; give two rows or more, and end the time's "
                "heading with (s), (min) or (h)"
            )
        name = unit.name + "h" * (profile.scale is not None)
        if (profile.kind or _energy_or_counter(table, column, values, place)) == "counter":
            return _from_counter(table, column, time_s, values, rows, name)
        return _from_energy(table, column, time_s, values, rows, name)


def _unit(table: Table, column: int, kind: str | None, place: str) -> _Unit:
    for text in _spellings(table, column):
        if found := _UNIT.fullmatch(text):
            prefix, base, hours, per = found.groups("")
            joules = base[0] in "jJ"
            factor = 1e-6 if prefix + base == "mW" else _PREFIXES[prefix.lower()] / (HOUR_S if joules else 1)
            is_energy = bool(joules or hours) and per.lower() != "h"
            if kind and is_energy == (kind == "power"):
                raise InputError(f'{place} is in {text}, which does not fit kind = "{kind}"; set profile.scale too')
            return _Unit(text.replace("kw", "kW"), factor, is_energy)
        if _NOT_POWER.fullmatch(text):
            raise InputError(
                f"{place} is in {printable(text)}, which is neither active power nor energy; choose another column, "
                "or set profile.scale to the kW that one of its units stands for"
            )
    if kind in ("energy", "counter"):
        return _Unit("kWh (assumed)", 1.0, True)
    if not kind and (re.search("energ|yield", table.header[column], re.I) or _COUNTER.search(table.header[column])):
        raise InputError(f"{place} may be energy, and has no unit; end the heading with (kWh), (Wh) or (kW)")
    return _Unit("kW (assumed)", 1.0, False)


def _spellings(table: Table, column: int) -> Iterator[str]:
    """All that may be the column's unit, the surest first."""
    heading, brackets = table.header[column][:300], re.compile(r"[\[({]\s*(?:in )?([^\[\](){}]*?)\s*[\])}]")
    yield table.units[column].strip("[]() ")
    yield from re.findall(r"[\])}] +([kMG]Wh?)$", heading)  # as in "Wing (W) kW"
    yield from (text for text in brackets.findall(heading)[::-1] if not re.fullmatch("[A-CF]", text))  # not a phase
    words = re.findall(r"[^\W_]+(?:/(?:m\^?[2²]|h|kWp)\b)?", re.sub(r"(?<=[a-z]{2})(?=[kKM]Wh?$|Wh?$)", " ", heading))
    yield from (word for word in words[-1:] if len(word) > 1 or word in "Ww")
    # Further in, one letter is no unit, and nor is the size in "1 MW roof".
    inner = zip(["", *words], words, strict=False)
    yield from (word for before, word in inner if len(word) > 1 and not before.isdecimal() and _UNIT.fullmatch(word))
    yield from brackets.findall(table.notes[column][:300])[::-1]
    yield from (text for text in brackets.findall(heading) if text in "AC")
    if (beside := table.find("unit", "units", "uom", "einheit")) is not None:
        if len(units := set(table.texts(beside)) - {""}) > 1:
            raise InputError(f"{table.path}: the rows have several units; keep those of one quantity")
        yield from units
    yield from re.findall(r"(?i)\b(?:units?|einheit|(?:values|power|energy) (?:are )?in)\W+([\w/]+)", table.title)
    if heading == "P" and "H_sun" in table.header:  # PVGIS, without its legend
        yield "W"


def _energy_or_counter(table: Table, column: int, kwh: Floats, place: str) -> str:
    steps = np.diff(kwh)
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    named = _COUNTER.search(f"{table.header[column]} {table.notes[column]}")
    if named and not falls:
        return "counter"
    if not named and rises <= 3 * falls:  # a counter that restarts every day still rises far more often
        return "energy"
    raise InputError(
        f'{place} may be a meter\'s counter or the energy of each interval; set profile.kind = "counter" or "energy"'
    )


def _from_counter(table: Table, column: int, time_s: Floats, kwh: Floats, rows: Rows, unit: str) -> Power:
    """The mean power between two readings stands midway between them."""
    steps = np.diff(kwh)
    restarts = kwh[1:] < kwh[:-1] / 2
    # A logger that writes 0 for a lost reading would otherwise give the whole count as one interval's energy.
    returns = np.append(restarts[:-1] & (kwh[2:] >= kwh[:-2]), False)
    lost = np.flatnonzero(restarts)
    for start, end in zip(lost, [*lost[1:], len(steps)], strict=False):
        returns[start] |= steps[start + 1 : end].max(initial=0) >= kwh[start] > 10 * steps[:start].max(initial=0)
    if (wrong := ((steps < 0) & ~restarts) | returns | restarts.all()).any():
        raise InputError(
            f"{table.where(int(rows[wrong.argmax() + 1]), column)}: the counter falls, and has not restarted; "
            "empty the cells of wrong readings"
        )
    kept = np.flatnonzero(~restarts)
    middle_s, p_kw = (time_s[1:] + time_s[:-1])[kept] / 2, (HOUR_S * steps / np.diff(time_s))[kept]
    ends = np.r_[0, np.arange(len(kept)), len(kept) - 1]
    words = f"a counter in {unit}" + f", with {len(lost)} restarts bridged" * bool(len(lost))
    energy_kwh = float(steps[kept].sum())
    return Power(np.r_[time_s[0], middle_s, time_s[-1]], p_kw[ends], rows[kept + 1][ends], energy_kwh, words)


def _from_energy(table: Table, column: int, time_s: Floats, kwh: Floats, rows: Rows, unit: str) -> Power:
    """Files do not say whether a stamp starts or ends its interval, so the mean power stands at the stamp."""
    steps = np.diff(time_s)
    interval_s = float(np.sort(steps)[(len(steps) - 1) // 2])
    counts = steps / interval_s
    gaps = (counts > 1.5) & (np.diff(rows) == 1)  # one is missing rows, but two in a row may be a longer interval
    wrong = (np.abs(counts - np.maximum(counts.round(), 1)) > _JITTER) | (gaps & np.append(gaps[1:], False))
    if wrong.any():
        raise InputError(
            f"{table.where(int(rows[wrong.argmax() + 1]), column)}: the intervals change from {interval_s:g} s to "
            f"{steps[wrong.argmax()]:g} s, so this energy's power is unclear; give even intervals, or a power column"
        )
    every = f"{interval_s / 60:g} min" if interval_s >= 60 else f"{interval_s:g} s"
    return Power(time_s, kwh * HOUR_S / interval_s, rows, float(kwh.sum()), f"energy in {unit} for each {every}")
