"""Checks and metrics, as reports name them."""

import re
from functools import lru_cache

from hil.metrics.figures import METRICS
from hil.report.page import number
from hil.verdict.outcome import Check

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


def missed_words(check: Check) -> str:
    """One sentence on a check that was missed."""
    if check.name.startswith("no harm: ") and check.detail:
        return f"{limit_words(check.name.removeprefix('no harm: '))}: {check.detail}."
    detail = f" ({check.detail})" if check.detail else ""
    if check.value is None or not check.unit:
        return f"{limit_words(check.name)}: not met{detail}."
    # With as many digits as it takes to differ from the limit.
    digits = next((n for n in range(3, 7) if float(f"{check.value:.{n}g}") not in (check.low, check.high)), 7)
    value = number(check.value, check.unit, digits + (check.unit == "Hz" and check.value > 10))
    return f"{limit_words(check.name)}: {value}{detail}, where {allowed(check)} is allowed."


def is_yes_or_no(check: Check) -> bool:
    return check.name.endswith(" at the end") and not check.unit


def measured(check: Check) -> str:
    if is_yes_or_no(check):
        return "yes" if check.value else "no"
    return "no value" if check.value is None else number(round(check.value, 6), check.unit)


def allowed(check: Check) -> str:
    if is_yes_or_no(check):
        return "yes"
    low, high = number(check.low, check.unit), number(check.high, check.unit)
    if check.low is None:
        return "–" if check.high is None else f"≤\xa0{high}"
    return f"≥\xa0{low}" if check.high is None else f"{number(check.low)} to {high}"
