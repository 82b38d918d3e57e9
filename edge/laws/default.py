"""`akooc`, the default law, and `tracking`, its baseline alone."""

import math
from dataclasses import dataclass, fields

import numpy as np

from edge.laws.baseline import Baseline
from edge.laws.learning import MIN_SAMPLES, Window, learn
from edge.laws.lqr import Design
from edge.laws.model import COSINE, FREQUENCY, LINEAR, STATES, Embedding, Model, input_scale
from edge.laws.protocol import Observation, Proposal
from edge.laws.regulator import Feedback, Regulator
from edge.laws.settings import BaselineSettings, Settings
from edge.laws.smoothing import Smoother
from edge.site.fleet import Flags, Fleet, Floats

REFIT_S = 0.3
STATE_SMOOTHING_S = 0.6
LONGEST_STEP = 2.5  # periods; two samples further apart are not one step of the model
CURRENT_LIMITED = 1.2  # of the rating; beyond it an inverter may have left its droop law


class Tracking:
    """The baseline alone, u = 0."""

    def __init__(self, fleet: Fleet, settings: BaselineSettings) -> None:
        self._baseline = Baseline(fleet, settings)
        self._zero = np.zeros_like(fleet.rating)

    def reset(self, observation: Observation) -> None:
        self._baseline.reset(observation)

    def step(self, observation: Observation) -> Proposal:
        return Proposal(*self._baseline.setpoints(observation, self._zero, self._zero))


@dataclass(frozen=True, slots=True)
class _Past:
    """What the next cycle needs of this one."""

    chi: Floats
    estimate: Floats  # χ with its noise filtered out
    power: Floats  # rows of P and Q
    measured: Flags


class Akooc:
    """The baseline, corrected by LQR on a Koopman model that starts from the droop gains and is learned online."""

    def __init__(self, fleet: Fleet, settings: Settings) -> None:
        count = len(fleet.rating)
        self._fleet, self._settings = fleet, settings
        self._baseline = Baseline(fleet, settings)
        self._embedding = Embedding(fleet, settings.leak)
        self._input_scale = input_scale(fleet)
        prior = self._embedding.prior()
        self._prior = self._candidate = prior if settings.prior else Model(np.zeros_like(prior.a), prior.b)
        self._window = Window(count, round(settings.window_s / fleet.period_s))
        self._states = Smoother(np.ones((count, STATES)), fleet.period_s, STATE_SMOOTHING_S)
        self._refit_cycles = max(round(REFIT_S / fleet.period_s), 1)
        self._past: _Past | None = None
        self._set_pace(np.zeros(count))

    @property
    def design(self) -> Design:
        """The DERs' designs as one, in blocks along the diagonal. Another thread may read it."""
        stacks = self._feedback.design
        return Design(*(_block_diagonal(getattr(stacks, field.name)) for field in fields(stacks)))

    def reset(self, observation: Observation) -> None:
        self._baseline.reset(observation)
        self._embedding.reset()
        self._window.clear()
        self._past = None
        if not self._offset_still_holds(observation):
            self._feedback = self._prior_feedback
        self._candidate = self._feedback.model

    def step(self, observation: Observation) -> Proposal:
        if (observation.pace_s != self._regulator.pace_s).any():
            self._set_pace(observation.pace_s)
        chi = self._embedding.lift(observation, self._baseline.peers.mean)
        estimate, errors = self._take_in(observation, chi)
        since_enough = self._window.appended - MIN_SAMPLES
        if self._settings.learning and since_enough >= 0 and since_enough % self._refit_cycles == 0:
            self._feedback = self._refit()
        feedback = self._feedback
        dp, dq = self._regulator.correction(feedback, estimate) * (observation.measured & self._settings.lqr)
        p, q = self._baseline.setpoints(observation, dp, dq)
        return Proposal(p, q, *errors, feedback.spectral_radius, learned=feedback is not self._prior_feedback)

    def _set_pace(self, pace_s: Floats) -> None:
        self._regulator = Regulator(self._fleet, pace_s, self._settings.bound)
        self._feedback = self._prior_feedback = self._regulator.feedback(self._prior)

    def _offset_still_holds(self, observation: Observation) -> bool:
        """A sensor's error outlasts a pause, and to drop its correction would be a bump. Anything else has to go."""
        step = observation.angle_step * (self._fleet.period_s / observation.elapsed_s)
        unexplained = (step - self._input_scale[:, 0] * (observation.p_set - observation.p))[observation.measured]
        offset = self._feedback.model.a[observation.measured, FREQUENCY, COSINE]
        return bool(_rms(unexplained - offset) < _rms(unexplained))

    def _take_in(self, observation: Observation, chi: Floats) -> tuple[Floats, tuple[float, float]]:
        """Put the step that has just ended in the window. Return χ filtered, and (35) for the model and no change."""
        past, states = self._past, chi[:, :STATES]
        estimate, errors = chi, (math.nan, math.nan)
        if past is None:
            self._states.reset(states)
        else:
            applied = (np.array([observation.p_set, observation.q_set]) - past.power).T * self._input_scale
            residual = states - self._prior.predict(past.chi, applied)
            miss = (states - self._candidate.predict(past.chi, applied))[:, LINEAR]
            measured = observation.measured & past.measured
            self._window.append(past.chi, residual, miss, measured & self._on_droop(observation))
            error = residual[:, LINEAR] if self._feedback is self._prior_feedback else miss
            errors = _rms(error[measured]), _rms((chi - past.chi)[measured, LINEAR])
            if self._settings.smoothing:
                estimate = chi.copy()
                estimate[:, :STATES] = self._states.update(states, self._feedback.model.predict(past.estimate, applied))
        self._past = _Past(chi, estimate, np.array([observation.p, observation.q]), observation.measured.copy())
        return estimate, errors

    def _on_droop(self, observation: Observation) -> Flags:
        """The DERs whose last step shows their droop law at work on a known input."""
        in_step = observation.elapsed_s < LONGEST_STEP * self._fleet.period_s
        within_limit = np.hypot(observation.p, observation.q) < CURRENT_LIMITED * self._fleet.rating
        return observation.controlled & within_limit & in_step

    def _refit(self) -> Feedback:
        """The guard: the learned model is used only while it predicts better than the prior and can be stabilised."""
        unguarded = not self._settings.guard
        try:
            self._candidate, better = learn(self._window, self._prior, self._settings)
            if better or unguarded:
                feedback = self._regulator.feedback(self._candidate)
                if feedback.spectral_radius < 1 or unguarded:
                    return feedback
        except np.linalg.LinAlgError:
            self._candidate = self._prior
        return self._prior_feedback


def _rms(errors: Floats) -> float:
    return math.sqrt(np.vdot(errors, errors) / errors.size) if errors.size else math.nan


def _block_diagonal(stack: Floats) -> Floats:
    count, rows, columns = stack.shape
    blocks = np.zeros((count, rows, count, columns))
    blocks[np.arange(count), :, np.arange(count)] = stack
    return blocks.reshape(count * rows, count * columns)
