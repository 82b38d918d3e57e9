"""Numbers as spreadsheets spell them around the world."""

import itertools
import re
from collections.abc import Sequence
from enum import IntEnum

BLANKS = ("", "-", "nan", "-nan", "na", "n/a", "#n/a", "null", "none")


class Spelling(IntEnum):
    """A cell has the first that fits it."""

    WHOLE = 1
    UNCLEAR = 2  # 1.234 or 1,234 may be about one or about a thousand
    POINT = 3
    COMMA = 4
    NO_VALUE = 5
    TEXT = 6


_SPACES = " \xa0\u202f\u2009'’"
_SIGN = "'?[-+−–]?"
_EXPONENT = r"(?:e[-+−]?\d{1,3})?"
_GROUPED = rf"[1-9]\d?\d?(?:[{_SPACES}]\d\d\d)+"
_DECIMAL = r"(?:\d+{mark}\d*|{mark}\d+){exponent}|{grouped}{mark}\d*|[1-9]\d?\d?(?:{group}\d\d\d)+(?:{mark}\d*)?"
_SPELLINGS = re.compile(
    rf"{_SIGN}(?:(\d+{_EXPONENT}|{_GROUPED})|([1-9]\d?\d?[.,]\d\d\d)"
    f"|({_DECIMAL.format(mark='[.]', group=',', exponent=_EXPONENT, grouped=_GROUPED)})"
    f"|({_DECIMAL.format(mark=',', group='[.]', exponent=_EXPONENT, grouped=_GROUPED)}))"
    f"|({'|'.join(BLANKS)}|unavailable|unknown)",
    re.IGNORECASE,
)
# For `str.translate`, by spelling.
IN_PYTHON: dict[int, dict[int, int | None]] = dict.fromkeys(Spelling, str.maketrans("−–", "--", f",{_SPACES}"))
IN_PYTHON[Spelling.COMMA] = str.maketrans("−–,", "--.", f".{_SPACES}")


def spelling_of(cell: str) -> int:
    found = _SPELLINGS.fullmatch(cell)
    return (found and found.lastindex) or Spelling.TEXT


def is_number(cell: str) -> bool:
    return spelling_of(cell) < Spelling.NO_VALUE


def split_number(cells: Sequence[str], *, decimal_comma: bool) -> str | None:
    """Two neighbouring cells that would be one number with the comma between them."""
    spellings = [Spelling.UNCLEAR, Spelling.POINT] + [Spelling.COMMA] * decimal_comma
    pairs = (",".join(pair) for pair in itertools.pairwise(cells) if all(pair))
    return next((pair for pair in pairs if spelling_of(pair) in spellings), None)
