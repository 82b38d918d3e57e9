"""`akooc`, the default law, and `tracking`, its baseline alone."""

import math
from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

import numpy as np

from edge.laws.baseline import Baseline
from edge.laws.learning import Window, learn
from edge.laws.lqr import Design
from edge.laws.model import LINEAR, VOLTAGE, Embedding, Model
from edge.laws.protocol import Fleet, Floats, Observation, Proposal
from edge.laws.regulator import Regulator, costs, regulate, voltage_speedup
from edge.laws.settings import BaselineSettings, Settings
from edge.laws.smoothing import Smoother
from firmware_bridge.files.toml import validate

REFIT_S = 0.3
VOLTAGE_SMOOTHING_S = 0.6
LONGEST_STEP = 2.5  # periods; a pair of samples further apart is not one step of the model
CURRENT_LIMITED = 1.2  # of the rating; beyond it an inverter may have left its droop law


class Tracking:
    """The baseline alone, u = 0."""

    def __init__(self, fleet: Fleet, settings: BaselineSettings) -> None:
        self._baseline = Baseline(fleet, settings)

    def reset(self, observation: Observation) -> None:
        self._baseline.reset(observation)

    def step(self, observation: Observation) -> Proposal:
        return Proposal(*self._baseline.setpoints(observation, 0.0, 0.0))


class Akooc:
    """The baseline, corrected by LQR on a Koopman model that starts from the droop gains and is learned online."""

    def __init__(self, fleet: Fleet, settings: Settings) -> None:
        count = len(fleet.rating)
        self._fleet, self._settings = fleet, settings
        self._baseline = Baseline(fleet, settings)
        self._embedding = Embedding(fleet, settings.leak)
        prior = self._embedding.prior()
        self._prior = prior if settings.prior else Model(np.zeros_like(prior.a), prior.b)
        self._window = Window(count, round(settings.window_s / fleet.period_s))
        self._voltage = Smoother((count,), fleet.period_s, VOLTAGE_SMOOTHING_S)
        self._refit_cycles = max(round(REFIT_S / fleet.period_s), 1)
        self._doublings = max(math.ceil(math.log2(1.5 / fleet.period_s)), 4)  # a horizon of at least 1.5 s
        self._regulator: Regulator | None = None

    @property
    def design(self) -> Design | None:
        """The DERs' designs as one, in blocks along the diagonal. Another thread may read it."""
        from scipy.linalg import block_diag

        regulator = self._regulator
        return Design(*(block_diag(*stack) for stack in astuple(regulator.design))) if regulator else None

    def reset(self, observation: Observation) -> None:
        self._baseline.reset(observation)
        self._embedding.reset()
        self._window.clear()
        self._voltage.reset(observation.voltage - 1)
        self._set_pace(observation.pace_s)
        self._candidate = self._prior
        self._last: tuple[Observation, Floats] | None = None
        self._cycles = 0

    def step(self, observation: Observation) -> Proposal:
        if (observation.pace_s != self._pace_s).any():
            self._set_pace(observation.pace_s)
        chi = self._embedding.lift(observation, self._baseline.peers.mean)
        prediction_error, no_change_error = self._record(observation, chi)
        self._cycles += 1
        if self._settings.learning and self._cycles % self._refit_cycles == 0:
            self._refit()
        dp, dq = self._correction(observation, chi)
        p, q = self._baseline.setpoints(observation, dp, dq)
        return Proposal(p, q, prediction_error, no_change_error, self._regulator.spectral_radius, self._learned)

    def _set_pace(self, pace_s: Floats) -> None:
        fleet = self._fleet
        self._pace_s = pace_s.copy()
        self._costs = costs(fleet, pace_s)
        speedup = np.column_stack([np.ones_like(pace_s), voltage_speedup(fleet, pace_s)])
        self._bound = np.minimum(self._settings.bound * speedup, 1.0) * fleet.rating[:, None]
        self._regulator = self._prior_regulator = regulate(self._prior, *self._costs, self._doublings)
        self._learned = False

    def _record(self, observation: Observation, chi: Floats) -> tuple[float, float]:
        """Put the step that has just ended in the window, and return (35) for the model and for no change."""
        previous, self._last = self._last, (observation, chi)
        if previous is None:
            return math.nan, math.nan
        last, last_chi = previous
        applied = np.array([observation.p_set - last.p, observation.q_set - last.q]).T * self._embedding.input_scale
        residual = chi[:, :-1] - self._prior.predict(last_chi, applied)
        miss = (chi[:, :-1] - self._candidate.predict(last_chi, applied))[:, LINEAR]
        measured = observation.measured & last.measured
        valid = measured & observation.controlled
        valid &= np.hypot(observation.p, observation.q) < CURRENT_LIMITED * self._fleet.rating
        valid &= observation.elapsed_s < LONGEST_STEP * self._fleet.period_s
        self._window.append(last_chi, residual, miss, valid)

        a, b = self._prior.a[:, VOLTAGE, VOLTAGE], self._prior.b[:, VOLTAGE, 1]
        offset = self._candidate.a[:, VOLTAGE, -1] * self._learned
        self._voltage.update(chi[:, VOLTAGE], a * self._voltage.value + b * applied[:, 1] + offset)
        in_use = miss if self._learned else residual[:, LINEAR]
        return _rms(in_use[measured]), _rms((chi - last_chi)[measured, LINEAR])

    def _refit(self) -> None:
        self._learned, regulator = False, self._prior_regulator
        try:
            change, better = learn(self._window, self._prior, self._settings)
            self._candidate = Model(self._prior.a + change, self._prior.b)
            if better or not self._settings.guard:
                proposed = regulate(self._candidate, *self._costs, self._doublings)
                if proposed.spectral_radius < 1 or not self._settings.guard:
                    self._learned, regulator = True, proposed
        except np.linalg.LinAlgError:
            self._candidate = self._prior
        self._regulator = regulator

    def _correction(self, observation: Observation, chi: Floats) -> Floats:
        """(34), in power: a row for ΔP* and a row for ΔQ*."""
        if not self._settings.lqr:
            return np.zeros_like(self._bound.T)
        if self._settings.smoothing:
            chi = chi.copy()
            chi[:, VOLTAGE] = self._voltage.value
        u = (self._regulator.gain @ chi[..., None])[..., 0] / -self._embedding.input_scale
        return np.minimum(np.maximum(u, -self._bound), self._bound).T * observation.measured


def _rms(errors: Floats) -> float:
    return math.sqrt(np.vdot(errors, errors) / errors.size) if errors.size else math.nan


def build(fleet: Fleet, options: Mapping[str, Any]) -> Akooc:
    return Akooc(fleet, validate(Settings, options, "control.options"))


def build_tracking(fleet: Fleet, options: Mapping[str, Any]) -> Tracking:
    return Tracking(fleet, validate(BaselineSettings, options, "control.options"))
