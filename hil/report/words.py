"""Checks and metrics, as reports name them."""

import math
import re

from hil.report import page
from hil.verdict.outcome import Check

METRIC_WORDS = {
    "settling_s": "Settling time",
    "frequency_rms_hz": "Frequency error, RMS over 2\xa0s from the event",
    "voltage_rms_pu": "Voltage error, RMS over 2\xa0s from the event",
    "steady_frequency_rms_hz": "Frequency error, RMS over the last 2\xa0s",
    "steady_voltage_rms_pu": "Voltage error, RMS over the last 2\xa0s",
    "sharing_error": "Active-power sharing error in the last 2\xa0s",
    "peak_loading_pu": "Peak loading in the last 2\xa0s",
    "rs_mean": "Deviation index after the event, mean",
    "rs_peak": "Deviation index after the event, peak",
    "frequency_min_hz": "Lowest frequency",
    "frequency_max_hz": "Highest frequency",
    "voltage_min_pu": "Lowest voltage",
    "voltage_max_pu": "Highest voltage",
}
PLANT_WORDS = {  # shown where the plant has such a part
    "load_voltage_min_pu": "Lowest voltage at a load",
    "load_voltage_max_pu": "Highest voltage at a load",
    "steady_load_voltage_min_pu": "Lowest voltage at a load, mean over the last 2\xa0s",
    "steady_load_voltage_max_pu": "Highest voltage at a load, mean over the last 2\xa0s",
    "diesel_power_min_pu": "Lowest power of a running diesel set",
    "diesel_loading_max_pu": "Highest loading of a diesel set, on its kVA",
    "soc_min_pct": "Lowest state of charge",
    "soc_max_pct": "Highest state of charge",
}
_OTHER_WORDS = {
    "steady_mean_frequency_error_hz": "Frequency error, mean over the last 2\xa0s",
    "steady_mean_voltage_error_pu": "Voltage error, mean over the last 2\xa0s",
    "steady_loading_pu": "Highest loading of an inverter, mean over the last 2\xa0s",
    "loading_max_pu": "Highest loading of an inverter",
    "steady_voltage_min_pu": "Lowest voltage, mean over the last 2\xa0s",
    "steady_voltage_max_pu": "Highest voltage, mean over the last 2\xa0s",
    "final_load_voltage_min_pu": "Lowest voltage at a load, at the end",
    "final_load_voltage_max_pu": "Highest voltage at a load, at the end",
    "frequency_hz": "Frequency",  # and from here on, what a band can watch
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
_UNITS = {"us_per_s": "µs/s", "us": "µs", "pct": "%", "mb": "MB", "count": "", "hz": "Hz", "deg": "°"}
_UNITS |= {unit.lower(): unit for unit in ("s", "ms", "pu", "kW", "kvar", "kVA")}


def name_and_unit(key: str) -> tuple[str, str]:
    """Of a key that may end in its unit."""
    suffix = next((suffix for suffix in _UNITS if key.endswith(f"_{suffix}")), "")
    return key.removesuffix(f"_{suffix}").replace("_", " "), _UNITS.get(suffix, "")


def shortened(text: str) -> str:
    """A line that begins with a check's name, with a long list of events counted. Its detail names those raised."""
    return re.sub(r"^((?:no )?event )(?:[\w-]+ or ){3,}[\w-]+", _counted, text)


def _counted(events: re.Match[str]) -> str:
    return f"{events[1]}any of {events[0].count(' or ') + 1} conditions"


def limit_words(name: str) -> str:
    first, space, rest = name.partition(" ")
    if words := (METRIC_WORDS | PLANT_WORDS | _OTHER_WORDS).get(first):
        return words + space + rest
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
        return "–" if check.high is None else f"≤\N{NO-BREAK SPACE}{high}"
    return f"≥\N{NO-BREAK SPACE}{low}" if check.high is None else f"{page.number(check.low)} to {high}"


def is_idle(check: Check) -> bool:
    """Met with a value that is zero, or as good as zero beside its limit."""
    return check.passed and check.value is not None and abs(check.value) <= 1e-3 * abs(check.high or 0)


def margin(check: Check) -> float | None:
    """How far the value is inside its nearer limit. Negative if it is outside."""
    if check.value is None or (check.low is None and check.high is None) or _is_yes_or_no(check):
        return None
    above = math.inf if check.low is None else check.value - check.low
    return min(above, math.inf if check.high is None else check.high - check.value)
