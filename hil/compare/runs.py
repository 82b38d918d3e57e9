"""Running every controller on every seed, and keeping only what the table and the plots need."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from edge.site.fleet import Floats
from hil.campaign.pool import Pool
from hil.compare.variants import Variant
from hil.metrics.columns import restored_means
from hil.metrics.figures import WINDOW_S
from hil.report.folder import write_results
from hil.run.results import result_tables
from hil.run.runner import prepare, run_scenario
from hil.scenario.file import Scenario
from hil.scenario.gains import Tuning, tuned_options
from hil.tuning.search import TUNABLE
from hil.verdict.outcome import Outcome

_BULKY = ("files", "changes", "versions")  # of a run's result; its repeat command brings them back


@dataclass(frozen=True, slots=True)
class Run:
    result: dict[str, Any]  # as in result.json
    means: Floats  # around the event: a row of times, and the DERs' mean frequency and voltage


@dataclass(frozen=True, slots=True)
class Entry:
    """One controller on one scenario."""

    scenario: Scenario
    variant: Variant
    untuned: bool  # it has gains to tune, and none were found for this plant
    folder: Path | None  # of the first seed's report
    runs: tuple[Run, ...] = ()  # by seed


def plan(
    scenarios: Sequence[Scenario], variants: Sequence[Variant], tunings: Mapping[str, Tuning] | None, out: Path | None
) -> list[Entry]:
    """Every pairing, checked, so that a wrong option shows before the first run."""
    entries = []
    for s, scenario in enumerate(scenarios, 1):
        for v, variant in enumerate(variants, 1):
            plant, law = scenario.spec.name, variant.law
            own = tunings[plant].options(law) if tunings and plant in tunings else {}
            tuned = replace(variant, options={**own, **variant.options})
            prepare(scenario, law, tuned.options, seed=0)
            untuned = law in TUNABLE and not (tuned.options or tuned_options(plant, law))
            entries.append(Entry(scenario, tuned, untuned, out and out / "runs" / f"{s}-{v}-{law}"))
    return entries


def run_all(
    entries: Sequence[Entry], seeds: range, pool: Pool, finished: Callable[[], None] = lambda: None
) -> list[Entry]:
    runs = {}
    for place, seed, run in pool.run(_run, [(*placed, seed) for placed in enumerate(entries) for seed in seeds]):
        runs[place, seed] = run
        finished()
    return [replace(entry, runs=tuple(runs[place, seed] for seed in seeds)) for place, entry in enumerate(entries)]


def _run(job: tuple[int, Entry, int]) -> tuple[int, int, Run]:
    place, entry, seed = job
    scenario, variant = entry.scenario, entry.variant
    outcome = run_scenario(scenario, controller=variant.law, options=variant.options, seed=seed)
    if entry.folder and seed == 0:
        write_results(scenario, outcome, entry.folder)
    result = {key: value for key, value in result_tables(scenario, outcome).items() if key not in _BULKY}
    result |= {"label": variant.label, "prediction": _prediction(outcome, scenario.event_s)}
    means = restored_means(outcome.trace, scenario.event_s - 0.1 * WINDOW_S, scenario.event_s + WINDOW_S)
    return place, seed, Run(result, means)


def _prediction(outcome: Outcome, event_s: float) -> dict[str, float] | None:
    """The one-step error (35) from the event on, beside that of predicting no change."""
    model = outcome.model
    if model is None or not (valid := np.isfinite(model.prediction_error) & (model.time_s >= event_s)).any():
        return None
    error, no_change = model.prediction_error[valid], model.no_change_error[valid]
    return {
        "mean": float(error.mean()),
        "median": float(np.median(error)),
        "peak": float(error.max()),
        "no_change_mean": float(no_change.mean()),
        "no_change_median": float(np.median(no_change)),
        "learned_fraction": float(model.learned[valid].mean()),
    }
