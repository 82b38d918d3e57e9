"""CSV files as people save them: any separator and decimal mark, title rows, empty rows and spelled-out times."""

import contextlib
import csv
import io
import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

from akooc._files.errors import InputError
from akooc._files.numbers import decimal_marks, is_blank, readings
from akooc._files.text import LEGACY_ADVICE, is_legacy, printable, read_text
from akooc._files.times import DAY_S, midnight_s, split_time

MAX_MB = 64
MAX_COLUMNS = 2000
MAX_ROWS = 2_000_000
MAX_CELLS = 10_000_000

_SAMPLE_ROWS = 200  # looked at for the separator, the header and the file's decimal mark
_UNIT = re.compile(
    r"[\[(].*[\])]|[km]?(?:w|va|var|v|a|hz)(?:rms)?|[mµun]?s|sec|min|h|deg|°|rad|pu|%|utc|-|", re.IGNORECASE
)
_PLAIN = re.compile(r"[-+.\deE\n]*")


@dataclass(frozen=True, slots=True)
class Table:
    """Cells are trimmed, and every row is as wide as the header. Columns and rows count from 0."""

    path: Path
    header: list[str]
    units: list[str]  # from a row of units below the header; else empty strings
    rows: list[list[str]]
    lines: list[int]  # of each row in the file
    separator: str

    def find(self, *names: str) -> int | None:
        """The column with the first of `names` that exists. Case and punctuation do not count: "P (kW)" is p_kw."""
        for name in map(_bare, names):
            found = [i for i, h in enumerate(self.header) if name in (_bare(h), _bare(h + self.units[i]))]
            if len(found) > 1:
                raise InputError(f"{self.path}: {len(found)} columns are headed '{printable(self.header[found[0]])}'")
            if found:
                return found[0]
        return None

    def where(self, row: int, column: int) -> str:
        """A cell's place, to start a message with."""
        heading = self.header[column]
        return f"{self.path}: line {self.lines[row]}, column " + (
            f"'{printable(heading)}'" if heading else f"{column + 1}"
        )

    def texts(self, column: int) -> list[str]:
        cells = self._cells(column)
        for row, cell in enumerate(cells):
            if is_legacy(cell):
                raise self._refusal(row, column, LEGACY_ADVICE)
        return cells

    def numbers(self, column: int) -> list[float]:
        """NaN for a blank cell."""
        values = list(map(float, self._spelled(column)))
        for row, value in enumerate(values):
            if math.isinf(value):
                raise self._refusal(row, column, "is too large")
        return values

    def is_numeric(self, column: int) -> bool:
        """Whether the column holds numbers, not dates or clock times."""
        return bool(readings(next((row[column] for row in self.rows if not is_blank(row[column])), "0")))

    def seconds(self, column: int) -> list[float]:
        """Numbers as they are, and dates or clock times in seconds, of which only the differences count."""
        return [float(time) for time in self.instants(column, relative=True)]

    def instants(self, column: int, *, relative: bool = False) -> list[Decimal]:
        """Exact times: numbers as they are, dates in Unix seconds (UTC unless they say), clock times from midnight."""
        for row, cell in enumerate(self._cells(column)):
            if is_blank(cell):
                raise InputError(f"{self.where(row, column)}: the time is missing")
        if self.is_numeric(column):
            return list(map(Decimal, self._spelled(column)))
        days: list[str] = []
        clocks: list[Decimal] = []
        for row, cell in enumerate(self._cells(column)):
            parts = split_time(cell)
            if parts is None or (days and bool(parts[0]) != bool(days[0])):
                raise self._refusal(row, column, "is not a time like 2024-03-21 14:05:00.25, or not like those above")
            days.append(parts[0])
            clocks.append(parts[1])
        if not days[0]:  # a clock that falls back by most of a day has passed midnight
            passed = itertools.accumulate((a - b > DAY_S / 2 for a, b in itertools.pairwise(clocks)), initial=0)
            return [clock + DAY_S * count for clock, count in zip(clocks, passed, strict=True)]
        midnights = self._midnights(days, column, relative)
        return [midnights[day] + clock for day, clock in zip(days, clocks, strict=True)]

    def _midnights(self, days: list[str], column: int, relative: bool) -> dict[str, int]:
        distinct = list(dict.fromkeys(days))
        orders = [[midnight_s(day, day_first=day_first) for day in distinct] for day_first in (True, False)]
        whole = [[start for start in order if start is not None] for order in orders if None not in order]
        if not whole:
            wrong = distinct[max(order.index(None) for order in orders)]
            raise self._refusal(days.index(wrong), column, "is not a date, or not in the order of those above")
        for day, one, other in zip(distinct, whole[0], whole[-1], strict=True):
            if one - other != (whole[0][0] - whole[-1][0] if relative else 0):
                raise self._refusal(days.index(day), column, "may have its day or its month first; write YYYY-MM-DD")
        return dict(zip(distinct, whole[0], strict=True))

    def _cells(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def _spelled(self, column: int) -> list[str]:
        """The column's numbers in Python's spelling."""
        cells = self._cells(column)
        if self.separator == "," and _PLAIN.fullmatch("\n".join(cells)):
            with contextlib.suppress(ValueError):
                if all(map(math.isfinite, map(float, cells))):
                    return cells
        found = [readings(cell) for cell in cells]
        marks = {mark for reading in found if len(reading) == 1 for mark in reading}
        marks = marks or decimal_marks(cell for row in self.rows[:_SAMPLE_ROWS] for cell in row)
        spelled = []
        for row, (cell, reading) in enumerate(zip(cells, found, strict=True)):
            choices = set(reading.values())
            if len(choices) > 1 and len(marks) == 1:
                choices = {reading[mark] for mark in marks}
            elif len(choices) > 1 and not marks and "." in cell and self.separator != ";":
                choices = {reading["."]}
            if len(choices) > 1:
                advice = "may have a decimal mark or a thousands separator; give it more or fewer than three decimals"
                raise self._refusal(row, column, advice)
            if not choices and not is_blank(cell):
                raise self._refusal(row, column, "is not a number")
            spelled.append(choices.pop() if choices else "nan")
        return spelled

    def _refusal(self, row: int, column: int, cause: str) -> InputError:
        return InputError(f"{self.where(row, column)}: '{printable(self.rows[row][column])}' {cause}")


def read_table(path: Path, is_header: Callable[[Sequence[str]], bool] | None = None) -> Table:
    """The header is the first row that `is_header` accepts, or else the row of names just above the numbers."""
    text = read_text(path, MAX_MB)
    if declared := re.match(r'"?sep=(.)"?.*', text):  # Excel's own hint
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = _separator(text)
    records = _records(text, separator, path)
    top = list(itertools.islice(records, _SAMPLE_ROWS))
    if not top:
        raise InputError(f"{path}: the file is empty")
    start = _header_row([cells for _, cells in top], is_header, path)
    header_line, header = top[start]
    has_units = start + 1 < len(top) and _is_units(top[start + 1][1])
    unit_row = top[start + 1][1] if has_units else []
    width, rows, lines = len(header), [], []
    if text.split("\n", header_line)[header_line - 1].rstrip('" ').endswith(separator):  # a last column without a name
        width += all(len(cells) == width + 1 for _, cells in top[start + 1 + has_units :])
    for line, cells in itertools.chain(top[start + 1 :], records):
        if cells in (header, unit_row) or (cells[0].startswith("#") and not any(map(readings, cells[1:]))):
            continue  # joined files repeat their headers
        if len(cells) > width:
            raise InputError(
                f"{path}: line {line} has {len(cells)} cells, but the header on line {header_line} has {width}"
                + "; with commas between cells, numbers need a decimal point" * (separator == ",")
            )
        rows.append(cells + [""] * (width - len(cells)))
        lines.append(line)
        if len(rows) > min(MAX_ROWS, MAX_CELLS // width):
            raise InputError(f"{path}: more than the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells")
    if not rows:
        raise InputError(f"{path}: there are no rows below the header on line {header_line}")
    return Table(path, [*header, ""][:width], (unit_row + [""] * width)[:width], rows, lines, separator)


def _bare(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold()))


def _records(text: str, separator: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not empty, without its empty last cells, and the line on which it starts."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for record in reader:
            cells = [cell.strip() for cell in record]
            while cells and not cells[-1]:
                cells.pop()
            if len(cells) > MAX_COLUMNS:
                raise InputError(f"{path}: line {line} has more than the limit of {MAX_COLUMNS} columns")
            if reader.line_num - line > 10:
                raise csv.Error
            if cells:
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f"{path}: line {line}: a cell does not end; is a closing quote missing?") from None


def _separator(text: str) -> str:
    """Commas come last, as they also turn up inside numbers."""
    lines = [re.sub(r'"[^"]*"', "", line) for line in text[: 1 << 18].split("\n") if line.strip()][:_SAMPLE_ROWS]
    data = [line for line in lines if not line.startswith("#")]
    data = data[len(data) // 2 :]
    return next((s for s in "\t;|" if 2 * sum(s in line.strip() for line in data) > len(data)), ",")


def _is_units(cells: Sequence[str]) -> bool:
    return all(_UNIT.fullmatch(cell) for cell in cells)


def _is_data(cells: Sequence[str]) -> bool:
    values = sum(bool(readings(cell) or split_time(cell)) for cell in cells)
    return 2 * values >= sum(not is_blank(cell) for cell in cells) and values > 0


def _header_row(rows: list[list[str]], is_header: Callable[[Sequence[str]], bool] | None, path: Path) -> int:
    accepted = next((i for i, cells in enumerate(rows) if is_header and is_header(cells)), None)
    if accepted is not None:
        return accepted
    widths = Counter(len(cells) for cells in rows if _is_data(cells))
    if not widths and is_header:
        raise InputError(f"{path}: this is no table: it has neither the expected headings nor rows of numbers")
    width = max(widths, key=lambda w: (widths[w], w), default=0)
    for i, cells in enumerate(rows):
        below = rows[i + 1 : i + 3]
        if below and _is_units(below[0]):
            below = below[1:]
        if not _is_data(cells) and 2 * len(cells) > width and below and _is_data(below[0]):
            return i
    if _is_data(rows[0]):
        raise InputError(f"{path}: the row with the columns' names is missing")
    return 0
