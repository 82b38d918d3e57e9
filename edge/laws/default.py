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
from functools import cached_property

import numpy as np

from edge.estimation.ensemble import Ensemble
from edge.estimation.figures import Response
from edge.estimation.model import BAND, Model
from edge.laws.baseline import Baseline
from edge.laws.deadband import Deadband
from edge.laws.probe import END_S, probe
from edge.laws.protocol import Observation, Proposal
from edge.laws.regulator import Regulator, saturated
from edge.laws.settings import BaselineSettings, Settings
from edge.site import guards
from edge.site.fleet import Fleet, Floats, droops

LARGELY_UNSEEN = (0.25, 0.35)  # of an island: from the first it is followed more slowly, and at the second fully so
SIZEABLE = 0.05  # of the rating, and at least a band: a lead that is more than the answer to noise


class Tracking:
    """The baseline alone."""

    def __init__(self, fleet: Fleet, settings: BaselineSettings) -> None:
        self._fleet, self._scale = fleet, droops(fleet) / BAND
        self._baseline = Baseline(fleet, settings.reactive_sharing)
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
        deviation = np.array([seen.angle_step / seen.elapsed_s, seen.voltage - 1])
        power, setpoints = np.array([[seen.p, seen.q], [seen.p_set, seen.q_set]])
        return self._ensemble.update(seen.elapsed_s, deviation, power, setpoints, seen.measured)

    def _slowed(self, setpoints: Floats, seen: Observation) -> Floats:
        if not np.count_nonzero(self._baseline.unseen):
            return setpoints
        slow = np.interp(self._baseline.unseen, LARGELY_UNSEEN, (0, 1))[self._baseline.group]
        follow_s = np.where(seen.measured, guards.TRANSIENT_S, guards.CLEAR_S)
        kept = slow * np.maximum(1 - seen.elapsed_s / follow_s, 3 / 4)
        return setpoints + kept * (np.array([seen.p_set, seen.q_set]) - setpoints)


class Akooc(Tracking):
    """The baseline, with the shift that the learned model calls for."""

    def __init__(self, fleet: Fleet, settings: Settings) -> None:
        super().__init__(fleet, settings)
        self._settings, self._known = settings, settings.known
        self._controlled_s = 0.0 if settings.probe else math.inf
        self._deadband, self._called_for = Deadband(), np.zeros((2, *self._scale.shape))
        self._stated_lag_s = fleet.voltage_tau_s if fleet.voltage_tau_s.any() else None
        self._regulator: Regulator | None = None

    def reset(self, observation: Observation) -> None:
        super().reset(observation)
        self._deadband = Deadband()  # whatever ended control may have looked like hunting

    def step(self, observation: Observation) -> Proposal:
        model = self._model(observation)
        setpoints = self._baseline.setpoints(observation, model)
        learns = self._settings.learning and self._settings.lqr
        if learns:
            setpoints = setpoints + self._shift(observation, model, setpoints) / self._scale
        p, q = self._slowed(setpoints, observation)
        learned = learns and bool(np.count_nonzero(model.known))
        return Proposal(p, q, model.prediction_error, model.no_change_error, learned=learned, model=model)

    def _shift(self, seen: Observation, model: Model, baseline: Floats) -> Floats:
        """Linear quadratic control and saturation, in bands."""
        regulator, weights, group = self._regulator, self._baseline.weights, self._baseline.group
        if not (regulator and regulator.responses is model.responses and regulator.weights is weights):
            regulator = self._regulator = Regulator(
                model, weights, max(round(seen.pace_s.max() / self._fleet.period_s), 1)
            )
            self._rated = regulator.mean(self._scale * self._fleet.rating)
        in_force, power = np.array([[seen.p_set, seen.q_set], [seen.p, seen.q]])
        by_droop, move = (in_force - power + model.power_noise) * self._scale, (baseline - in_force) * self._scale
        self._controlled_s += 0.0 if seen.shadow else seen.elapsed_s
        target = probe(self._controlled_s)
        steady, lead = regulator.shift(model, by_droop, move, target, self._settings.bound * self._rated)
        lead *= self._boldness(lead, model, seen.elapsed_s)
        shift = steady + saturated(lead, regulator.mean(baseline * self._scale) + steady, self._rated)

        next_error = by_droop + model.coming[..., 0] + model.passing[..., 0]
        unexplained = (weights[0] @ (model.settled + model.innovation)[0])[group]
        if np.count_nonzero(width := self._deadband.width(unexplained, model.calm_s, seen.elapsed_s)):
            errors = [np.abs(regulator.mean(each) - target)[0] for each in (next_error, by_droop + model.settled)]
            shift[0] = np.where(np.maximum(*errors) < weights[0] @ width, -weights[0] @ move[0], shift[0])
        if self._stated_lag_s is None:
            return shift[:, group]
        # A voltage droop that is stated to be slow would be as slow to even out the DERs' voltages, so that is sped up.
        even_s = np.maximum(guards.CLEAR_S, 3 * np.maximum(seen.pace_s, seen.elapsed_s))
        gain = np.outer([0, 1], np.maximum(self._stated_lag_s / even_s - 1, 0.0) * seen.measured)
        return shift[:, group] - gain * (next_error - regulator.mean(next_error)[:, group])

    def _boldness(self, lead: Floats, model: Model, elapsed_s: float) -> Floats | float:
        """The model takes each change in load as lasting. Where that is wrong, the lead is held back.

        A lead that is called for up and down in turn shows a load that fluctuates or a swing, which it would only
        magnify.
        """
        if self._controlled_s < END_S + 1 and model.calm_s > guards.SETTLE_S:  # the probe is to stay gentle
            return 0.0
        sizeable = lead / np.maximum(self._rated * SIZEABLE, 1.0)
        up_and_down = np.clip([sizeable, -sizeable], 0.0, 1.0)[..., self._baseline.group]
        self._called_for += min(elapsed_s / guards.SETTLE_S, 1.0) * (up_and_down - self._called_for)
        restless = 2 * np.vecdot(self._baseline.weights, np.minimum(*self._called_for)[:, None])
        return np.maximum(np.minimum(2 - 3 * restless, 1 - self._baseline.unseen / LARGELY_UNSEEN[0]), 0.0)
