"""Dates and clock times as loggers and spreadsheets spell them."""

import re
from collections.abc import Sequence
from datetime import date
from decimal import Decimal

DAY_S = 86400

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?<![\d:])(?P<h>\d{1,4}):(?P<m>[0-5]\d)(?::(?P<s>(?:[0-5]\d|60)(?:[.,]\d{1,18})?))?\s*(?P<half>[ap]\.?m\.?)?"
    r"\s*(?P<utc>z|utc|gmt)?(?:(?P<sign>[-+])(?P<zone_h>\d\d):?(?P<zone_m>\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s*")
_DATE = re.compile(r"(\d{1,4}|[a-z]{3,9})([-/. ]+)(\d{1,2}|[a-z]{3,9})[-/., ]+(\d{1,4})")
_NO_YEAR = re.compile(r"\d{1,2}[-/.]\d{1,2}\.?|\d{1,2}[-. ]+[a-z]{3,9}|[a-z]{3,9}[-. ]+\d{1,2}")
_COMPACT = re.compile(  # 20240321:1405, 20240321T140500Z or 202403211405
    r"^(199\d|20\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
    r"(?:[:t_ ]?([01]\d|2[0-4])(?::?([0-5]\d)(?::?([0-5]\d(?:\.\d+)?))?)?)?(?=$|z$|[-+]\d\d:?\d\d$)"
)
_TICKS = (62 * 10**16, 66 * 10**16)  # .NET's 100 ns since the year 1, for 1966 to 2092
_TICKS_EPOCH_S = 62_135_596_800


def split_time(cell: str) -> tuple[str, Decimal] | None:
    """A cell's date, which may be empty, and its seconds after midnight UTC. None if it is not a time."""
    text = _WEEKDAY.sub("", cell[:80].lower())
    text = _COMPACT.sub(lambda part: "{}-{}-{} {}:{}:{}".format(*part.groups("00")), text)
    clock = _CLOCK.search(text)
    day = text[: clock.start()].removesuffix("t").rstrip(", _") if clock else text
    if not (_DATE.fullmatch(day) or (clock and (not day or lacks_year(day)))):
        return None
    if clock is None:
        return day, Decimal(0)
    hours = int(clock["h"])
    if clock["half"]:
        hours = hours % 12 + 12 * clock["half"].startswith("p")
    zone_min = int(f"{clock['sign'] or '+'}1") * (60 * int(clock["zone_h"] or 0) + int(clock["zone_m"] or 0))
    return day, 60 * (60 * hours + int(clock["m"]) - zone_min) + Decimal((clock["s"] or "0").replace(",", "."))


def has_zone(cell: str) -> bool:
    clock = _CLOCK.search(cell[:80].lower())
    return bool(clock and (clock["utc"] or clock["sign"]))


def lacks_year(day: str) -> bool:
    return _NO_YEAR.fullmatch(day) is not None


def stated_order(heading: str) -> bool | None:
    """Whether the day comes first, if a heading such as "dd/MM/yyyy" says."""
    found = re.search(r"\b(?:(dd?)[-/.]mm?|mm?[-/.]dd?)\b", heading[:200].lower())
    return bool(found[1]) if found else None


def unix_seconds(times: Sequence[Decimal]) -> list[Decimal]:
    """Times without a stated unit, in seconds. The size of a Unix time gives away its ms, µs or ns."""
    if _TICKS[0] < times[0] < _TICKS[1]:
        return [time.scaleb(-7) - _TICKS_EPOCH_S for time in times]
    digits = 3 * sum(abs(times[0]) > limit for limit in (10**11, 10**14, 10**17))
    return [time.scaleb(-digits) for time in times]


def midnights_s(days: Sequence[str], *, day_first: bool) -> list[int | None]:
    """When each date starts. Dates without a year run on past 31 December, and have a leap day only if they show it."""
    if not lacks_year(days[0]):
        return [_midnight_s(day, day_first) for day in days]
    starts: list[int | None] = []
    for first_year in (2001, 2004, 2003):
        starts, year = [], first_year
        for day in days:
            if starts and starts[-1] == _midnight_s(f"{year}-12-31", day_first):
                year += 1
            starts.append(_midnight_s(f"{day} {year}", day_first) if lacks_year(day) else None)
        if None not in starts:
            break
    return starts


def _midnight_s(day: str, day_first: bool) -> int | None:
    """The Unix time at which a date starts. `day_first` decides a date like 01/02/2024."""
    parts = _DATE.fullmatch(day)
    if parts is None:
        return None
    first, separator, second, third = parts.groups()
    if len(first) == 4 and first.isdecimal():
        year, month, number = first, second, third
    elif first.isdecimal() and (day_first or separator.strip() == "." or not second.isdecimal()):
        number, month, year = first, second, third
    else:
        month, number, year = first, second, third
    try:
        month_number = int(month) if month.isdecimal() else _MONTHS.index(month[:3]) + 1
        whole_year = int(year) + 2000 * (len(year) <= 2)
        return DAY_S * (date(whole_year, month_number, int(number)) - date(1970, 1, 1)).days
    except ValueError:
        return None
