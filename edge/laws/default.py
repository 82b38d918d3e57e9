"""`akooc`, the default law, and `tracking`, its baseline alone.

The law has the paper's four steps. It lifts each DER's recent past and updates the ensemble, both in `edge/estimation`,
where the monitors read the same model. It then solves a linear quadratic problem for one shift of each island's droop
lines, and saturates that shift. In special cases:

- The DERs' sensors disagree: It corrects only the island's mean, and only by more than their disagreement could
  explain. An error that is common to all voltage transformers moves the true voltage.
- The frequency's setpoint has coarse steps: Once it has hunted between two, it rests on the nearer, up to 50 mHz off.
- A PMU is missing: It learns nothing from the stand-in. What that DER is sent comes back in the others' power and would
  pass for a change in load, so the setpoints follow the more slowly, the more of the island is unseen.
- A DER takes no setpoints: It is left out of the shares, and the others take up its part of any change.
- The limits cut a proposal, an axis is held, or the site is in shadow mode: Nothing winds up, since the law has no
  integrator and the model learns from the setpoints in force.
"""

import math
from collections import defaultdict
from functools import cached_property
from operator import add, mul, sub

import numpy as np

from edge.estimation.ensemble import Ensemble
from edge.estimation.figures import Response
from edge.estimation.model import BAND, Model, Rows
from edge.laws.baseline import Baseline, Group, entrywise
from edge.laws.deadband import Deadband
from edge.laws.probe import END_S, probe
from edge.laws.protocol import Observation, Proposal
from edge.laws.regulator import Regulator, room_for
from edge.laws.settings import BaselineSettings, Settings
from edge.sensing.measured import Measured
from edge.sensing.nameplate import Pair, clip
from edge.site import guards
from edge.site.fleet import Fleet, Floats, droops

LARGELY_UNSEEN = (0.25, 0.35)  # of an island: from the first it is followed more slowly, and at the second fully so
SIZEABLE = 0.05  # of the rating, and at least a band: a lead that is more than the answer to noise


class Tracking:
    """The baseline alone."""

    def __init__(self, fleet: Fleet, settings: BaselineSettings) -> None:
        self._fleet, self._baseline = fleet, Baseline(fleet, settings.reactive_sharing)
        self._known: tuple[Response, ...] = ()

    @cached_property
    def _ensemble(self) -> Ensemble:
        return Ensemble(self._fleet, self._known)

    def reset(self, observation: Observation) -> None:
        self._baseline.reset()

    def step(self, observation: Observation) -> Proposal:
        baseline = self._baseline.setpoints(observation, self._model(observation))
        return Proposal(*self._slowed(baseline, observation))

    def _model(self, seen: Observation) -> Model:
        """Lift, and update the ensemble. Inside the controller that has been done already."""
        if seen.model:
            return seen.model
        frequencies, powers = (seen.angle_step / seen.elapsed_s).tolist(), (seen.p + 1j * seen.q).tolist()
        ders, usable = list(map(Measured, frequencies, (seen.voltage - 1).tolist(), powers)), seen.measured.tolist()
        return self._ensemble.update(seen.elapsed_s, ders, (seen.p_set + 1j * seen.q_set).tolist(), usable, usable)

    def _slowed(self, setpoints: Rows, seen: Observation) -> tuple[Floats, Floats]:
        low, high = LARGELY_UNSEEN
        for group in self._baseline.groups:
            for i in group.members if group.unseen > low else ():
                follow_s = guards.TRANSIENT_S if seen.measured[i] else guards.CLEAR_S
                kept = min((group.unseen - low) / (high - low), 1.0) * max(1 - seen.elapsed_s / follow_s, 3 / 4)
                for row, in_force in zip(setpoints, self._baseline.in_force, strict=True):
                    row[i] += kept * (in_force[i] - row[i])
        return np.array(setpoints[0]), np.array(setpoints[1])


