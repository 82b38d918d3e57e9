"""What the columns of a PMU recording hold, judged by their headings."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from akooc._files.errors import InputError
from akooc._files.table import UNKNOWN_LETTER, Table
from akooc._files.text import LEGACY_ADVICE, printable

_PARTS = {
    "magnitude": "magnitude|magn|mag|amplitude|rms|vphm|iphm",
    "angle": r"phase[ _]?angle|angle|ang|phase|phi|vpha|ipha",
    "real": r"real|(?<![a-z])re",
    "imaginary": r"imaginary|imag|(?<![a-z])im",
    "frequency": r"(?<!d)(?:frequency|freq|frq)|(?<![a-z])f",
    "stat": "(?<![a-z])stat",
    "status": "(?<![a-z])status(?:[ _]?(?:word|flags?))?",
}
_GAP = " _.:/-"
_ENDS = [(part, re.compile(rf"(.*?)(?:{words})", re.IGNORECASE)) for part, words in _PARTS.items()]
_STARTS = [(part, re.compile(rf"(?:{words})[{_GAP}]+(.+)", re.IGNORECASE)) for part, words in list(_PARTS.items())[:5]]
_UNIT = re.compile(
    r"\s*[\[(]([^\[\]()]*)[\])]$|[ _](deg|degrees|rad|radians|hz|°)$|(?<=[a-z]{3})_(k?[va])$", re.IGNORECASE
)
_TESTER_PHASOR = re.compile(r"(.*?) ?(Voltage|Current)(\d+) (Angle|Magnitude) ?(.*)", re.IGNORECASE)
_OPENPDC_PHASOR = re.compile(r"(?i)(.+)-P([MA])(\d+)(?::(\w*?)([VI])H?| ?\((\w+)\))?")  # the vendor precedes V or I
_MAGNITUDE_UNIT = re.compile(r"(k?)(v|a)(?:olts?|mps?|mperes?)?[ _]?(?:rms)?")


@dataclass(frozen=True, slots=True)
class Heading:
    column: int
    part: str  # a key of _PARTS
    name: str
    unit: str  # for a status word, "hex" or "decimal" where the tool is known
    station: str | None = None  # where the tool's headings name it
    channel: str = ""  # tells apart phasors that have the same name


@dataclass(frozen=True, slots=True)
class PhasorColumns:
    name: str
    kind: Literal["voltage", "current"]
    first: int  # the magnitude or the real part
    second: int
    scale: float
    rad_per_unit: float | None  # None for real and imaginary parts
    station: str | None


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
    parts = {heading.part for heading in _of_a_tool(cells) or filter(None, (parse_heading(0, cell) for cell in cells))}
    return parts >= {"magnitude", "angle"} or parts >= {"real", "imaginary"}


def _of_a_tool(cells: Sequence[str]) -> list[Heading]:
    """PMU Connection Tester's headings, or openPDC's. Their analogs and digitals may be named anything."""
    others: dict[str, tuple[str, str, str]] = {}
    found, has_dfdt = [], any(cell.endswith("DfDt") for cell in cells)
    for column, cell in enumerate(cells):
        # Without the Tester's label or its DfDt, "Voltage1 Angle (rad)" is somebody's own heading.
        if (match := _TESTER_PHASOR.fullmatch(cell[:200])) and (has_dfdt or (match[5] and not _UNIT.search(match[0]))):
            station, kind, number, part, label = match.groups()
            unit = "v" if kind.lower() == "voltage" else "a"
            found.append(Heading(column, part.lower(), label or kind + number, unit, station, kind + number))
            tags = {f"{station} frequency": ("frequency", ""), f"{station} status": ("stat", "hex")}
        elif match := _OPENPDC_PHASOR.fullmatch(cell[:200]):
            station, part, number, vendor, kind, unit = match.groups("")
            part, unit = "magnitude" if part in "Mm" else "angle", (unit or kind).lower().replace("i", "a")
            found.append(Heading(column, part, (kind.upper() or "P") + number, unit, station, number))
            tags = {f"{station}:{vendor}f": ("frequency", ""), f"{station}:{vendor}s": ("stat", "decimal")}
            tags |= {f"{station}-fq": ("frequency", ""), f"{station}-sf": ("stat", "decimal")}
        else:
            continue
        others |= {tag.strip().casefold(): (*meaning, station) for tag, meaning in tags.items()}
    for column, cell in enumerate(cells):
        if cell.casefold() in others:
            part, unit, station = others[cell.casefold()]
            found.append(Heading(column, part, station, unit, station))
    return found if {"magnitude", "angle"} <= {heading.part for heading in found} else []


def headings(table: Table) -> list[Heading]:
    pairs = enumerate(zip(table.header, table.units, strict=True))
    found = _of_a_tool(table.header) or [h for column, pair in pairs if (h := parse_heading(column, *pair))]
    for heading in found:
        if UNKNOWN_LETTER in heading.name:
            raise InputError(f"{table.path}: the heading '{printable(table.header[heading.column])}' {LEGACY_ADVICE}")
    # A status is a STAT word if it is named as a station is, and not as a breaker.
    stations = {"", "pmu", *(heading.name.casefold() for heading in found if heading.part == "frequency")}
    names = [heading.name.casefold() for heading in found if heading.part in ("magnitude", "real")]
    stated = {heading.name.casefold() for heading in found if heading.part == "stat"}
    return [
        replace(heading, part="stat") if heading.part == "status" else heading
        for heading in found
        if heading.part != "status"
        or (
            (own := heading.name.casefold()) not in stated
            and (own in stations or all(n.startswith(own) for n in names))
        )
    ]


def phasor_columns(table: Table, found: Sequence[Heading]) -> list[PhasorColumns]:
    channels: dict[tuple[str | None, str], dict[str, Heading]] = {}
    for heading in found:
        if heading.part not in ("frequency", "stat"):
            parts = channels.setdefault((heading.station, (heading.channel or heading.name).casefold()), {})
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
    name = printable(first.name, 200) or "V"
    return PhasorColumns(name, kind, first.column, second.column, scale, rad_per_unit, first.station)
