"""Dates and clock times as loggers and spreadsheets spell them."""

import re
from datetime import date
from decimal import Decimal

DAY_S = 86400

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?<![\d:])(?P<h>\d{1,4}):(?P<m>[0-5]\d)(?::(?P<s>(?:[0-5]\d|60)(?:[.,]\d{1,18})?))?\s*(?P<half>[ap]\.?m\.?)?"
    r"\s*(?:z|utc|gmt)?(?:(?P<sign>[-+])(?P<zone_h>\d\d):?(?P<zone_m>\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s*")
_DATE = re.compile(r"(\d{1,4}|[a-z]{3,9})([-/. ]+)(\d{1,2}|[a-z]{3,9})[-/., ]+(\d{1,4})")


def split_time(cell: str) -> tuple[str, Decimal] | None:
    """A cell's date, which may be empty, and its seconds after midnight UTC. None if it is not a time."""
    text = _WEEKDAY.sub("", cell[:80].lower())
    clock = _CLOCK.search(text)
    day = text[: clock.start()].removesuffix("t").rstrip(", _") if clock else text
    if not (_DATE.fullmatch(day) or (clock and not day)):
        return None
    if clock is None:
        return day, Decimal(0)
    hours = int(clock["h"])
    if clock["half"]:
        hours = hours % 12 + 12 * clock["half"].startswith("p")
    zone_min = int(f"{clock['sign'] or '+'}1") * (60 * int(clock["zone_h"] or 0) + int(clock["zone_m"] or 0))
    return day, 60 * (60 * hours + int(clock["m"]) - zone_min) + Decimal((clock["s"] or "0").replace(",", "."))


def midnight_s(day: str, *, day_first: bool) -> int | None:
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
