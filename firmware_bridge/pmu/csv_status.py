"""The STAT words of a CSV recording, which tools write in hexadecimal or in decimal, often without saying which."""

import re

from akooc._files.errors import InputError
from akooc._files.numbers import BLANKS
from akooc._files.table import Table
from firmware_bridge.c37118.frames import StationData
from firmware_bridge.pmu.csv_columns import Heading

_WORD = re.compile(r"(0x)?([0-9a-f]{1,10})(?:[.,]0+)?")
_GOOD = ("ok", "good", "valid", *BLANKS)
# openPDC keeps the device's word in the low half, and its own verdicts above: data invalid, sync lost, device error.
_OPENPDC_FLAGS = {1 << 19: 0x8000, 1 << 18: 0x2000, 1 << 16: 0x4000}


def status_words(table: Table, heading: Heading) -> list[int]:
    cells = table.cells[:, heading.column]
    tidy = {cell: cell.lower().removeprefix("'") for cell in dict.fromkeys(cells)}
    spelled = {cell: _WORD.fullmatch("0" if text in _GOOD else text) for cell, text in tidy.items()}
    bare = [found[2] for found in spelled.values() if found and not found[1]]
    shows_hex = any(not digits.isdecimal() or (len(digits) == 4 and digits[0] == "0") for digits in bare)
    base = 16 if heading.unit == "hex" or (shows_hex and heading.unit != "decimal") else 10
    settled = base == 16 or heading.unit in ("decimal", "dec") or any(len(digits) > 4 for digits in bare)

    def refusal(cell: str, cause: str) -> InputError:
        return table.refusal(int((cells == cell).argmax()), heading.column, cause)

    words = {}
    for cell, found in spelled.items():
        if not found or not (found[1] or base == 16 or found[2].isdecimal()):
            raise refusal(cell, "is not a STAT word, such as 0 or 0x2000")
        word, as_hex = int(found[2], 16 if found[1] else base), int(found[2], 16)
        # A STAT word has few bits set, so 8192 is decimal. 8000 would be good in decimal, and bad in hexadecimal.
        if not settled and _verdict(word) != _verdict(as_hex) and as_hex.bit_count() <= word.bit_count():
            raise refusal(cell, "may be hexadecimal or decimal; end the heading with (hex) or (decimal)")
        words[cell] = word & 0xFFFF
        for flag, bits in _OPENPDC_FLAGS.items():
            words[cell] |= bits if word & flag and (bits == 0x2000 or not words[cell] >> 14) else 0
    return [words[cell] for cell in cells]


def _verdict(stat: int) -> tuple[int, bool]:
    return stat >> 14, StationData(stat, 0.0, ()).synchronised
