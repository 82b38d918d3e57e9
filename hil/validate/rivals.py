"""The site's own law beside droop alone, and beside PI loops that are tuned for the very step that is judged."""

from dataclasses import replace

from hil.campaign.cases import Case
from hil.campaign.worker import Done
from hil.run.results import repeat_command
from hil.run.runner import NO_CONTROLLER, run_scenario
from hil.tuning.rehearsal import MAX_DERS
from hil.tuning.search import FIRST_SEED, Search, tune, usual_effort
from hil.validate.sketch import sketch

RIVALS = {"pi": "a tuned PI", "pi-tracking": "a tuned PI with load feed-forward"}
OWN = "own"
FIGURES = ("settling_s", "frequency_rms_hz", "voltage_rms_pu")


def laws_for(case: Case) -> tuple[str, ...]:
    """Tuning a larger fleet takes too long for a validation."""
    return (*(RIVALS if len(case.scenario().spec.ders) <= MAX_DERS else ()), OWN, NO_CONTROLLER)


def run_entry(law: str, case: Case) -> Done:
    """`law` is a rival, "none", or OWN."""
    scenario, options = case.scenario(), {}
    if law in RIVALS:
        # Only the figures count for a rival, so it need not keep the controller's log clean.
        free = replace(scenario, expectations=(), limits=scenario.limits.model_copy(update={"bands": ()}))
        first = FIRST_SEED + case.seed  # never the one that is judged
        options = tune(Search(free, law, "balanced", *usual_effort(free, law, "balanced"), first)).options
    outcome = run_scenario(scenario, controller=None if law == OWN else law, options=options, seed=case.seed)
    label = {OWN: outcome.controller, NO_CONTROLLER: "droop alone", **RIVALS}[law]
    found = {"law": law, "label": label, "options": options, "metrics": {key: outcome.metrics[key] for key in FIGURES}}
    found |= {"repeat": repeat_command(scenario, outcome), "sketch": sketch(outcome, scenario.event_s - 1)}
    return Done(found | {"verdict": "error" if outcome.error else "pass"})
