"""How far a stress can be raised before a scenario misses a limit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from akooc._files.tables import Tables
from hil.campaign.cases import Case
from hil.campaign.worker import Attempt, attempt
from hil.run.results import repeat_command
from hil.scenario.file import Scenario

RUNGS = (0, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1)  # shares of the range
RESOLUTION = 0.04  # of the value found
MAX_BISECTIONS = 8


@dataclass(frozen=True, slots=True)
class Stress:
    name: str
    low: float
    high: float  # may be below `low`
    unit: str
    settings: Callable[[Scenario, float], Tables]  # that apply it

    def applied(self, case: Case, value: float) -> Case:
        return case.varied(self.settings(case.scenario(), value))


def setting(key: str, scenario: Scenario, value: object) -> Tables:
    """Expectations say how a controller reacts to the scenario's own faults, so a further stress voids them."""
    return ({"expect": []} if scenario.expectations else {}) | {key: value}


def _losing_frames(scenario: Scenario, share: float) -> Tables:
    faults = [*scenario.tables.get("fault", ()), {"kind": "link-loss", "start_s": 0, "probability": share}]
    return {"event_s": scenario.event_s} | setting("fault", scenario, faults)


STRESSES = (
    Stress("delay", 0.0, 2.0, "s", partial(setting, "inverters.delay_s")),
    Stress("pmu-delay", 0.0, 2.0, "s", partial(setting, "pmus.latency_s")),
    Stress("noise", 0.001, 0.25, "pu", partial(setting, "pmus.noise")),  # a PMU with none at all looks frozen
    Stress("loss", 0.0, 1.0, "% of frames", _losing_frames),
)


def find_boundary(
    case: Case, stress: Stress, rungs: Sequence[float] = RUNGS, resolution: float = RESOLUTION
) -> tuple[Tables, Attempt | None]:
    """The figures, and the run at `fails_at`. `passes_at` is None if no value passes, and `fails_at` if none fails."""
    failure = None

    def passes(value: float) -> bool:
        nonlocal failure
        run = attempt(stress.applied(case, value))
        failure = failure if run.outcome.verdict == "pass" else run
        return failure is not run

    good, bad = bracket(passes, stress.low, stress.high, rungs, resolution)
    repeat = failure and repeat_command(failure.scenario, failure.outcome)
    return {"stress": stress.name, "seed": case.seed, "passes_at": good, "fails_at": bad, "repeat": repeat}, failure


def bracket(
    passes: Callable[[float], bool],
    low: float,
    high: float,
    rungs: Sequence[float] = RUNGS,
    resolution: float = RESOLUTION,
) -> tuple[float | None, float | None]:
    """The last value that passed and the first that failed. If `rungs` does not begin with 0, `low` is known to pass.

    It climbs the rungs before it bisects, so a region that passes again further on does not mislead it.
    """
    good, bad = low if rungs[0] else None, None
    for value in ({0.0: low, 1.0: high}.get(share, _short(low + share * (high - low))) for share in rungs):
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
