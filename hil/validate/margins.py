"""How much slower, or more wrongly described, the equipment may be, and how large a load step, before a test fails."""

import copy
from collections.abc import Callable
from dataclasses import asdict, dataclass

from akooc._files.tables import Tables
from hil.campaign.boundary import bracket
from hil.campaign.cases import Case
from hil.campaign.worker import Done, attempt, check_code
from hil.report.causes import cause_of
from hil.run.results import repeat_command
from hil.scenario.file import Scenario
from hil.scenario.site import scaled_droop

RESOLUTION = 0.25  # of the value found; 0.1 for the load step, which is read as a rating


@dataclass(frozen=True, slots=True)
class Stress:
    title: str
    unit: str
    low: float
    high: float
    settings: Callable[[Scenario, float], Tables]
    thin: float  # a margin nearer `low` than this is within what a datasheet may be out by
    change: str


def _slower(scenario: Scenario, change: Callable[[Tables], Tables]) -> Tables:
    tables = copy.deepcopy(scenario.tables.get("inverters", {}))
    for name in scenario.spec.names("der"):
        tables.setdefault("der", {}).setdefault(name, {}).update(change(scenario.inverters.of(name).model_dump()))
    return {"inverters": tables}


def _delayed(scenario: Scenario, delay_s: float) -> Tables:
    return _slower(scenario, lambda own: {"delay_s": round(min(own["delay_s"] + delay_s, 10), 4)})


def _lagged(scenario: Scenario, lag_s: float) -> Tables:
    def longer(own: Tables) -> Tables:
        longest, *other = sorted(own["lags_s"], reverse=True) or [0.0]
        return {"lags_s": [round(min(longest + lag_s, 60), 4), *other]}

    return _slower(scenario, longer)


def _misstated(scenario: Scenario, factor: float) -> Tables:
    ders = scenario.site["der"]
    return {"site.der": {name: der | {"droop": scaled_droop(der["droop"], factor)} for name, der in ders.items()}}


def _stepped(scenario: Scenario, p_kw: float) -> Tables:
    """It follows the test's own step, in place of it. Droop may carry what the DERs have no room to restore."""
    *earlier, last = scenario.tables["fault"]
    step = last | {"p_kw": p_kw, "q_kvar": float(f"{p_kw * last['q_kvar'] / (last['p_kw'] or 1):.4g}")}
    limits = {key: value for key, value in scenario.tables["limits"].items() if not key.startswith("steady_mean")}
    return {"fault": [*earlier, step], "limits": limits, "expect": []}


STRESSES = {
    "delay": Stress(
        "More delay in the inverters", "s", 0.0, 2.0, _delayed, 0.05, "Measure the delay with akooc check --active."
    ),
    "lag": Stress(
        "More lag in the inverters", "s", 0.0, 4.0, _lagged, 0.1, "Measure the lag with akooc check --active."
    ),
    "droop-high": Stress(
        "The site file's droops too high", "times", 1.0, 5.0, _misstated, 1.25, "Read the droops from the inverters."
    ),
    "droop-low": Stress(
        "The site file's droops too low",
        "times",
        1.0,
        5.0,
        lambda s, x: _misstated(s, 1 / x),
        1.25,
        "Read the droops from the inverters.",
    ),
    "step": Stress("The largest load step", "kW", 0.0, 1.0, _stepped, 0.1, "Keep load steps below that."),
}  # the last one's range and thinness are shares of the sources' rating


@dataclass(frozen=True, slots=True)
class Search:
    stress: str
    case: Case  # a load step that passes
    code: str | None

    @property
    def name(self) -> str:
        return f"margin:{self.stress}"


def find_margin(search: Search) -> Done:
    check_code(search.code)
    stress, base = STRESSES[search.stress], search.case.scenario()
    scale, resolution = (base.spec.capacity_kva, 0.1) if stress.unit == "kW" else (1.0, RESOLUTION)
    failures: dict[float, Tables] = {}

    def passes(value: float) -> bool:
        if value == stress.low:
            return True
        case = search.case.varied(stress.settings(base, value))
        outcome = attempt(case, scenario := case.scenario())
        if cause := cause_of(outcome):
            failures[value] = {"cause": asdict(cause), "repeat": repeat_command(scenario, outcome)}
        return not cause

    good, bad = bracket(passes, stress.low, scale * stress.high, rungs=3, resolution=resolution)
    assert good is not None
    found = {"stress": search.stress, "title": stress.title, "unit": stress.unit, "passes_at": good, "fails_at": bad}
    found |= {"thin": good < scale * stress.thin, "change": stress.change, **(failures[bad] if bad else {})}
    return Done({"name": search.name, "verdict": "pass", **found}, {})
