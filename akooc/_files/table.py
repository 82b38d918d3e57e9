"""CSV files as people save them: any separator and decimal mark, title rows, empty rows and spelled-out times.

- Separator: Comma, semicolon, tab or `|`; Excel's `sep=` line.
- Header: Below any title rows. Case and punctuation do not count, so `P (kW)` is `p_kw`. A row of units may follow it.
- Skipped: Empty rows, `#` comments, repeats of the header in joined files, and remarks or totals below the last row.
- Numbers: Decimal point or comma, thousands separators, exponents. Where commas part the cells, a number with a comma
  needs quotes.
- No value: An empty cell, `-`, `NaN`, `N/A`, `#N/A`, `null`, `unavailable`, `unknown`.
- Times: A number, a clock time (`14:05`, `2:05:00 PM`), or a date with one (`2024-03-21T14:05:00Z`, `21.03.2024 14:05`,
  `3/21/2024 14:05`, `21-Mar-2024 14:05`, `20240321:1405`). Without a zone, a PMU's time is UTC. `1405` is a clock time
  under `Time (hhmm)`, and `140500` under `Time (hhmmss)`. A range such as `14:00-14:15` is refused.

Two spellings are unclear by themselves, and the file's other cells settle them. If they do not, the file is refused:

- `1,234`, and `1.234` unless commas part the cells, may be about one or about a thousand.
- `01/02/2024` may be in January or February. It passes where only time differences count and both readings agree, or
  where the heading has `dd/mm` or `mm/dd`.
"""

import contextlib
import csv
import io
import itertools
import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from akooc._files.errors import InputError
from akooc._files.headers import IsHeader, find_head, is_footer, legend
from akooc._files.hints import nearest
from akooc._files.numbers import IN_PYTHON, Spelling, is_number, spelling_of, split_number
from akooc._files.text import LEGACY_BYTE, printable, read_text

MAX_MB = 64
MAX_COLUMNS = 2000
MAX_ROWS = 2_000_000
MAX_CELLS = 10_000_000
MAX_LINE = 1_000_000  # characters
UNKNOWN_LETTER = "\ufffd"  # stands for one in a legacy code page

_SAMPLE_ROWS = 200  # looked at for the separator, the header and the file's decimal mark
_MARKS = {Spelling.POINT, Spelling.COMMA}

Floats = NDArray[np.float64]


