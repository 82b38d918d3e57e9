"""An experiment that the default law does not include: the paper's observables as a model of the island's power.

    python benchmarks/island_model.py   # rewrites its table in docs/paper.md, in about 2 minutes

For each island and axis, an ensemble of Kalman filters learns

    the DERs' power = load + wᵀχ,   χ = [Δθ, ΔV, sin Δθ, cos Δθ − 1, Δω] as in (12)

Δθ is the island's angle against a rotor, and members differ in how that rotor swings. The first member has w = 0: the
load lasts. They are weighted by their evidence, and the power that they expect enters the regulator's prediction.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import math
from collections.abc import Iterator
from itertools import product
from statistics import median

import numpy as np
from comparison import BY_METRIC, Row, markdown, update
from scipy.linalg import expm

from edge.estimation.ensemble import EVIDENCE_S, OUTLIER
from edge.estimation.model import BAND, Model, Rows
from edge.laws.default import Akooc
from edge.laws.protocol import Observation
from edge.laws.settings import Settings
from edge.site.fleet import Fleet, Floats
from hil.run.runner import run_scenario
from hil.scenario.file import Scenario, load_scenario, vary
from hil.verdict.outcome import Outcome

SWINGS = list(product((2.5, 4, 6, 9, 14), (0.15, 0.5)))  # each rotor's natural frequency in rad/s, and its damping
SPREAD = np.array([[2, 1, 0.5, 0.5, 0.05], [0.5, 3, 0.5, 0.5, 0.02]])  # of w before any evidence, in ratings
DRIFT = 1e-3  # of the load in a second, in ratings
FIRST_NOISE, LEAST_NOISE = 2e-3, 1e-4  # of the ratings
LOAD = 5  # its place in a member's state, after w


class Island:
    """Deviations are in rad/s and per unit, and powers in ratings. Arrays go by axis and member."""

    def __init__(self, period_s: float, power: Floats) -> None:
        # From Δθ, the rotor's speed and Δω to the next Δθ and speed.
        swings = [expm(period_s * np.array([[0, -1, 1], [w**2, -2 * z * w, 0], [0, 0, 0]]))[:2] for w, z in SWINGS]
        self._period_s, self._swings = period_s, np.array([0 * swings[0], *swings])
        members = len(self._swings)
        self._rotors, self._state = np.zeros((members, 2)), np.zeros((2, members, LOAD + 1))
        self._state[..., LOAD] = power[:, None]
        variance = np.tile(np.c_[SPREAD, [FIRST_NOISE] * 2][:, None] ** 2, (1, members, 1))
        variance[:, 0, :LOAD] = 0.0
        self._covariance = variance[..., None] * np.eye(LOAD + 1)
        self._evidence, self._noise = np.zeros((2, members)), np.full(2, FIRST_NOISE**2)

    def update(self, deviation: Floats, power: Floats) -> None:
        self._rotors, self._chi = self._advance(self._rotors, deviation)
        self._covariance[..., LOAD, LOAD] += DRIFT**2 * self._period_s
        innovation = power[:, None] - np.vecdot(self._state, self._chi)
        variance = np.vecdot(np.vecdot(self._covariance, self._chi[:, None]), self._chi) + self._noise[:, None]
        surprise = innovation**2 / variance
        self._evidence *= 1 - self._period_s / EVIDENCE_S
        self._evidence -= np.log(variance) / 2 + 5 / 2 * np.log1p(surprise / 4)  # Student's, as for the DERs

        jump = variance * np.maximum(surprise - OUTLIER**2, 0.0)  # what no w explains is a change in load
        self._covariance[..., LOAD, LOAD] += jump
        along = np.vecdot(self._covariance, self._chi[:, None])
        gain = along / (variance + jump)[..., None]
        self._state += gain * innovation[..., None]
        self._covariance -= gain[..., None] * along[..., None, :]

        weights = np.exp(self._evidence - self._evidence.max(axis=1, keepdims=True))
        self._weights = weights / weights.sum(axis=1, keepdims=True)
        growth = 1 + self._period_s * (np.minimum(np.vecdot(self._weights, surprise), 2 * OUTLIER) - 1)
        self._noise = np.maximum(self._noise * growth, LEAST_NOISE**2)

    def coming(self, deviations: Floats) -> Floats:
        """The change in power in each of the next periods, which have these deviations."""
        rotors, path = self._rotors, [self._chi]
        for deviation in deviations.T:
            rotors, chi = self._advance(rotors, deviation)
            path.append(chi)
        return np.einsum("am,amw,hmw->ah", self._weights, self._state, np.diff(path, axis=0))

    def _advance(self, rotors: Floats, deviation: Floats) -> tuple[Floats, Floats]:
        """The rotors a period later, and χ with a 1 for the load."""
        frequency, voltage = np.outer(deviation, np.ones(len(rotors)))
        rotors = np.vecdot(self._swings, np.column_stack([rotors, frequency])[:, None])
        angle = rotors[:, 0]
        return rotors, np.column_stack([angle, voltage, np.sin(angle), np.cos(angle) - 1, frequency, 1 + 0 * angle])


class WithIslands(Akooc):
    def __init__(self, fleet: Fleet, settings: Settings) -> None:
        super().__init__(fleet, settings)
        self._islands: dict[bytes, Island] = {}

    def _shift(self, seen: Observation, model: Model, baseline: Rows) -> None:
        deviation, power = np.array([[seen.angle_step / seen.elapsed_s, seen.voltage - 1], [seen.p, seen.q]])
        in_force, horizon, scale = np.array([seen.p_set, seen.q_set]), model.coming.shape[-1], np.array(self._scale)
        # The deviations that the baseline would leave if the load lasted.
        settled = (in_force - power + model.power_error) * scale + model.settled
        expected = settled[..., None] + model.coming + model.passing
        expected += model.responses[:, :, 0, :horizon] * ((baseline - in_force) * scale)[..., None]
        changes = np.zeros_like(expected)
        for group in self._baseline.groups:
            weights = np.array([[each.get(i, 0.0) for i in range(len(seen.p))] for each in group.weights])
            rated = np.vecdot(weights, scale * self._fleet.rating)
            loading = np.vecdot(weights, scale * power) / rated
            if (key := weights.tobytes()) not in self._islands:
                self._islands[key] = Island(self._fleet.period_s, loading)
            self._islands[key].update(np.vecdot(weights, deviation), loading)
            coming = self._islands[key].coming(np.c_[list(BAND)] * np.vecdot(weights[:, None], expected.mT))
            changes[:, group.members] = (coming * rated[:, None])[:, None]
        # Each change moves the deviation through the droop, and a period later through the baseline that follows it.
        apart = np.arange(horizon)[:, None] - np.arange(horizon)
        effect = model.responses[:, :, 0, apart - 1] * (apart > 0) - model.responses[:, :, 1, apart] * (apart >= 0)
        coming = model.coming + np.vecdot(effect, changes[:, :, None])
        super()._shift(seen, model._replace(coming=coming), baseline)


MACHINES = {"andes-machine": "machine", "andes-large-machine": "machine", "andes-ieee14-machine": "machine1"}
CASES = {
    **{f"`{name}`": (name, {}) for name in (*MACHINES, "field-hospital", "field-mine", "feeder-34-fault")},
    **{f"`{name}`, 120 ms": (name, {"inverters.delay_s": 0.12}) for name in MACHINES},
    "`field-bus-garage`": ("field-bus-garage", {}),
}
METRICS = ("settling_s", "frequency_rms_hz", "voltage_rms_pu")
SEEDS = range(3)


def run(scenario: Scenario, law: type[Akooc], seed: int) -> Outcome:
    return run_scenario(scenario, controller=lambda fleet: law(fleet, Settings(probe=True)), seed=seed)


def damping(outcome: Outcome, machine: str, event_s: float) -> float:
    """The damping ratio of the fading sine that best fits the machine's power, from 0.3 s after the step."""
    since_s = outcome.trace.time_s - event_s - 0.3
    window = (since_s >= 0) & (since_s < 3)
    time_s, power = since_s[window], outcome.trace.plant[f"{machine}.p_kw"][window]

    def misfit(natural: float, ratio: float) -> float:
        mode = np.exp(natural * complex(-ratio, math.sqrt(1 - ratio**2)) * time_s)
        terms = np.column_stack([mode.real, mode.imag, time_s, np.ones_like(time_s)])
        return float(np.linalg.lstsq(terms, power)[1].sum())

    return min(product(np.geomspace(2, 25, 50), np.arange(0.01, 1, 0.01)), key=lambda each: misfit(*each))[1]


def rows() -> Iterator[Row]:
    yield "Case", *(f"{BY_METRIC[m].title} ({BY_METRIC[m].unit})" for m in METRICS), "Damping ratio", "Seeds that pass"
    for label, (name, changes) in CASES.items():
        columns, scenario, machine = [], vary(load_scenario(name), changes), MACHINES.get(name)
        for law in (Akooc, WithIslands):
            outcomes = [run(scenario, law, seed) for seed in SEEDS]
            figures = [median(math.inf if (x := each.metrics[m]) is None else x for each in outcomes) for m in METRICS]
            cells = [BY_METRIC[metric].text(figure) for metric, figure in zip(METRICS, figures, strict=True)]
            ratio = f"{median(damping(each, machine, scenario.event_s) for each in outcomes):.2f}" if machine else ""
            columns.append([*cells, ratio, str(sum(each.verdict == "pass" for each in outcomes))])
        yield label, *(" → ".join(pair) if all(pair) else "" for pair in zip(*columns, strict=True))


if __name__ == "__main__":
    print(text := markdown(rows()))
    update("paper-island", text)
