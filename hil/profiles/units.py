"""The unit of a profile's column, where the file states it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain

from akooc._files.dates import HOUR_S, is_time
from akooc._files.errors import InputError
from akooc._files.numbers import is_number
from akooc._files.table import Table
from akooc._files.text import printable

COUNTER = re.compile(r"(?i)counter|meter.?reading|register|cumul|lifetime|total.?yield|e.total|z[äa]e?hlerstand")

_TIMES = r"(?:[^\w\n/,(\[]|_){0,3}"  # whatever joins kW to h
_HOURS = "h|hrs?|hours?"
_UNIT = re.compile(
    rf"(?i)(k|m|g|kilo|mega|)[- ]?(w|watts?|j|joules?)(?:{_TIMES}({_HOURS}))?(?:[_ ]?(?:ac|dc|el|(?<=[km]w)e))?"
    r"(?: ?/ ?(h|\d+ ?min))?"
)
_WORD = re.compile(rf"(?i)[^\W_]*(?:w|watts?){_TIMES}(?:{_HOURS})(?![^\W_]|/)|[^\W_]+(?:/(?:m\^?[2²]|h|kWp)\b)?")
_PREFIXES = {"": 1e-3, "k": 1.0, "kilo": 1.0, "m": 1e3, "mega": 1e3, "g": 1e6}
_NOT_POWER = re.compile(r"(?i)[km]?(?:var?h?|v|ah?|wp|btu(?:/hr?)?)|hp|%|p\.?u\.?|°?[cf]|hz|[km]?wh?/.+")
# Among other words. A lone W counts only where a unit would stand.
_MENTION = re.compile(
    r"(?im)(?:(?:(?<![a-z])|(?-i:(?=[KMW]|kW)))"  # at the start of a word, in camel case too
    rf"((?:[kmg]w|(?:kilo|mega)?watts?)(?:{_TIMES}(?:{_HOURS}))?|wh|[kmg]j|[km]?varh?|[km]vah?)"
    r"|(?:[\[(_:=\d] ?|\bin |^)(w)|(?:[\[(]|\bin )(%)|(?<![a-z])(p\.?u)"
    r"|(?:\bin |current\W\W?)(amp(?:ere)?s?|(?-i:A)|per ?cent|per unit|hp|btu))(?![a-z]|/m\^?[2²]|/kwp)"
    r"|([kmg]wh)"  # no word has these letters, so they count inside one too
)
# No list could hold the units of every language. So these are the last words of a heading that are known to be none.
_PLAIN = re.compile(r"(\bp(ac|dc|v)?|power|load|demand|output|generation|solar|value|leistung|\blast|kw|^)$")
_QUALIFIERS = {"total", "mean", "average", "avg", "ac", "dc", "l", "profile"}
_OTHER_QUANTITY = re.compile(r"^[eiqsuv] |\b(amp(ere)?s?|current|volt(s|age)?|reactive|apparent)\b|blind|schein")
_SETTLE = (
    "set profile.scale to the kW that one of its units stands for, which is 1 for kW. For energy, give the kWh, "
    'and set profile.kind = "energy" or "counter"'
)
_POWER_IN_W = re.compile(r"(?i)(\bp\w{0,2}|power|load|demand|output|leistung|\bin) ?w$")
_TITLED = re.compile(
    rf"(?i)\b(?:units?|uom|einheit|(?:values|power|energy) (?:are )?in)\W+([^\W\d][\w/]*(?:{_TIMES}(?:{_HOURS})\b)?)"
)
# A factor that the values may or may not have in them. PVWatts' titles have a capacity factor and other ratios.
_FACTOR = re.compile(
    r"(?im)(?:(?:multipl(?:ier|y|ied|i[ck]at)|(?<!leistungs)faktor|wandler)[^\d]{0,40}"
    r"|(?:\bscal(?:ed?|ing)|divi(?:ded?|sor)|(?<!power.)(?<!load.)(?<!capacity.)\bfactor|\b[cpv]ts?|\bgain|\bconstant"
    r"|(?:^|transformer.|turns.|meter.)ratio)(?:\W{1,3}(?:factor|ratio|by|of|is|x))*\W{1,5}(?!0\d))"
    r"(?P<number>\d[\d.,/:]*)"
    r"|(?<![a-z\d])(?<!\d )[x×*] ?(?:10+|0[.,]0*1)\b|(?:[km]?wh?|watts?) ?(?:[x×*] ?[\d.]+|/ ?10+\b(?! ?min))"
    r"|(?:[\[(]|\b(?:in|of) |units?\W{1,3})(?:10+|0[.,]0*1) ?[km]?wh?\b|\b(?:ten|hundred|thousand)(?:s|ths) of"
    r"|in thousands"
)
_FACTOR_HEADING = re.compile(r"(?i)multipl|\bscal(e|ing)|[cpv]t.ratio|wandler|^fa[ck]tor$")
_ONE = re.compile(r"1(,00?|\.0+|[/:]1)?[.,]?")
_BRACKETS = re.compile(r"[\[({]\s*(?:in )?([^\[\](){}]*?)\s*[\])}]")


@dataclass(frozen=True, slots=True)
class Unit:
    name: str = field(compare=False)
    factor: float  # to kW or kWh
    is_energy: bool

    @property
    def and_kind(self) -> str:
        """What else a profile must say once it has a `scale`."""
        return ', and profile.kind = "energy" or "counter"' if self.is_energy else ""


def read_unit(table: Table, column: int, kind: str | None, owner: str) -> Unit:
    """`owner` is the name of the load or the PV, which a heading may repeat."""
    place = f"{table.path}: '{printable(table.header[column])}'"
    stated, is_energy = next(filter(_is_unit, _statements(table, column)), ""), kind in ("energy", "counter")
    unit = _parsed(stated) if stated else Unit("kWh (assumed)" if is_energy else "kW (assumed)", 1.0, is_energy)
    if unit is None:
        advice = f"choose another column, or {_SETTLE}"
        raise InputError(f"{place} is in {printable(stated)}, which is neither active power nor energy; {advice}")
    doubts = _against_stated(table, unit, kind) if stated else _against_assumed(table, column, unit, kind, owner)
    if doubt := next(chain(doubts, _factors(table, column, unit)), None):
        raise InputError(f"{place} {doubt}")
    return unit


def _against_stated(table: Table, unit: Unit, kind: str | None) -> Iterator[str]:
    if kind and unit.is_energy == (kind == "power"):
        yield f'is in {unit.name}, which does not fit kind = "{kind}"; set profile.scale too'
    titles = re.findall(r"(?m)^[^:\d\n]+$", table.remarks)  # not a legend, nor a figure such as "Size (kW): 4"
    for others in (_of_all_columns(table), list(filter(_parsed, _mentioned("\n".join(titles))))):
        if others and unit not in map(_parsed, others):
            yield f"is in {unit.name}, but the file also gives its unit as {printable(others[0])}; {_SETTLE}"


def _against_assumed(table: Table, column: int, assumed: Unit, kind: str | None, owner: str) -> Iterator[str]:
    for other in _mentions(table, column):
        unit = _parsed(other)
        if not unit or unit.factor != 1 or (unit.is_energy and not assumed.is_energy):
            setting = f"= {unit.factor:g}{unit.and_kind}" if unit else "to the kW that one of them stands for"
            yield (
                f"has no clear unit, and the file names {other}. If the column is in {assumed.name.split()[0]}, set "
                f"profile.scale = 1; if in {other}, set profile.scale {setting}"
            )
    if not kind and (re.search("(?i)energ|yield", table.header[column]) or COUNTER.search(table.header[column])):
        yield "may be energy, and has no unit; set profile.kind, which then means kW or kWh"
    if not kind and not _is_plain_power(table, column, owner):
        yield f"has no unit that is known here; {_SETTLE}"


def _factors(table: Table, column: int, unit: Unit) -> Iterator[str]:
    """A doubt for each in the titles, in the column's heading, or in a column of their own."""
    texts = [table.remarks, f"{table.header[column]} {table.units[column]}"]
    for heading, cells in zip(table.header, table.cells.T, strict=True):
        if _FACTOR_HEADING.search(heading):
            texts += [f"{heading}: {cell}" for cell in dict.fromkeys(cells)]
    for found in _FACTOR.finditer("\n".join(texts)):
        if not _ONE.fullmatch(found["number"] or ""):
            yield (
                f"is in {unit.name}, and the file states a factor, '{printable(found[0])}'. If the values have it in "
                f"them, set profile.scale = {unit.factor:g}{unit.and_kind}; if not, multiply that scale by the factor"
            )


