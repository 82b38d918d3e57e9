"""What the columns of a PMU recording hold, judged by their headings."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from akooc._files.errors import InputError
from akooc._files.table import Table
from akooc._files.text import LEGACY_ADVICE, is_legacy, printable

_PARTS = {
    "magnitude": "magnitude|magn|mag|amplitude|rms|vphm|iphm",
    "angle": r"phase[ _]?angle|angle|ang|phase|phi|vpha|ipha",
    "real": r"real|(?<![a-z])re",
    "imaginary": r"imaginary|imag|(?<![a-z])im",
    "frequency": r"(?<!d)(?:frequency|freq|frq)|(?<![a-z])f",
    "stat": "(?<![a-z])stat",
}
_GAP = " _.:/-"
_ENDS = [(part, re.compile(rf"(.*?)(?:{words})", re.IGNORECASE)) for part, words in _PARTS.items()]
_STARTS = [(part, re.compile(rf"(?:{words})[{_GAP}]+(.+)", re.IGNORECASE)) for part, words in list(_PARTS.items())[:5]]
_UNIT = re.compile(
    r"\s*[\[(]([^\[\]()]*)[\])]$|[ _](deg|degrees|rad|radians|hz|°)$|(?<=[a-z]{3})_(k?[va])$", re.IGNORECASE
)
_MAGNITUDE_UNIT = re.compile(r"(k?)(v|a)(?:olts?|mps?|mperes?)?[ _]?(?:rms)?")


@dataclass(frozen=True, slots=True)
class Heading:
    column: int
    part: str  # a key of _PARTS
    name: str
    unit: str


@dataclass(frozen=True, slots=True)
class PhasorColumns:
    name: str
    kind: Literal["voltage", "current"]
    first: int  # the magnitude or the real part
    second: int
    scale: float
    rad_per_unit: float | None  # None for real and imaginary parts


def parse_heading(column: int, text: str, unit: str = "") -> Heading | None:
    text = " ".join(text[:200].split())
    if found := _UNIT.search(text):
        text, unit = text[: found.start()], found[1] or found[2] or found[3] or ""
    if re.search(r"rocof|df/?dt|rate of change|deviation", text, re.IGNORECASE):
        return None
    for part, pattern in _ENDS + _STARTS:
        if match := pattern.fullmatch(text):
            return Heading(column, part, match[1].strip(_GAP), unit.strip("[]() ").lower())
    return None


def is_header(cells: Sequence[str]) -> bool:
    parts = {heading.part for cell in cells if (heading := parse_heading(0, cell))}
    return parts >= {"magnitude", "angle"} or parts >= {"real", "imaginary"}


def headings(table: Table) -> list[Heading]:
    found = [parse_heading(column, *pair) for column, pair in enumerate(zip(table.header, table.units, strict=True))]
    for heading in found:
        if heading and is_legacy(heading.name):
            raise InputError(f"{table.path}: the heading '{printable(table.header[heading.column])}' {LEGACY_ADVICE}")
    return [heading for heading in found if heading]


def phasor_columns(table: Table, found: Sequence[Heading]) -> list[PhasorColumns]:
    channels: dict[str, dict[str, Heading]] = {}
    for heading in found:
        if heading.part not in ("frequency", "stat"):
            parts = channels.setdefault(heading.name.casefold(), {})
            if parts.setdefault(heading.part, heading) is not heading:
                raise InputError(f"{table.path}: two columns hold the {heading.part} of '{printable(heading.name)}'")
    phasors = []
    for parts in channels.values():
        if "magnitude" in parts and "angle" in parts:
            per_unit = 1.0 if parts["angle"].unit.startswith("rad") else math.pi / 180
            phasors.append(_phasor(parts["magnitude"], parts["angle"], per_unit))
        elif "real" in parts and "imaginary" in parts:
            phasors.append(_phasor(parts["real"], parts["imaginary"], None))
    if not phasors:
        raise InputError(
            f"{table.path}: neither C37.118 frames nor a recording with phasor columns such as 'VA mag' and "
            f"'VA angle'; the columns are: {printable(', '.join(table.header), 200)}"
        )
    return phasors


def _phasor(first: Heading, second: Heading, rad_per_unit: float | None) -> PhasorColumns:
    unit = _MAGNITUDE_UNIT.fullmatch(first.unit)
    last_word = re.split(r"[:/]", first.name)[-1].strip()
    current = (
        unit[2] == "a" if unit else re.search(r"^(?:i[\w+ ]{0,4}|c\d)$|\bcurr|[ _]i[abc1+]?$", last_word, re.IGNORECASE)
    )
    scale = 1000.0 if unit and unit[1] else 1.0
    kind: Literal["voltage", "current"] = "current" if current else "voltage"
    return PhasorColumns(printable(first.name, 200) or "V", kind, first.column, second.column, scale, rad_per_unit)
