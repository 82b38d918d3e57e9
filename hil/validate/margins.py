"""How much slower, or more wrongly described, the equipment may be, and how large a load step, before a test fails."""

from dataclasses import asdict, dataclass, replace

from akooc._files.tables import Tables, merged
from hil.campaign.boundary import Stress, find_boundary
from hil.campaign.cases import Case
from hil.campaign.worker import Done
from hil.report.causes import cause_of
from hil.scenario.file import Scenario
from hil.scenario.site import scaled_droop

RUNGS = (1 / 8, 1 / 4, 1 / 2, 1)  # shares of the range. None can be skipped: more lag may pass where less fails
RESOLUTION = 0.25  # of the value found; 0.1 for the load step, which is read as a rating


@dataclass(frozen=True, slots=True)
class Margin(Stress):
    thin: float  # a margin nearer `low` than this is within what a datasheet may be out by
    change: str


def _delayed(scenario: Scenario, delay_s: float) -> Tables:
    ders = scenario.spec.names("der")
    slower = {name: {"delay_s": round(min(scenario.inverters.of(name).delay_s + delay_s, 10), 4)} for name in ders}
    return {"inverters": merged(scenario.tables.get("inverters", {}), {"der": slower})}


def _lagged(scenario: Scenario, lag_s: float) -> Tables:
    slower = {}
    for name in scenario.spec.names("der"):
        longest, *other = sorted(scenario.inverters.of(name).lags_s, reverse=True) or [0.0]
        slower[name] = {"lags_s": [round(min(longest + lag_s, 60), 4), *other]}
    return {"inverters": merged(scenario.tables.get("inverters", {}), {"der": slower})}


def _overstated(scenario: Scenario, factor: float) -> Tables:
    ders = scenario.site["der"]
    return {"site.der": {name: der | {"droop": scaled_droop(der["droop"], factor)} for name, der in ders.items()}}


def _understated(scenario: Scenario, factor: float) -> Tables:
    return _overstated(scenario, 1 / factor)


def _stepped(scenario: Scenario, p_kw: float) -> Tables:
    """It follows the test's own step, in place of it. Droop may carry what the DERs have no room to restore."""
    *earlier, last = scenario.tables["fault"]
    step = last | {"p_kw": p_kw, "q_kvar": float(f"{p_kw * last['q_kvar'] / (last['p_kw'] or 1):.4g}")}
    limits = {key: value for key, value in scenario.tables["limits"].items() if not key.startswith("steady_mean")}
    return {"fault": [*earlier, step], "limits": limits, "expect": []}


_MEASURE, _READ = "Measure the {} with akooc check --active.", "Read the droops from the inverters."
MARGINS = {
    "delay": Margin("More delay in the inverters", 0.0, 2.0, "s", _delayed, 0.05, _MEASURE.format("delay")),
    "lag": Margin("More lag in the inverters", 0.0, 4.0, "s", _lagged, 0.1, _MEASURE.format("lag")),
    "droop-high": Margin("The site file's droops too high", 1.0, 5.0, "times", _overstated, 1.25, _READ),
    "droop-low": Margin("The site file's droops too low", 1.0, 5.0, "times", _understated, 1.25, _READ),
    "step": Margin("The largest load step", 0.0, 1.0, "kW", _stepped, 0.1, "Keep load steps below that."),
}  # the last one's range and thinness are shares of the sources' rating


def find_margin(name: str, case: Case) -> Done:
    """`case` is a load step that passes."""
    margin = MARGINS[name]
    scale, resolution = (case.scenario().spec.capacity_kva, 0.1) if margin.unit == "kW" else (1.0, RESOLUTION)
    found, failure = find_boundary(case, replace(margin, high=scale * margin.high), RUNGS, resolution)
    found |= {"verdict": "pass", "stress": name, "title": margin.name, "unit": margin.unit, "change": margin.change}
    found["thin"] = found["passes_at"] < scale * margin.thin
    cause = failure and cause_of(failure.outcome)
    return Done(found | ({"cause": asdict(cause)} if cause else {}))
