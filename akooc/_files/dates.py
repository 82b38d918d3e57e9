"""Dates and clock times as loggers and spreadsheets spell them. A log repeats both, so each is parsed once."""

import contextlib
import re
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import lru_cache

HOUR_S = 3600
DAY_S = 86400

_ANY_ORDER = ("%Y %m %d", "%d %b %Y", "%d %b %y", "%b %d %Y", "%b %d %y", "%Y %b %d")
_DAY_FIRST = ("%d %m %Y", "%d %m %y", *_ANY_ORDER)
_MONTH_FIRST = ("%m %d %Y", "%m %d %y", *_ANY_ORDER)
_AROUND_THE_DATE = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)t$")
_CLOCK = re.compile(r"(\d{1,4})(:\d\d(?::[\d.,]+)?) *(?:([ap])\.?m\.?)? *(z|utc|gmt)?([-+][\d:]+)?", re.IGNORECASE)
_COMPACT = re.compile(r"(199\d|20\d\d)([01]\d)([0-3]\d)(?:[:Tt_ ]?([0-2]\d)(?::?(\d\d):?(\d\d)?)?)?([-+.Zz].*|)")


def split_time(cell: str) -> tuple[str, float | None]:
    """A cell's date, which may be empty, and its seconds after midnight UTC; None if its clock time is none."""
    if compact := _COMPACT.fullmatch(cell):  # 20240321:1405, 20240321T140500Z or 202403211405
        cell = "{}-{}-{} {}:{}:{}{}".format(*compact.groups("00"))
    before, colon, _ = cell.partition(":")
    if not colon:
        return cell, 0.0 if len(_words(cell)) == 3 else None
    day = before.rstrip("0123456789")
    return day, _clock_s(cell[len(day) :])


def is_time(cell: str) -> bool:
    day, clock_s = split_time(cell)
    return clock_s is not None and (not day or any(None not in midnights_s([day], order) for order in (True, False)))


def has_zone(cell: str) -> bool:
    clock = _CLOCK.search(cell)
    return bool(clock and (clock[4] or clock[5]))


def lacks_year(day: str) -> bool:
    return len(_words(day)) == 2


def midnights_s(days: Sequence[str], day_first: bool) -> list[float | None]:
    """When each date starts. Dates without a year run on past 31 December, and have a leap day only if they show it."""
    if not lacks_year(days[0]):
        return [_midnight_s(day, day_first) for day in days]
    starts: list[float | None] = []
    for first_year in (2001, 2004, 2003):
        starts, year = [], first_year
        for day in days:
            if starts and starts[-1] == _midnight_s(f"{year}-12-31", day_first):
                year += 1
            starts.append(_midnight_s(f"{day} {year}", day_first))
        if None not in starts:
            break
    return starts


def _words(day: str) -> list[str]:
    """Its numbers, and the first three letters of its month."""
    words = re.findall(r"[^-/., _]+", _AROUND_THE_DATE.sub("", day[:80].lower()))
    return [word[:3] if word.isalpha() else word for word in words]


@lru_cache(maxsize=4096)
def _midnight_s(day: str, day_first: bool) -> float | None:
    for layout in _DAY_FIRST if day_first or re.search(r"\d\. ?\d", day) else _MONTH_FIRST:
        with contextlib.suppress(ValueError):
            return datetime.strptime(" ".join(_words(day)), layout).replace(tzinfo=UTC).timestamp()
    return None


@lru_cache(maxsize=DAY_S)
def _clock_s(clock: str) -> float | None:
    """The hours are counted apart, since exports go on to 24:00 and beyond."""
    if parts := _CLOCK.fullmatch(clock):
        hour, rest, half, _, offset = parts.groups()
        hours = int(hour) % 12 + 12 * (half in "Pp") if half else int(hour)
        with contextlib.suppress(ValueError):
            return HOUR_S * hours + datetime.fromisoformat(f"1970-01-01T00{rest}{offset or 'Z'}").timestamp()
    return None
