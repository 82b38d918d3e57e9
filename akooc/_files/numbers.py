"""Numbers as spreadsheets spell them around the world."""

import re
from collections.abc import Iterable

_BLANKS = frozenset(("", "-", "nan", "-nan", "na", "n/a", "#n/a", "null", "none"))
_TIDY = str.maketrans({"−": "-", "–": "-", **dict.fromkeys("\xa0\u202f\u2009'’", " ")})
_SPELLING = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d{{1,3}})?"
    )
    for mark, group in ((".", ","), (",", "."))
}


def is_blank(cell: str) -> bool:
    return cell.lower() in _BLANKS


def readings(cell: str) -> dict[str, str]:
    """`cell` in Python's spelling, for each decimal mark under which it is a number."""
    cell = cell.removeprefix("'").translate(_TIDY)
    return {
        mark: cell.replace(" ", "").replace("," if mark == "." else ".", "").replace(",", ".")
        for mark, spelling in _SPELLING.items()
        if len(cell) < 100 and spelling.fullmatch(cell)
    }


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell shows beyond doubt. 1.234 shows none, as it may be a thousand and more."""
    return {mark for cell in cells if len(found := readings(cell)) == 1 for mark in found}
