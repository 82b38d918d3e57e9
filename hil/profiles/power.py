"""A profile's column as power, whether it holds power, the energy of each interval, or a meter's counter."""

from dataclasses import dataclass

import numpy as np

from akooc._files.dates import HOUR_S
from akooc._files.errors import InputError
from akooc._files.table import Floats
from akooc._files.text import printable
from hil.profiles.settings import Profile
from hil.profiles.times import Log
from hil.profiles.units import COUNTER, Unit, read_unit

_JITTER = 0.02  # of an interval


@dataclass(frozen=True, slots=True, eq=False)
class Power:
    time_s: Floats
    p_kw: Floats
    energy_kwh: float
    words: str


def read_power(log: Log, profile: Profile, owner: str) -> Power:
    heading = log.table.header[log.column]
    place = f"{log.table.path}: '{printable(heading)}'"
    if profile.scale is None:
        unit = read_unit(log.table, log.column, profile.kind, owner)
        _check_sign(log, unit, place)
    else:
        is_energy = profile.kind in ("energy", "counter")
        unit = Unit(f"units of {profile.scale:g} {'kWh' if is_energy else 'kW'}", profile.scale, is_energy)
    with np.errstate(all="ignore"):  # what overflows is refused as out of range
        values = log.values * unit.factor
        if not unit.is_energy:
            return Power(log.time_s, values, float(np.trapezoid(values, log.time_s)) / HOUR_S, f"power in {unit.name}")
        if log.assumed or len(values) < 2:
            raise InputError(
                f"{place} is energy, so its intervals must be known; give two rows or more, and end the time's "
                "heading with (s), (min) or (h)"
            )
        kind = profile.kind or _energy_or_counter(f"{heading} {log.table.notes[log.column]}", values, place)
        return (_from_counter if kind == "counter" else _from_energy)(log, values, unit.name)


def _check_sign(log: Log, unit: Unit, place: str) -> None:
    highest = max(log.values.max(), 0)
    far_below = np.flatnonzero(-log.values / 10 > highest)
    if not len(far_below):
        return
    first = far_below[0]
    if highest and not np.ptp(log.values[far_below]):
        raise InputError(
            f"{log.where(first)}: {log.values[first]:g} is far below the other values; "
            f"if it marks a missing reading, empty each cell that has it; "
            f"if it is real, set profile.scale = {unit.factor:g}{unit.and_kind}"
        )
    raise InputError(
        f"{place} is negative, as on line {log.table.lines[log.rows[first]]}. If it counts export so, set "
        f"profile.scale = {-unit.factor:g}{unit.and_kind}; if it is really drawn, set the scale to {unit.factor:g}"
    )


def _energy_or_counter(name: str, kwh: Floats, place: str) -> str:
    steps = np.diff(kwh)
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    named = COUNTER.search(name)
    if named and not falls:
        return "counter"
    if not named and rises <= 3 * falls:  # a counter that restarts every day still rises far more often
        return "energy"
    raise InputError(
        f'{place} may be a meter\'s counter or the energy of each interval; set profile.kind = "counter" or "energy"'
    )


def _from_counter(log: Log, kwh: Floats, unit: str) -> Power:
    """The mean power between two readings stands midway between them."""
    time_s, steps = log.time_s, np.diff(kwh)
    restarts = kwh[1:] < kwh[:-1] / 2
    # A logger that writes 0 for a lost reading would otherwise give the whole count as one interval's energy.
    returns = np.append(restarts[:-1] & (kwh[2:] >= kwh[:-2]), False)
    lost = np.flatnonzero(restarts)
    for start, end in zip(lost, [*lost[1:], len(steps)], strict=False):
        returns[start] |= steps[start + 1 : end].max(initial=0) >= kwh[start] > 10 * steps[:start].max(initial=0)
    if (wrong := ((steps < 0) & ~restarts) | returns | restarts.all()).any():
        raise InputError(
            f"{log.where(wrong.argmax() + 1)}: the counter falls, and has not restarted; "
            "empty the cells of wrong readings"
        )
    kept = np.flatnonzero(~restarts)
    middle_s, p_kw = (time_s[1:] + time_s[:-1])[kept] / 2, (HOUR_S * steps / np.diff(time_s))[kept]
    words = f"a counter in {unit}" + f", with {len(lost)} restarts bridged" * bool(len(lost))
    return Power(np.r_[time_s[0], middle_s, time_s[-1]], np.pad(p_kw, 1, "edge"), float(steps[kept].sum()), words)


def _from_energy(log: Log, kwh: Floats, unit: str) -> Power:
    """Files do not say whether a stamp starts or ends its interval, so the mean power stands at the stamp."""
    steps = np.diff(log.time_s)
    interval_s = float(np.quantile(steps, 0.5, method="lower"))
    counts = steps / interval_s
    gaps = (counts > 1.5) & (np.diff(log.rows) == 1)  # one is missing rows; two in a row may be a longer interval
    wrong = (np.abs(counts - np.maximum(counts.round(), 1)) > _JITTER) | (gaps & np.append(gaps[1:], False))
    if wrong.any():
        raise InputError(
            f"{log.where(wrong.argmax() + 1)}: the intervals change from {interval_s:g} s to "
            f"{steps[wrong.argmax()]:g} s, so this energy's power is unclear; give even intervals, or a power column"
        )
    every = f"{interval_s / 60:g} min" if interval_s >= 60 else f"{interval_s:g} s"
    return Power(log.time_s, kwh * HOUR_S / interval_s, float(kwh.sum()), f"energy in {unit} for each {every}")
