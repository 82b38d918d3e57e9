"""How much delay, noise or loss a scenario takes before it misses a limit."""

from collections.abc import Callable
from dataclasses import dataclass

from hil.campaign.cases import Case
from hil.campaign.worker import attempt, check_code
from hil.run.results import repeat_command
from hil.scenario.file import Scenario
from hil.verdict.outcome import Outcome

RUNGS = 6  # the first step up is the range halved this many times
RESOLUTION = 0.04  # of the value found
MAX_BISECTIONS = 8


@dataclass(frozen=True, slots=True)
class Stress:
    name: str
    key: str | None  # of the scenario; None for a loss of frames, which is a fault to add
    low: float
    high: float
    unit: str = ""

    def applied(self, case: Case, scenario: Scenario, value: float) -> Case:
        # Expectations say how a controller reacts to the scenario's own faults, so a further stress voids them.
        settings: dict[str, object] = {"expect": []} if scenario.expectations else {}
        if self.key:
            return case.varied({**settings, self.key: value})
        faults = [*scenario.tables.get("fault", ()), {"kind": "link-loss", "start_s": 0, "probability": value}]
        return case.varied({**settings, "event_s": scenario.event_s, "fault": faults})


STRESSES = {
    stress.name: stress
    for stress in (
        Stress("delay", "inverters.delay_s", 0.0, 2.0, "s"),
        Stress("pmu-delay", "pmus.latency_s", 0.0, 2.0, "s"),
        Stress("noise", "pmus.noise", 0.001, 0.25, "pu"),  # a PMU with none at all looks frozen
        Stress("loss", None, 0.0, 1.0),
    )
}


@dataclass(frozen=True, slots=True)
class Search:
    stress: Stress
    case: Case
    code: str | None


@dataclass(frozen=True, slots=True)
class Boundary:
    stress: str
    seed: int
    passes_at: float | None  # None if it fails at the lowest value
    fails_at: float | None  # None if it passes at the highest
    verdict: str | None  # at `fails_at`: fail, or error if that run had none
    reason: str | None
    repeat: str | None


def find_boundary(search: Search) -> Boundary:
    check_code(search.code)
    stress, base = search.stress, search.case.scenario()
    failures: dict[float, tuple[Scenario, Outcome]] = {}

    def passes(value: float) -> bool:
        case = stress.applied(search.case, base, value)
        scenario = case.scenario()
        outcome = attempt(case, scenario)
        if outcome.verdict != "pass":
            failures[value] = scenario, outcome
        return outcome.verdict == "pass"

    good, bad = bracket(passes, stress.low, stress.high)
    if bad is None:
        return Boundary(stress.name, search.case.seed, good, None, None, None, None)
    scenario, outcome = failures[bad]
    reason = outcome.error or "; ".join(map(str, outcome.failures))
    return Boundary(
        stress.name, search.case.seed, good, bad, outcome.verdict, reason, repeat_command(scenario, outcome)
    )


def bracket(
    passes: Callable[[float], bool], low: float, high: float, rungs: int = RUNGS, resolution: float = RESOLUTION
) -> tuple[float | None, float | None]:
    """The last value that passed and the first that failed, going from `low` towards `high`, which may be lower.

    It climbs in doubling steps before it bisects, so a region that passes again further on does not mislead it.
    """
    good = bad = None
    for value in (low, *(_short(low + (high - low) / 2**rung) for rung in range(rungs, 0, -1)), high):
        if not passes(value):
            bad = value
            break
        good = value
    for _ in range(MAX_BISECTIONS):
        if good is None or bad is None or abs(bad - good) <= resolution * min(abs(bad), abs(bad - low)):
            break
        middle = _short((good + bad) / 2)
        good, bad = (middle, bad) if passes(middle) else (good, middle)
    return good, bad


def _short(value: float) -> float:
    return float(f"{value:.4g}")
