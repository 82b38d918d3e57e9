"""CSV files as people save them: any separator and decimal mark, title rows, empty rows and spelled-out times.

- Separator: Comma, semicolon, tab or `|`; Excel's `sep=` line.
- Header: Below any title rows. Case and punctuation do not count, so `P (kW)` is `p_kw`. A row of units may follow it.
- Skipped: Empty rows, `#` comments, repeats of the header in joined files, and remarks or totals below the last row.
- Numbers: Decimal point or comma, thousands separators, exponents.
- No value: An empty cell, `-`, `NaN`, `N/A`, `#N/A`, `null`.
- Times: A number, a clock time (`14:05`, `2:05:00 PM`), or a date with one (`2024-03-21T14:05:00Z`, `21.03.2024 14:05`,
  `3/21/2024 14:05`, `21-Mar-2024 14:05`, `20240321:1405`). Without a zone, a PMU's time is UTC.

Two spellings are unclear by themselves, and the file's other cells settle them. If they do not, the file is refused:

- `1,234`, and `1.234` in a file with semicolons, may be about one or about a thousand.
- `01/02/2024` may be in January or February. It passes where only time differences count and both readings agree, or
  where the heading has `dd/mm` or `mm/dd`.
"""

import contextlib
import csv
import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from decimal import Decimal
from pathlib import Path

from akooc._files.errors import InputError
from akooc._files.headers import IsHeader, find_head, is_footer, legend
from akooc._files.hints import nearest
from akooc._files.numbers import decimal_marks, is_blank, readings
from akooc._files.text import LEGACY_ADVICE, is_legacy, printable, read_text
from akooc._files.times import DAY_S, lacks_year, midnights_s, split_time, stated_order

MAX_MB = 64
MAX_COLUMNS = 2000
MAX_ROWS = 2_000_000
MAX_CELLS = 10_000_000
MAX_LINE = 1_000_000  # characters

_SAMPLE_ROWS = 200  # looked at for the separator, the header and the file's decimal mark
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
    notes: list[str]  # what a legend, or a further row of the header, says of each column
    title: str  # all that stands above the header

    def find(self, *names: str) -> int | None:
        """The column with the first of `names` that exists. Case and punctuation do not count: "P (kW)" is p_kw."""
        for name in map(_bare, names):
            found = [i for i, h in enumerate(self.header) if name in (_bare(h), _bare(h + self.units[i]))]
            if len(found) > 1:
                raise InputError(f"{self.path}: {len(found)} columns are headed '{printable(self.header[found[0]])}'")
            if found:
                return found[0]
        return None

    def column(self, name: str) -> int:
        column = self.find(name)
        if column is None:
            hint = nearest(name, self.header) or f"; it has {printable(', '.join(self.header), 200)}"
            raise InputError(f"{self.path}: no column is named '{printable(name)}'{hint}")
        return column

    def where(self, row: int, column: int) -> str:
        """A cell's place, to start a message with."""
        heading = self.header[column]
        return f"{self.path}: line {self.lines[row]}, column " + (
            f"'{printable(heading)}'" if heading else f"{column + 1}"
        )

    def joined(self, day: int, clock: int) -> "Table":
        """A table whose one column has the dates of one column with the clock times of another."""
        header, units = ([f"{texts[day]} {texts[clock]}".strip()] for texts in (self.header, self.units))
        return replace(self, header=header, units=units, rows=[[f"{row[day]} {row[clock]}"] for row in self.rows])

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
        first = next((row[column] for row in self.rows if not is_blank(row[column])), "0")
        return bool(readings(first)) and not all(split_time(row[column]) for row in self.rows)  # as in 202403211405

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
        runs = [day for day, _ in itertools.groupby(days)]
        midnights = self._midnights(runs, days, column, relative)
        run_of_row = itertools.accumulate((a != b for a, b in itertools.pairwise(days)), initial=0)
        return [midnights[run] + clock for run, clock in zip(run_of_row, clocks, strict=True)]

    def _midnights(self, runs: list[str], days: list[str], column: int, relative: bool) -> list[int]:
        if lacks_year(runs[0]) and not relative:
            raise self._refusal(0, column, "has no year; write YYYY-MM-DD")
        orders = {day_first: midnights_s(runs, day_first=day_first) for day_first in (True, False)}
        whole = {key: [s for s in order if s is not None] for key, order in orders.items() if None not in order}
        if not whole:
            wrong = runs[max(order.index(None) for order in orders.values())]
            raise self._refusal(days.index(wrong), column, "is not a date, or not in the order of those above")
        stated = stated_order(f"{self.header[column]} {self.units[column]}")
        if stated is None and lacks_year(runs[0]) and self.header[column].lower() == "date/time":
            stated = False  # EnergyPlus
        if stated is not None and stated in whole:
            return whole[stated]
        ones, others = whole.get(True) or whole[False], whole.get(False) or whole[True]
        for day, one, other in zip(runs, ones, others, strict=True):
            if one - other != (ones[0] - others[0] if relative else 0):
                advice = "may have its day or its month first; write YYYY-MM-DD, or head it (dd/mm) or (mm/dd)"
                raise self._refusal(days.index(day), column, advice)
        return ones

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
        if not marks and (declared := re.search(r"Decimalpoint (comma|dot|point)", self.title)):  # SMA
            marks = {"," if declared[1] == "comma" else "."}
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