def _is_plain_power(table: Table, column: int, owner: str) -> bool:
    """Whether nothing that we cannot read stands where a unit would."""
    if any(text.strip("[]()- ") for text in (table.units[column], *_beside(table), *_TITLED.findall(table.remarks))):
        return False
    heading = re.sub(r"(?i)\d ?[km]wp?\b", "", table.header[column][:300])  # without the size in "1 MW roof"
    words, known = _letters(heading), _QUALIFIERS.union(_letters(owner))
    rest = " ".join(word for word in words if word not in known)
    titled = re.search(r"(?i)(\bin |[(\[])kw\b", table.remarks)
    return bool(titled or _PLAIN.search(rest)) and not _OTHER_QUANTITY.search(f"{rest} ")


def _letters(text: str) -> list[str]:
    """The words and signs, without numbers."""
    return re.findall(r"[^\W\d_]+|[%°$£€]", text.casefold())


def _parsed(text: str) -> Unit | None:
    if not (found := _UNIT.fullmatch(text)):
        return None
    prefix, base, hours, per = found.groups("")
    joules = base[0] in "jJ"
    if per.lower() == "h" and not (joules or hours):  # people write kW/h for both kW and kWh
        return None
    factor = 1e-6 if prefix + base == "mW" else _PREFIXES[prefix.lower()] / (HOUR_S if joules else 1)
    return Unit(text.replace("kw", "kW"), factor, bool(joules or hours) and per.lower() != "h")


