"""Running every controller on every seed, and keeping only what the table and the plots need."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from edge.site.fleet import Floats
from hil.campaign.pool import Pool
from hil.compare.variants import Variant
from hil.metrics.columns import der_mean
from hil.metrics.figures import WINDOW_S, deviation_index
from hil.report.folder import write_results
from hil.run.results import result_tables
from hil.run.runner import prepare, run_scenario
from hil.scenario.file import Scenario
from hil.scenario.gains import Tuning, tuned_options
from hil.tuning.search import TUNABLE
from hil.verdict.outcome import Outcome

CURVE_POINTS = 300
_BULKY = ("files", "changes", "versions")  # of a run's result; its repeat command brings them back


@dataclass(frozen=True, slots=True)
class Run:
    result: dict[str, Any]  # as in result.json
    curves: dict[str, tuple[Floats, Floats]]  # times and values, by the title of their plot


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
    return place, seed, Run(result, dict(_curves(outcome, scenario.event_s)))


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


def _curves(outcome: Outcome, event_s: float) -> Iterator[tuple[str, tuple[Floats, Floats]]]:
    trace, model = outcome.trace, outcome.model
    near = (trace.time_s >= event_s - 0.1 * WINDOW_S) & (trace.time_s <= event_s + 0.6 * WINDOW_S)
    yield "Mean frequency at the event (Hz)", (trace.time_s[near], der_mean(trace.frequency_hz, trace.running)[near])
    yield "Mean voltage at the event (pu)", (trace.time_s[near], der_mean(trace.voltage_pu, trace.running)[near])
    index = deviation_index(trace.frequency_hz / outcome.nominal_hz - 1, trace.voltage_pu - 1, trace.running)
    yield "Deviation index over the run (log₁₀)", _log_of_peaks(trace.time_s, index)
    if model and np.isfinite(model.prediction_error).any():
        yield "Error in predicting the next cycle (log₁₀)", _log_of_peaks(model.time_s, model.prediction_error)


def _log_of_peaks(time_s: Floats, values: Floats) -> tuple[Floats, Floats]:
    """At most `CURVE_POINTS`, each from the largest value of its stretch."""
    starts = np.arange(0, len(time_s), max(1, math.ceil(len(time_s) / CURVE_POINTS)))
    return time_s[starts], np.log10(np.maximum(np.fmax.reduceat(values, starts), 1e-5))