def read_table(path: Path, is_header: IsHeader | None = None) -> Table:
    """The header is the first row that `is_header` accepts, or else the row of names just above the numbers."""
    text = read_text(path, MAX_MB)
    if declared := re.match(r'"?sep=(.)"?.*', text):  # Excel's own hint
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = _separator(text)
    too_many = InputError(f"{path}: more than the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells, empty or not")
    if text.count("\n") > MAX_ROWS + _SAMPLE_ROWS or text.count(separator) > MAX_CELLS:
        raise too_many
    records = _records(text, separator, path)
    top = list(itertools.islice(records, _SAMPLE_ROWS))
    if not top:
        raise InputError(f"{path}: the file is empty")
    top_rows = [cells for _, cells in top]
    head = find_head(top_rows, is_header, path)
    header_line, width, head_rows = top[head.start][0], len(head.names), top_rows[head.start : head.end]
    if next(itertools.islice(_lines(text, path), header_line - 1, None)).rstrip('" \n').endswith(separator):
        width += all(len(cells) == width + 1 for cells in top_rows[head.end :])  # a last column without a name
    rows, lines = [], []
    for line, cells in itertools.chain(top[head.end :], records):
        if cells in head_rows or (cells[0].startswith("#") and not any(map(readings, cells[1:]))):
            continue  # joined files repeat their headers
        rows.append(cells)
        lines.append(line)
        if len(rows) > min(MAX_ROWS, MAX_CELLS // width):
            raise too_many
    footer: list[list[str]] = []
    while len(rows) > 1 and len(footer) < _SAMPLE_ROWS and is_footer(rows[-1]):
        footer.append(rows.pop())
    if not rows:
        raise InputError(f"{path}: there are no rows below the header on line {header_line}")
    for line, cells in zip(lines, rows, strict=False):
        if len(cells) > width:
            raise InputError(
                f"{path}: line {line} has {len(cells)} cells, but the header on line {header_line} has {width}"
                + "; with commas between cells, numbers need a decimal point" * (separator == ",")
            )
        cells += [""] * (width - len(cells))
    above = top_rows[: head.start]
    notes = head.kinds or legend(head.names, above + footer)
    header, units, notes = ((texts + [""] * width)[:width] for texts in (head.names, head.units, notes))
    return Table(path, header, units, rows, lines[: len(rows)], separator, notes, "\n".join(map(" ".join, above)))


def _bare(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold()))


def _lines(text: str, path: Path) -> Iterator[str]:
    for number, line in enumerate(re.finditer(r".*\n|.+", text), 1):
        if line.end() - line.start() > MAX_LINE:
            raise InputError(f"{path}: line {number} is longer than the limit of {MAX_LINE:,} characters")
        yield line[0]


def _records(text: str, separator: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not empty, without its empty last cells, and the line on which it starts."""
    reader = csv.reader(_lines(text, path), delimiter=separator, skipinitialspace=True)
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
    lines = [line for line in text[: 1 << 18].split("\n") if line.strip()][:_SAMPLE_ROWS]
    lines = [re.sub(r'"[^"]*"', lambda cell: re.sub("[\t;|]", "", cell[0]), line) for line in lines]
    data = [line for line in lines if not line.startswith("#")]
    numeric = [line for line in data if sum(map(str.isdigit, line)) > sum(map(str.isalpha, line))]  # without a legend
    for sample in (data[len(data) // 2 :], numeric[len(numeric) // 2 :]):
        for separator in "\t;|":
            if 2 * sum(separator in line.strip() for line in sample) > len(sample):
                return separator
    return ","