@dataclass(frozen=True, slots=True, eq=False)
class Table:
    """Cells are trimmed, and every row is as wide as the header. Columns and rows count from 0."""

    path: Path
    header: list[str]
    units: list[str]  # from a row of units below the header; else empty strings
    notes: list[str]  # what a legend, or a further row of the header, says of each column
    cells: NDArray[Any]  # text, by row and column
    lines: Sequence[int]  # of each row in the file
    marks: set[Spelling]  # the decimal marks that the first rows show beyond doubt
    separator: str
    remarks: str  # the titles, the comments and all below the last row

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

    def only(self, column: int) -> "Table":
        one = slice(column, column + 1)
        header = [self.header[column] or f"#{column + 1}"]
        return replace(self, header=header, units=self.units[one], cells=self.cells[:, one])

    def joined(self, columns: Sequence[int], layout: str, unit: str = "") -> "Table":
        """A table whose one column has the cells of several, as `layout` formats them. Hour 9.0 becomes 9."""
        parts = ((cell.removesuffix(".0").removesuffix(",0") for cell in self.cells[:, k]) for k in columns)
        heading, units = (", ".join(texts[k] for k in columns) for texts in (self.header, self.units))
        return replace(self, header=[heading], units=[unit or units], cells=_packed(map(layout.format, *parts), 1))

    def upside_down(self) -> "Table":
        return replace(self, cells=self.cells[::-1], lines=self.lines[::-1])

    def numbers(self, column: int) -> Floats:
        """NaN for a blank cell."""
        values = self._plain(column)
        if values is None:
            values = np.fromiter(map(float, self.spelled(column)), float)
            self.refuse(np.isinf(values), column, "the number is too large")
        return values

    def spelled(self, column: int) -> Iterable[str]:
        """The column's numbers in Python's spelling."""
        cells = self.cells[:, column]
        if self._plain(column) is not None:
            return np.strings.replace(cells, ",", ".")
        spellings = np.fromiter(map(spelling_of, cells), np.uint8)
        if (text := spellings == Spelling.TEXT).any():
            raise self.refusal(int(text.argmax()), column, "is not a number")
        unclear = spellings == Spelling.UNCLEAR
        marks = {mark for mark in _MARKS if mark in spellings} or self.marks
        if len(marks) == 1:
            spellings[unclear] = min(marks)
        elif not marks and self.separator == ",":
            spellings[unclear & (np.strings.find(cells, ".") > 0)] = Spelling.POINT
        if (unclear := spellings == Spelling.UNCLEAR).any():
            advice = "may have a decimal mark or a thousands separator; give it more or fewer than three decimals"
            raise self.refusal(int(unclear.argmax()), column, advice)
        cells = np.where(spellings == Spelling.NO_VALUE, "nan", cells)
        return map(str.translate, cells, map(IN_PYTHON.__getitem__, spellings.tolist()))

    def where(self, row: int, column: int) -> str:
        """A cell's place, to start a message with."""
        return f"{self.path}: line {self.lines[row]}, column '{printable(self.only(column).header[0])}'"

    def refusal(self, row: int, column: int, cause: str) -> InputError:
        return InputError(f"{self.where(row, column)}: '{printable(self.cells[row, column])}' {cause}")

    def refuse(self, wrong: NDArray[np.bool_], column: int, cause: str) -> None:
        """Raise InputError for the first row that is `wrong`, if there is one."""
        if wrong.any():
            raise InputError(f"{self.where(int(wrong.argmax()), column)}: {cause}")

    def _plain(self, column: int) -> Floats | None:
        """The values, if all have the file's decimal mark and nothing else. That is usual, and much the quicker."""
        cells = self.cells[:, column]
        if self.marks == {Spelling.COMMA} and not np.strings.count(cells, ".").any():
            cells = np.strings.replace(cells, ",", ".")
        elif self.marks != {Spelling.POINT} and self.separator != ",":
            return None
        with contextlib.suppress(ValueError), np.errstate(over="ignore"):
            values = cells.astype(float)
            if np.isfinite(values).all() and not np.strings.count(cells, "_").any():  # Python reads 1_0 as 10
                return values
        return None


