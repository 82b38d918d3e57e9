"""The site's own law beside droop alone, and beside PI loops that are tuned for the very step that is judged."""

from dataclasses import dataclass, replace

from hil.campaign.cases import Case
from hil.campaign.worker import Done, check_code
from hil.run.results import repeat_command
from hil.run.runner import NO_CONTROLLER, run_scenario
from hil.tuning import search
from hil.tuning.rehearsal import MAX_DERS
from hil.validate.sketch import sketch

RIVALS = ("pi", "pi-tracking")
OWN = "own"
FIGURES = ("settling_s", "frequency_rms_hz", "voltage_rms_pu")


@dataclass(frozen=True, slots=True)
class Entry:
    law: str  # a rival, "none", or OWN
    case: Case
    code: str | None

    @property
    def name(self) -> str:
        return f"compare:{self.law}"


def laws_for(ders: int) -> tuple[str, ...]:
    """Tuning a larger fleet takes too long for a validation."""
    return (*(RIVALS if ders <= MAX_DERS else ()), OWN, NO_CONTROLLER)


def run_entry(entry: Entry) -> Done:
    check_code(entry.code)
    scenario, seed, options = entry.case.scenario(), entry.case.seed, {}
    if entry.law in RIVALS:
        # Only the figures count for a rival, so it need not keep the controller's log clean.
        free = replace(scenario, expectations=(), limits=scenario.limits.model_copy(update={"bands": ()}))
        # The seed also sets when each meter refreshes, so gains that suit one seed may not suit the next.
        polled = scenario.instruments.keys() & set(scenario.spec.names("der"))
        points, seeds = search.EFFORT_NOISY if polled else search.EFFORT_REHEARSED
        first = search.FIRST_SEED + seed  # never the one that is judged
        options = search.tune(search.Search(free, entry.law, "balanced", points, seeds, first)).options
    outcome = run_scenario(scenario, controller=None if entry.law == OWN else entry.law, options=options, seed=seed)
    label = {OWN: outcome.controller, NO_CONTROLLER: "droop alone"}.get(entry.law, f"tuned {entry.law}")
    found = {"label": label, "options": options, "metrics": {name: outcome.metrics[name] for name in FIGURES}}
    found |= {"repeat": repeat_command(scenario, outcome), "sketch": sketch(outcome, scenario.event_s - 1)}
    return Done({"name": entry.name, "verdict": "error" if outcome.error else "pass", "law": entry.law, **found}, {})
