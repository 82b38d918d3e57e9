"""A run's checks as a table of criteria, and the one that matters most."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

from hil.report import page
from hil.report.words import allowed, is_yes_or_no, limit_words, measured
from hil.verdict.outcome import Check, Verdict

# By how their names begin, the checks that take one line while they are met.
_FAMILIES = {
    "no harm: ": "No worse than droop alone, by {} measures",
    "IEEE 1547: ": "Inside {} ride-through curves taken from IEEE 1547",
}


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
    """The share of its limit that an error or a time takes up. It is 0 for a level, such as a frequency."""
    is_level = re.search(r"^(frequency_hz|(load_)?voltage_pu)|(frequency|voltage)_max|ANSI", check.name)
    return check.value / check.high if check.value and check.high and check.low is None and not is_level else 0.0


def margin(check: Check) -> float | None:
    """How far the value is inside its nearer limit. Negative if it is outside."""
    if check.value is None or is_yes_or_no(check):
        return None
    sides = ((1, check.low), (-1, check.high))
    return min((sign * (check.value - edge) for sign, edge in sides if edge is not None), default=None)


def is_idle(check: Check) -> bool:
    """Met with a value that is zero, or as good as zero beside its limit."""
    return check.passed and check.value is not None and abs(check.value) <= 1e-3 * abs(check.high or 0)