class Akooc(Tracking):
    """The baseline, with the shift that the learned model calls for."""

    def __init__(self, fleet: Fleet, settings: Settings) -> None:
        super().__init__(fleet, settings)
        self._settings, self._known = settings, settings.known
        self._scale: Rows = (droops(fleet).T / BAND).T.tolist()  # from power to bands
        self._controlled_s = 0.0 if settings.probe else math.inf
        self._deadbands: dict[int, Deadband] = defaultdict(Deadband)  # by island
        self._called_for: dict[tuple[int, int], Pair] = {}  # by island and axis: how much lead lately, up and down
        self._stated_lag_s = fleet.voltage_tau_s.tolist() if fleet.voltage_tau_s.any() else None
        self._regulator: Regulator | None = None

    def reset(self, observation: Observation) -> None:
        super().reset(observation)
        self._deadbands.clear()  # whatever ended control may have looked like hunting

    def step(self, observation: Observation) -> Proposal:
        model = self._model(observation)
        setpoints = self._baseline.setpoints(observation, model)
        if learns := self._settings.learning and self._settings.lqr:
            self._shift(observation, model, setpoints)
        errors = model.prediction_error, model.no_change_error
        return Proposal(*self._slowed(setpoints, observation), *errors, math.nan, learns and self._knows, model)

    def _design(self, seen: Observation, model: Model) -> Regulator:
        regulator, groups = self._regulator, self._baseline.groups
        if regulator and regulator.responses is model.responses and regulator.groups is groups:
            return regulator
        self._regulator = Regulator(model, groups, max(round(seen.pace_s.max() / self._fleet.period_s), 1))
        rated = (self._fleet.rating * self._scale).tolist()
        self._rated = [(each.mean(0, rated), each.mean(1, rated)) for each in groups]
        self._knows = bool(model.known.any())
        self._bounds = [(self._settings.bound * p, self._settings.bound * q) for p, q in self._rated]
        return self._regulator

    def _shift(self, seen: Observation, model: Model, setpoints: Rows) -> None:
        """Linear quadratic control and saturation, in bands. It adds the shift to the baseline's `setpoints`."""
        regulator, in_force, scale = self._design(seen, model), self._baseline.in_force, self._scale
        by_droop = entrywise(mul, entrywise(sub, in_force, self._baseline.power), scale)
        move, lines = entrywise(mul, entrywise(sub, setpoints, in_force), scale), entrywise(mul, setpoints, scale)
        self._controlled_s += 0.0 if seen.shadow else seen.elapsed_s
        target = probe(self._controlled_s)
        shifts = regulator.shifts(model, by_droop, move, target, self._bounds)
        for group, parts, rated in zip(regulator.groups, shifts, self._rated, strict=True):
            leads = [
                parts[k][1] * self._boldness(group, k, parts[k][1], rated[k], model, seen.elapsed_s) for k in (0, 1)
            ]
            base = complex(*[(group.mean(k, lines) + parts[k][0]) / rated[k] for k in (0, 1)])
            room = room_for(complex(leads[0] / rated[0], leads[1] / rated[1]), base)
            p, q = parts[0][0] + room * leads[0], parts[1][0] + room * leads[1]
            if self._rests(group, by_droop, target[0], model, seen.elapsed_s):
                p = -group.mean(0, move)
            for i in group.members:
                setpoints[0][i] += p / scale[0][i]
                setpoints[1][i] += q / scale[1][i]
        if self._stated_lag_s:
            self._even_out(seen, self._stated_lag_s, _next_errors(by_droop, model), setpoints[1])

    def _boldness(self, group: Group, axis: int, lead: float, rated: float, model: Model, elapsed_s: float) -> float:
        """The model takes each change in load as lasting. Where that is wrong, the lead is held back.

        A lead that is called for up and down in turn shows a load that fluctuates or a swing, which it would only
        magnify.
        """
        if self._controlled_s < END_S + 1 and model.calm_s > guards.SETTLE_S:  # the probe is to stay gentle
            return 0.0
        sizeable, weight = lead / max(rated * SIZEABLE, 1.0), min(elapsed_s / guards.SETTLE_S, 1.0)
        up, down = self._called_for.get((group.label, axis), (0.0, 0.0))
        up, down = up + weight * (clip(sizeable, 0.0, 1.0) - up), down + weight * (clip(-sizeable, 0.0, 1.0) - down)
        self._called_for[group.label, axis] = up, down
        return max(min(2 - 6 * min(up, down), 1 - group.unseen / LARGELY_UNSEEN[0]), 0.0)

    def _rests(self, group: Group, by_droop: Rows, target: float, model: Model, elapsed_s: float) -> bool:
        """Whether the frequency is within its deadband, now and in the end."""
        unexplained = group.mean(0, model.settled) + group.mean(0, model.innovation)
        if not (width := self._deadbands[group.label].width(unexplained, model.calm_s, elapsed_s)):
            return False
        errors = _next_errors(by_droop, model), entrywise(add, by_droop, model.settled)
        return all(abs(group.mean(0, each) - target) < width for each in errors)

    def _even_out(self, seen: Observation, lags_s: list[float], errors: Rows, q: list[float]) -> None:
        """A voltage droop that is stated to be slow would be as slow to even out the voltages, so that is sped up."""
        for group in self._baseline.groups:
            mean = group.mean(1, errors)
            for i in (i for i in group.members if seen.measured[i]):
                even_s = max(guards.CLEAR_S, 3 * seen.pace_s[i], 3 * seen.elapsed_s)
                q[i] -= max(lags_s[i] / even_s - 1, 0.0) * (errors[1][i] - mean) / self._scale[1][i]


def _next_errors(by_droop: Rows, model: Model) -> Rows:
    return (model.coming[..., 0] + model.passing[..., 0] + by_droop + model.settled).tolist()
