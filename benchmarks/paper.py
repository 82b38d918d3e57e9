"""Draws the paper's figures 5 to 14 into docs/paper, and rewrites the tables of docs/paper.md.

It takes about 2 minutes of CPU. The figures show seed 0, and the tables the median of five seeds, or of three on the
feeder. We had the paper's text, but not its figures, code or models, so the plants `four-bus` and `feeder-34` fill its
gaps with our own choices.

`koopman-ensemble` keeps the embedding (12), the ensemble (26)-(30), the LQR (31)-(33) with the costs of Tables II and
III, and the saturation (34). The linear and the full basis get the same repairs. The paper has no supervisor, so the
printed method runs without the guards that would slow or stop it. All other laws run with every guard.

Much of the feeder's mean index comes just after the fault. DER26 is then overloaded, and until the split is found, that
holds back the restoring of each DER's own voltage in both islands, under every law.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import math
import time
from collections.abc import Iterator
from functools import cache
from statistics import median

import numpy as np
import paper_figures as draw
from comparison import BY_METRIC, UNGUARDED, Row, markdown, update

from edge.laws.paper.settings import ALL_REPAIRS
from edge.laws.protocol import Observation, Proposal
from edge.laws.registry import make_law
from edge.site.fleet import Fleet
from hil.run.runner import run_scenario
from hil.scenario.file import load_scenario, vary
from hil.verdict.outcome import Outcome

SETTLING, F_RMS, V_RMS, STEADY_F, STEADY_V, SHARING, LOADING, INDEX = BY_METRIC
RANDOM_STAND_IN = {"site.safety.missing_pmu": "random"}
STEP, LOW, HIGH, FEEDER = "Load step", "Ambient noise 0.01", "Ambient noise 0.02", "34-bus feeder"
MISSING = "Ambient noise 0.01, no PMU at DER3"
# Each is a scenario, and what is changed in it.
PAPERS_CASES = {
    STEP: ("four-bus-load-step", {}),
    LOW: ("four-bus-ambient", {}),
    HIGH: ("four-bus-ambient-high", {}),
    "No PMU at DER3": ("four-bus-missing-pmu", {}),
    "The same, with the paper's random stand-in": ("four-bus-missing-pmu", RANDOM_STAND_IN),
    FEEDER: ("feeder-34-fault", {}),
}
CASES = {
    **PAPERS_CASES,
    MISSING: ("four-bus-missing-pmu", {**RANDOM_STAND_IN, "ambient": 0.01}),
    "Steep droop": ("four-bus-steep", {}),
    "120 ms delay": ("four-bus-long-delay", {}),
    "Currents 4 % low": ("four-bus-sensor-bias", {}),
    "A DER trips": ("der-trip", {}),
}
# The case and the figure that show each repair's effect.
NEEDED = {
    "sharing": (STEP, SHARING),
    "smoothing": ("Steep droop", STEADY_F),
    "leak": ("Steep droop", STEADY_F),
    "centring": (FEEDER, V_RMS),
    "long_window": ("120 ms delay", SETTLING),
    "droop_input": ("Currents 4 % low", STEADY_F),
    "prior": (FEEDER, STEADY_V),
    "ridge": (STEP, SETTLING),
    "screening": ("A DER trips", STEADY_F),
    "offset": ("Currents 4 % low", STEADY_F),
}
ENSEMBLE, LINEAR, FULL, PRINTED, IDLE = "Ensemble", "Linear basis", "Full basis", "As printed", "Ensemble, u = 0"
KOOPMAN = (ENSEMBLE, LINEAR, FULL)
# Any other label is a law's name.
LAWS = {
    ENSEMBLE: ("koopman-ensemble", {}),
    LINEAR: ("koopman-linear", ALL_REPAIRS),
    FULL: ("koopman-full", ALL_REPAIRS),
    IDLE: ("koopman-ensemble", {"bound": 1e-12}),
    PRINTED: ("akooc-paper", {}),
    "Droop alone": ("none", {}),
    **{f"no {repair}": ("koopman-ensemble", {repair: False}) for repair in ALL_REPAIRS},
}
RIVALS = ("pi", "pi-tracking", "consensus")


@cache
def run(case: str, label: str, seed: int) -> Outcome:
    """The paper has no supervisor, so the printed method runs without the guards that would slow or stop it."""
    (name, changes), (law, options) = CASES[case], LAWS.get(label, (label, {}))
    scenario = vary(load_scenario(name), changes | (UNGUARDED if label == PRINTED else {}))
    return run_scenario(scenario, controller=law, options=options, seed=seed)


def runs(case: str, label: str) -> list[Outcome]:
    return [run(case, label, seed) for seed in range(3 if case == FEEDER else 5)]


def first(case: str, *labels: str) -> dict[str, Outcome]:
    return {label: run(case, label, 0) for label in labels}


def named(label: str) -> str:
    return label if label in LAWS else f"`{label}`"


def heading(metric: str) -> str:
    return f"{BY_METRIC[metric].title} ({BY_METRIC[metric].unit})"


def figure(outcomes: list[Outcome], metric: str) -> str:
    values = (outcome.metrics[metric] for outcome in outcomes)
    return BY_METRIC[metric].text(median(math.inf if value is None else value for value in values))


def passes(outcomes: list[Outcome]) -> str:
    return f"{sum(outcome.verdict == 'pass' for outcome in outcomes)}/{len(outcomes)}"


def repairs() -> Iterator[Row]:
    yield "Switched off", "Case", "Figure", "With it", "Without", "Pass with it", "Pass without"
    for repair in ALL_REPAIRS:
        case, metric = NEEDED[repair]
        both = runs(case, ENSEMBLE), runs(case, f"no {repair}")
        yield f"`{repair}`", case, heading(metric), *(figure(each, metric) for each in both), *map(passes, both)


def cases() -> Iterator[Row]:
    yield "Case", *map(heading, (STEADY_F, STEADY_V, SHARING)), "Pass", "Pass as printed"
    for case in PAPERS_CASES:
        ours = runs(case, ENSEMBLE)
        figures = (figure(ours, metric) for metric in (STEADY_F, STEADY_V, SHARING))
        yield case, *figures, passes(ours), passes(runs(case, PRINTED))


def prediction() -> Iterator[Row]:
    """(35) from the load step on."""
    yield "Model", *(f"{what}, noise {noise}" for noise in ("0.01", "0.02") for what in ("Peak", "Median"))
    for label in (*KOOPMAN, PRINTED, "No change"):
        cells = []
        for case in (LOW, HIGH):
            models = [outcome.model for outcome in runs(case, ENSEMBLE if label == "No change" else label)]
            errors = [
                (m.no_change_error if label == "No change" else m.prediction_error)[m.time_s > 0.9] for m in models
            ]
            cells += [f"{median(map(summary, errors)):.3g}" for summary in (np.nanmax, np.nanmedian)]
        yield label, *cells


def four_bus() -> Iterator[Row]:
    metrics = F_RMS, V_RMS, STEADY_F, STEADY_V, SHARING
    yield "Law", *map(heading, metrics), "Pass"
    for label in (*KOOPMAN, IDLE, PRINTED, "akooc", *RIVALS, "Droop alone"):
        outcomes = runs(LOW, label)
        yield named(label), *(figure(outcomes, metric) for metric in metrics), passes(outcomes)


def feeder() -> Iterator[Row]:
    yield "Law", "Mean index (10⁻³)", "Peak index (10⁻³)", heading(STEADY_V), "Pass"
    for label in (*KOOPMAN, IDLE, PRINTED, "akooc", *RIVALS[1:], "Droop alone"):
        outcomes = runs(FEEDER, label)
        peak = f"{1000 * median(outcome.metrics['rs_peak'] for outcome in outcomes):.0f}"
        yield named(label), figure(outcomes, INDEX), peak, figure(outcomes, STEADY_V), passes(outcomes)


def step_times_ms(case: str, seed: int) -> list[float]:
    """The CPU time of each step of `koopman-ensemble`."""
    times = []

    def timed(fleet: Fleet):
        law = make_law("koopman-ensemble", fleet)
        untimed = law.step

        def step(observation: Observation) -> Proposal:
            began = time.thread_time()
            proposal = untimed(observation)
            times.append(1000 * (time.thread_time() - began))
            return proposal

        law.step = step
        return law

    run_scenario(load_scenario(CASES[case][0]), controller=timed, seed=seed)
    return times


def main() -> None:
    for rows in (repairs, cases, prediction, four_bus, feeder):
        name, text = rows.__name__.replace("_", "-"), markdown(rows())
        print(f"## {name}\n\n{text}", flush=True)
        update(f"paper-{name}", text)

    draw.prediction({5: first(LOW, *KOOPMAN, PRINTED), 6: first(HIGH, *KOOPMAN, PRINTED)})
    draw.trajectories(7, first(LOW, "Droop alone", *KOOPMAN, PRINTED))
    draw.trajectories(8, first(LOW, *RIVALS))
    draw.trajectories(10, {"Ensemble": run(LOW, ENSEMBLE, 0), "The same, no PMU at DER3": run(MISSING, ENSEMBLE, 0)})
    draw.network(11, load_scenario(CASES[FEEDER][0]).spec)
    draw.voltages(12, first(FEEDER, "Droop alone", ENSEMBLE, *RIVALS[1:]))
    draw.index(13, first(FEEDER, *KOOPMAN, *RIVALS[1:]))
    times = {number: [step_times_ms(case, seed) for seed in range(4)] for number, case in ((9, LOW), (14, FEEDER))}
    draw.step_times(times)
    print(
        *(f"Fig. {number}: a median of {np.median(np.hstack(each)):.1f} ms" for number, each in times.items()), sep="\n"
    )


if __name__ == "__main__":
    main()