def read_table(path: Path, is_header: IsHeader | None = None) -> Table:
    """The header is the first row that `is_header` accepts, or else the row of names just above the numbers."""
    text = read_text(path, MAX_MB)
    text = text if text.isascii() else LEGACY_BYTE.sub(UNKNOWN_LETTER, text)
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
    top_rows = [cells for _, cells, _ in top]
    head = find_head(top_rows, is_header, path)
    header_line, width, head_rows = top[head.start][0], len(head.names), top_rows[head.start : head.end]
    if next(itertools.islice(_lines(text), header_line - 1, None)).rstrip('" \n').endswith(separator):
        width += all(len(cells) == width + 1 for cells in top_rows[head.end :])  # a last column without a name
    remarks, lines, lengths = top_rows[: head.start], array("I"), array("I")
    too_wide: list[tuple[int, int]] = []  # the first such row, and its cells; it may yet be part of the footer

    def rows() -> Iterator[list[str]]:
        for line, cells, length in itertools.chain(top[head.end :], records):
            if cells[0].startswith("#") and not any(map(is_number, cells[1:])):
                remarks.append([" ".join(cells)])
            elif cells not in head_rows:  # joined files repeat their headers
                if len(cells) != width:
                    if len(cells) > width and not too_wide:
                        too_wide.append((len(lines), len(cells)))
                    cells = [*(cells + [""] * width)[: width - 1], " ".join(cells[width - 1 :])]
                lines.append(line)
                lengths.append(length)
                yield cells

    most = min(MAX_ROWS, MAX_CELLS // width)
    body = _packed(itertools.chain.from_iterable(itertools.islice(rows(), most + 1)), width)
    if (end := len(body)) > most:
        raise too_many
    if not end:
        raise InputError(f"{path}: there are no rows below the header on line {header_line}")
    while end > max(1, len(body) - _SAMPLE_ROWS) and is_footer(body[end - 1].tolist()):
        end -= 1
    if too_wide and too_wide[0][0] < end:
        row, count = too_wide[0]
        raise InputError(
            f"{path}: line {lines[row]} has {count} cells, but the header on line {header_line} has {width}"
            + "; with commas between cells, numbers need a decimal point" * (separator == ",")
        )
    said = [" ".join(cells).strip() for cells in remarks + body[end:].tolist()]
    marks = _MARKS.intersection(map(spelling_of, body[: min(end, _SAMPLE_ROWS)].flat))
    if not marks and (declared := re.search(r"Decimalpoint (comma|dot|point)", " ".join(said))):  # SMA
        marks = {Spelling.COMMA if declared[1] == "comma" else Spelling.POINT}
    notes = head.kinds or legend(head.names, said)
    header, units, notes = ((texts + [""] * width)[:width] for texts in (head.names, head.units, notes))
    table = Table(path, header, units, notes, body[:end], lines[:end], marks, separator, "\n".join(said))
    if separator == ",":
        _refuse_split_numbers(table, np.asarray(lengths)[:end])
    return table


def _refuse_split_numbers(table: Table, lengths: NDArray[Any]) -> None:
    """An unquoted 1,040 is two cells, and where the last column is spare, the row is not too wide for the header.

    It shows in a row that has more commas than others, or in the leading zero.
    """
    last = table.cells[:, -1]
    whole = lengths[:-1][lengths[:-1] > 1]  # the last row may be cut off, and a time alone says nothing
    fewest = whole.min(initial=lengths.max())
    suspect = (lengths > fewest) & (last == "")[lengths == fewest].any()
    if len(set(last[:_SAMPLE_ROWS])) > 1:  # a code such as 001 would stay the same
        suspect[:_SAMPLE_ROWS] |= [bool(re.fullmatch(r"0(?!00)\d\d(\.\d+)?", cell)) for cell in last[:_SAMPLE_ROWS]]
    for row in np.flatnonzero(suspect).tolist():
        cells = table.cells[row, 1:].tolist()
        spilled = is_number(next(filter(None, reversed(cells)), ""))
        if spilled and (number := split_number(cells, decimal_comma=Spelling.POINT not in table.marks)):
            raise InputError(
                f"{table.path}: line {table.lines[row]}: '{printable(number)}' may be one number or two cells. Write "
                "a number without a comma; for two cells, give every row all its commas, and drop leading zeros"
            )


def _packed(cells: Iterable[str], width: int) -> NDArray[Any]:
    """In an array, a short cell takes a quarter of the memory that it would in a list."""
    return np.fromiter(cells, np.dtypes.StringDType()).reshape(-1, width)


def _bare(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold()))


def _lines(text: str) -> Iterator[str]:
    """A block of whole lines at a time, since a `StringIO` takes four bytes for each character."""
    return itertools.chain.from_iterable(io.StringIO(block[0]) for block in re.finditer(r"(?s:.{1,65536}).*\n?", text))


def _records(text: str, separator: str, path: Path) -> Iterator[tuple[int, list[str], int]]:
    """For each row that is not empty: its first line, its cells without the empty last ones, and their full count."""
    if long := re.search(rf"\n.{{{MAX_LINE}}}", f"\n{text}"):  # much quicker than ^
        line = text.count("\n", 0, long.start()) + 1
        raise InputError(f"{path}: line {line} is longer than the limit of {MAX_LINE:,} characters")
    reader = csv.reader(_lines(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for record in reader:
            cells = list(map(str.strip, record))
            while cells and not cells[-1]:
                cells.pop()
            if len(cells) > MAX_COLUMNS:
                raise InputError(f"{path}: line {line} has more than the limit of {MAX_COLUMNS} columns")
            if reader.line_num - line > 10:
                raise csv.Error
            if cells:
                yield line, cells, len(record)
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
