"""The site's own law beside droop alone, and beside PI loops that are tuned for the very step that is judged."""

import math
from dataclasses import astuple, replace

import numpy as np

from hil.campaign.cases import Case
from hil.campaign.worker import Attempt, Done, Result
from hil.metrics.columns import restored_means
from hil.report.moves import own_moves
from hil.report.winner import FIGURES
from hil.run.results import repeat_command
from hil.run.runner import NO_CONTROLLER, run_scenario
from hil.scenario.file import Scenario
from hil.tuning.rehearsal import MAX_DERS
from hil.tuning.search import FIRST_SEED, Search, tune, usual_effort
from hil.verdict.outcome import Outcome

RIVALS = {"pi": "a tuned PI", "pi-tracking": "a tuned PI with load feed-forward"}
OWN = "own"
POINTS = 400  # of a line: few enough to keep in the journal


def laws_for(case: Case) -> tuple[str, ...]:
    """Tuning a larger fleet takes too long for a validation."""
    return tuple(RIVALS) if len(case.scenario().spec.ders) <= MAX_DERS else ()


def run_rival(law: str, case: Case) -> Done:
    scenario = case.scenario()
    # Only the figures count for a rival, so it need not keep the controller's log clean.
    free = replace(scenario, expectations=(), limits=scenario.limits.model_copy(update={"bands": ()}))
    first = FIRST_SEED + case.seed  # never the one that is judged
    options = tune(Search(free, law, "balanced", *usual_effort(free, law, "balanced"), first)).options
    return Done(_entry(law, scenario, run_scenario(scenario, controller=law, options=options, seed=case.seed)))


def entries_of(test: Attempt) -> list[Result]:
    """Of the site's own law and of droop alone, both of which the test of the load step has run."""
    runs = {OWN: test.outcome, NO_CONTROLLER: test.outcome.droop_alone}
    return [_entry(law, test.scenario, run) for law, run in runs.items() if run and not run.error]


def _entry(law: str, scenario: Scenario, outcome: Outcome) -> Result:
    return {
        "name": f"compare:{law}",
        "verdict": "error" if outcome.error else "pass",
        "law": law,
        "label": {OWN: outcome.controller, NO_CONTROLLER: "droop alone", **RIVALS}[law],
        "options": outcome.options,
        "metrics": {key: outcome.metrics[key] for key in FIGURES},
        "repeat": repeat_command(scenario, outcome),
        "sketch": _sketch(outcome, scenario.event_s - 1),
    }


def _sketch(outcome: Outcome, from_s: float) -> Result:
    """The inverters' means, and the moves that the controller made on purpose."""
    means = restored_means(outcome.trace, from_s)
    means = means[:, np.isfinite(means).all(axis=0)]
    time_s, hz, pu = means[:, :: math.ceil(means.shape[1] / POINTS) or 1].round(5).tolist()
    moves = [astuple(move)[:4] for move in own_moves(outcome, outcome.controller) if move.high > from_s]
    return {"time_s": time_s, "frequency_hz": hz, "voltage_pu": pu, "moves": moves}