def _is_unit(text: str) -> bool:
    return bool(_parsed(text) or _NOT_POWER.fullmatch(text))


def _statements(table: Table, column: int) -> Iterator[str]:
    """All that may state the column's own unit, the surest first."""
    heading = table.header[column][:300]
    yield table.units[column].strip("[]() ")
    yield from re.findall(r"[\])}] +([kMG]Wh?)$", heading)  # as in "Wing (W) kW"
    yield from (text for text in _BRACKETS.findall(heading)[::-1] if not re.fullmatch("[A-CF]", text))  # not a phase
    words = _WORD.findall(re.sub(r"(?<=[a-z]{2})(?=[kKM]Wh?$|Wh?$)", " ", heading))
    if re.search(r"(?i)(?<![^\W_])([kmg]|kilo|mega)[-_ ]w(h|atts?)?(?![^\W_]|/m)", heading):  # a prefix, or a name
        words = []
    yield from (word for word in words[-1:] if len(word) > 1 or (word in "Ww" and not _may_be_a_name(heading)))
    # Further in, one letter is no unit, and nor is the size in "1 MW roof". In "kW hour average" and "kilowatt heures"
    # it is open where the unit ends.
    for before, word in zip(["", *words], words, strict=False):
        if _UNIT.fullmatch(word) and not before.isdecimal() and not re.search(r"(?i)^.$| |watt$", word):
            yield word
    yield from _BRACKETS.findall(table.notes[column][:300])[::-1]
    yield from (text for text in _BRACKETS.findall(heading) if text in "AC")
    if len(_beside(table)) > 1:
        raise InputError(f"{table.path}: the rows have several units; keep those of one quantity")
    yield from _of_all_columns(table)
    if heading == "P" and "H_sun" in table.header:  # PVGIS, without its legend
        yield "W"


def _of_all_columns(table: Table) -> list[str]:
    """The unit in a column of units, and that in the titles if they state just one."""
    titled = set(filter(_is_unit, _TITLED.findall(table.remarks)))
    return [*filter(_is_unit, _beside(table)), *(titled if len(titled) == 1 else ())]


def _beside(table: Table) -> set[str]:
    """What a column of units says, if there is one."""
    column = table.find("unit", "units", "uom", "einheit")
    return set() if column is None else set(table.cells[:, column]) - {""}


def _may_be_a_name(heading: str) -> bool:
    """The W of "Building W" may be, unlike that of "Power W" or "building_w"."""
    return bool(re.search(r"[^\W_][- ]?[Ww]$", heading)) and not _POWER_IN_W.search(heading)


def _mentions(table: Table, column: int) -> Iterator[str]:
    """The units of power and energy that the file names anywhere else."""
    if re.search(r"[- ][Ww]$|[a-z]W$", table.header[column]):
        yield "W"
    yield from _mentioned(re.sub(r"\d ?[a-zA-Z]+", "", table.header[column]))  # without the size in "1 MW roof"
    # A voltage in pu, or a kvar beside it, casts no doubt on a column in kW.
    beside = [*table.header[:column], *table.header[column + 1 :], *table.units]
    yield from (unit for text in beside for unit in _mentioned(text) if not re.match("(?i)kva|[ap%]", unit))
    yield from _mentioned(table.remarks)
    for cells in table.cells.T:
        first = next(filter(None, cells), "0")
        if not (is_number(first) or is_time(first)):
            yield from (unit for text in dict.fromkeys(cells) for unit in _mentioned(text))


def _mentioned(text: str) -> Iterator[str]:
    return (found[found.lastindex or 0] for found in _MENTION.finditer(text))
