"""A run's checks as reports show them: in words, as a table, and the one that matters most."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache

from hil.metrics.figures import METRICS
from hil.report import page
from hil.verdict.outcome import Check, Verdict

_QUANTITIES = METRICS | {  # and what a band can watch
    "frequency_hz": "Frequency",
    "voltage_pu": "Voltage",
    "load_voltage_pu": "Load voltage",
    "loading_pu": "Loading",
    "p_kw": "Active power",
    "q_kvar": "Reactive power",
    "soc_pct": "State of charge",
    "shed_pct": "Load shed",
    "closed": "Breaker position (1 is closed)",
}
_REWORDED = {  # the names of the other checks, by pattern
    "^mode ": "Controller is in mode ",
    "^no mode ": "Controller is not in mode ",
    "^event ": "Controller reports ",
    "^no event ": "Controller does not report ",
    "^own setpoints": "Inverters return to their own setpoints",
    "^writes ": "Writes to the inverters ",
    "^setpoints not finite or": "Setpoints that are invalid or",
    r"\b(at|of) a DER\b": r"\1 an inverter",
}
# By how their names begin, the checks that take one line while they are met.
_FAMILIES = {
    "no harm: ": "No worse than droop alone, by {} measures",
    "IEEE 1547: ": "Inside {} ride-through curves taken from IEEE 1547",
}


def shortened(text: str) -> str:
    """A line that begins with a check's name, with a long list of events counted. Its detail names those raised."""
    events = r"^((?:no )?event )(?:[\w-]+ or ){3,}[\w-]+"
    return re.sub(events, lambda found: f"{found[1]}any of {found[0].count(' or ') + 1} conditions", text)


@lru_cache(1024)
def limit_words(name: str) -> str:
    first, space, rest = name.partition(" ")
    if first in _QUANTITIES:
        return _QUANTITIES[first] + space + rest
    name = shortened(name)
    for pattern, words in _REWORDED.items():
        name = re.sub(pattern, words, name)
    return name if "_" in first else name[:1].upper() + name[1:]


def finding_words(check: Check) -> str:
    """One sentence on a check that was missed, or nearly so."""
    if check.name.startswith("no harm: ") and check.detail:
        return f"{limit_words(check.name.removeprefix('no harm: '))}: {check.detail}."
    detail = f" ({check.detail})" if check.detail else ""
    if check.value is None or not (check.unit or check.passed):
        return f"{limit_words(check.name)}: not met{detail}."
    # With as many digits as it takes to differ from the limit.
    digits = next((n for n in range(3, 7) if float(f"{check.value:.{n}g}") not in (check.low, check.high)), 7)
    value = page.number(check.value, check.unit, digits + (check.unit == "Hz" and check.value > 10))
    return f"{limit_words(check.name)}: {value}{detail}, where {allowed(check)} is allowed."


def _is_yes_or_no(check: Check) -> bool:
    return check.name.endswith(" at the end") and not check.unit


def measured(check: Check) -> str:
    if _is_yes_or_no(check):
        return "yes" if check.value else "no"
    return "no value" if check.value is None else page.number(round(check.value, 6), check.unit)


def allowed(check: Check) -> str:
    if _is_yes_or_no(check):
        return "yes"
    low, high = page.number(check.low, check.unit), page.number(check.high, check.unit)
    if check.low is None:
        return "–" if check.high is None else f"≤\xa0{high}"
    return f"≥\xa0{low}" if check.high is None else f"{page.number(check.low)} to {high}"


def criteria_table(checks: Iterable[Check], verdict: Verdict) -> str:
    rows = [
        (
            page.badge("pass" if check.passed else "fail") if verdict != "error" else "–",
            limit_words(check.name) + page.note(check.detail),
            measured(check),
            allowed(check),
            page.number(margin(check), check.unit, digits=3),
        )
        for check in sorted(checks, key=lambda check: check.passed)
    ]
    return page.table(("Result", "Criterion", "Measured", "Allowed", "Margin"), rows, numeric=(2, 3, 4), stacked=True)


def condensed(checks: Sequence[Check]) -> list[Check]:
    """Each missed check in full, and each family of met ones by its member that is nearest its limit."""
    kept = [check for check in checks if not check.passed]
    met = [replace(check, detail="") for check in checks if check.passed]
    kept += [check for check in met if not check.name.startswith(tuple(_FAMILIES))]
    for prefix, words in _FAMILIES.items():
        if family := [check for check in met if check.name.startswith(prefix)]:
            nearest = max(family, key=used)
            other = "other " * any(check.name.startswith(prefix) for check in kept)
            name = f"{words.format(f'{len(family)} {other}'.strip())}. Nearest: {nearest.name.removeprefix(prefix)}"
            kept.append(replace(nearest, name=name))
    return kept


def deciding(checks: Sequence[Check]) -> Check | None:
    """The check that is missed by most, or else the one that is nearest its limit."""
    if missed := [check for check in checks if not check.passed]:
        return max(missed, key=excess)
    return max(checks, key=used, default=None)


def excess(check: Check) -> float:
    """How far past its limit a missed check is, as a share of the limit."""
    if check.value is None:
        return 1.0
    edge = check.low if check.low is not None and check.value < check.low else check.high
    return abs(check.value / edge - 1) if edge else 1.0


def used(check: Check) -> float:
    """The share of its limit or its band that a value takes up. It is 0 for a level with one limit, such as a peak."""
    if check.value is not None and check.low is not None and check.high is not None and check.high > check.low:
        return abs(2 * check.value - check.low - check.high) / (check.high - check.low)
    is_level = re.search(r"^(frequency_hz|(load_)?voltage_pu)|(frequency|voltage)_max|ANSI", check.name)
    return check.value / check.high if check.value and check.high and check.low is None and not is_level else 0.0


def margin(check: Check) -> float | None:
    """How far the value is inside its nearer limit. Negative if it is outside."""
    if check.value is None or _is_yes_or_no(check):
        return None
    sides = ((1, check.low), (-1, check.high))
    return min((sign * (check.value - edge) for sign, edge in sides if edge is not None), default=None)


def is_idle(check: Check) -> bool:
    """Met with a value that is zero, or as good as zero beside its limit."""
    return check.passed and check.value is not None and abs(check.value) <= 1e-3 * abs(check.high or 0)
