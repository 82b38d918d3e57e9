"""Running every controller on every seed, and keeping only what the table and the plots need."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from edge.site.fleet import Floats
from hil.campaign.pool import Pool
from hil.compare.variants import Variant
from hil.metrics.figures import WINDOW_S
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
class Curve:
    time_s: Floats
    values: Floats


@dataclass(frozen=True, slots=True)
class Run:
    result: dict[str, Any]  # as in result.json
    curves: dict[str, Curve]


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
    jobs = [
        (index, seed, entry if seed == seeds[0] else replace(entry, folder=None))
        for index, entry in enumerate(entries)
        for seed in seeds
    ]
    runs = {}
    for index, seed, run in pool.run(_run, jobs):
        runs[index, seed] = run
        finished()
    return [replace(entry, runs=tuple(runs[index, seed] for seed in seeds)) for index, entry in enumerate(entries)]


def _run(job: tuple[int, int, Entry]) -> tuple[int, int, Run]:
    index, seed, entry = job
    outcome = run_scenario(entry.scenario, controller=entry.variant.law, options=entry.variant.options, seed=seed)
    if entry.folder:
        write_results(entry.scenario, outcome, entry.folder)
    result = {key: value for key, value in result_tables(entry.scenario, outcome).items() if key not in _BULKY}
    result["label"] = entry.variant.label
    result["prediction"] = _prediction(outcome, entry.scenario.event_s)
    return index, seed, Run(result, _curves(outcome, entry.scenario.event_s))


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


def _curves(outcome: Outcome, event_s: float) -> dict[str, Curve]:
    trace = outcome.trace
    running = trace.running / np.where(trace.running.any(axis=1), trace.running.sum(axis=1), math.nan)[:, None]
    hz, pu = trace.frequency_hz, trace.voltage_pu
    index = np.sqrt((running * ((pu - 1) ** 2 + (hz / outcome.nominal_hz - 1) ** 2)).sum(axis=1) / 2)  # (38)
    near = (trace.time_s >= event_s - 0.1 * WINDOW_S) & (trace.time_s <= event_s + 0.6 * WINDOW_S)
    curves = {
        "frequency": Curve(trace.time_s[near], (running * hz).sum(axis=1)[near]),
        "voltage": Curve(trace.time_s[near], (running * pu).sum(axis=1)[near]),
        "index": _thinned(trace.time_s, index),
    }
    if outcome.model is not None and np.isfinite(outcome.model.prediction_error).any():
        curves["prediction"] = _thinned(outcome.model.time_s, outcome.model.prediction_error)
    return curves


def _thinned(time_s: Floats, values: Floats) -> Curve:
    """At most `CURVE_POINTS`, each the largest value of its stretch."""
    starts = np.arange(0, len(time_s), max(1, math.ceil(len(time_s) / CURVE_POINTS)))
    return Curve(time_s[starts], np.fmax.reduceat(values, starts) if len(starts) else values)
