"""What surrounds a table's values: titles, the header, a row of units, and a legend or totals below."""

import re
import statistics
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from akooc._files.dates import is_time
from akooc._files.errors import InputError
from akooc._files.numbers import Spelling, is_number, spelling_of

IsHeader = Callable[[Sequence[str]], bool]

_UNIT = re.compile(
    r"[\[(].*[\])]|[kmg]?(?:(?:w|va|var|a)h?|v|hz|j)(?:rms)?|[mµun]?s|sec|min|h|deg|°?[cf]|°|rad|pu|%|utc|-|"
    r"|\S{1,4}/\S{1,4}|(?:(?:dd?|mm?|yy|yyyy|hh?|ss|tt)\b[-/.: ]*){2,}",
    re.IGNORECASE,
)
_TOTALS = re.compile(r"(?:totals?|sum|summe|gesamt|average|mean|min(?:imum)?|max(?:imum)?)\W*", re.IGNORECASE)
_SMA_KINDS = {"", "counter", "analog", "status"}


@dataclass(frozen=True, slots=True)
class Head:
    start: int  # the row of names
    end: int  # the first row of values
    names: list[str]
    units: list[str]
    kinds: list[str]  # SMA's "Counter" or "Analog"


def find_head(rows: list[list[str]], is_header: IsHeader | None, path: Path) -> Head:
    """The header is the first row that `is_header` accepts, or else the row of names just above the numbers."""
    for i, cells in enumerate(rows[1:-1], 1):
        if {cell.lower() for cell in cells} <= _SMA_KINDS and not cells[0] and _is_units(rows[i + 1]):
            return Head(i - 1, i + 2, _with_serials(rows[i - 1], rows[max(i - 2, 0)]), rows[i + 1], cells)
    start = next((i for i, cells in enumerate(rows) if is_header and is_header(cells)), None)
    if start is None:
        if is_header and not any(map(_is_data, rows)):
            raise InputError(f"{path}: this is no table: it has neither the expected headings nor rows of numbers")
        start = _above_the_numbers(rows, path)
    units = rows[start + 1] if start + 1 < len(rows) and _is_units(rows[start + 1]) else []
    return Head(start, start + 1 + bool(units), rows[start], units, [])


def is_footer(cells: Sequence[str]) -> bool:
    """Whether a row would be a remark or a total, if no values followed it."""
    return cells[0][:1].isalpha() and (bool(_TOTALS.fullmatch(cells[0])) or not any(map(_is_value, cells)))


def legend(names: Sequence[str], lines: Sequence[str]) -> list[str]:
    """For each column, what a line such as "P: PV system power (W)" says of it."""
    said = {name.strip(): text.strip() for name, _, text in (line.partition(":") for line in lines)}
    return [said.get(name, "") for name in names]


def _with_serials(names: list[str], serials: list[str]) -> list[str]:
    """SMA repeats its headings for each inverter, below the serial number."""
    counts, serials = Counter(names), serials + [""] * len(names)
    return [f"{name} {serials[i]}".strip() if counts[name] > 1 else name for i, name in enumerate(names)]


def _above_the_numbers(rows: list[list[str]], path: Path) -> int:
    data = [cells for cells in rows if any(map(_is_value, cells)) and not is_footer(cells)]
    if not data:
        return 0
    width = statistics.median_high(map(len, data[len(data) // 2 :]))
    first_value = next(k for k, cell in enumerate(data[-1]) if _is_value(cell))

    def like_the_last(cells: list[str]) -> bool:
        return any(map(_is_value, cells[first_value : first_value + 1]))

    found = []
    for i, cells in enumerate(rows):
        below = rows[i + 1 : i + 3]
        if below and _is_units(below[0]):
            below = below[1:]
        names = 2 * len(cells) > width and not _is_data(cells) and not like_the_last(cells)
        if names and below and any(map(_is_value, below[0])):
            # Titles such as "Latitude,40.0" have values too, but not where the table's rows do.
            found.append((not like_the_last(below[0]), i))
    if not found and _is_data(rows[0]):
        raise InputError(
            f"{path}: the row with the columns' names is missing; add one with the units, such as: time (h),P (kW)"
            + ". Each row needs its time too" * (width == 1)
        )
    return rows.index(rows[min(found)[1]]) if found else 0


def _is_units(cells: Sequence[str]) -> bool:
    """A wide export has some units that we do not know."""
    known = [bool(_UNIT.fullmatch(cell[:100])) for cell in cells]
    return all(known) or (known[0] and 3 * sum(known) >= 2 * len(cells) > 6 and not any(map(_is_value, cells)))


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_time(cell)


def _is_data(cells: Sequence[str]) -> bool:
    values = sum(map(_is_value, cells))
    return 2 * values >= sum(spelling_of(cell) != Spelling.NO_VALUE for cell in cells) and values > 0
