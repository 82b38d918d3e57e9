"""One cycle of the paper's Fig. 3, and the four laws that run it."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError, norm

from edge.laws.lqr import Design
from edge.laws.paper.baseline import Baseline
from edge.laws.paper.bases import Basis, Ensemble, fit_full, fit_linear
from edge.laws.paper.embedding import History
from edge.laws.paper.learning import Learner, Model
from edge.laws.paper.regulator import Regulator
from edge.laws.paper.settings import ALL_REPAIRS, PaperSettings, paper_settings
from edge.laws.protocol import Observation, Proposal
from edge.site.fleet import Fleet, Floats


class PaperLaw:
    """Embed, identify, solve the LQR, saturate."""

    def __init__(self, fleet: Fleet, settings: PaperSettings, basis: Basis) -> None:
        self._fleet, self._settings = fleet, settings
        self._learner, self._regulator = Learner(fleet, settings, basis), Regulator(fleet, settings)
        self.model: Model | None = None
        self.design: Design | None = None

    def reset(self, observation: Observation) -> None:
        self._history = History(len(self._fleet.rating), self._settings)
        self._baseline = Baseline(self._fleet, self._settings, observation)
        self.model = self.design = None

    def step(self, observation: Observation) -> Proposal:
        history, base = self._history, self._settings.base
        applied = self._baseline.applied(observation) / base
        history.record(observation, applied)
        chi = history.chi()  # (12)
        errors = self._errors(chi, applied)  # (35)
        if history:
            with np.errstate(all="ignore"), contextlib.suppress(LinAlgError, ValueError):  # the last design then stays
                model = self._learner.fit(chi, history.inputs(), history.measured())  # (19)-(30)
                self.model, self.design = model, self._regulator.design(model)  # (31)-(33)

        u, radius = np.zeros_like(applied), math.nan
        if self.model and self.design:
            u = self._regulator.input(self.model, self.design, chi[:, -1], observation)  # (34)
            radius = float(self.design.spectral_radius)
        p, q = self._baseline.setpoints(observation, base * u)  # (5)
        return Proposal(p, q, *errors, radius, learned=self.design is not None)

    def _errors(self, chi: Floats, u: Floats) -> tuple[float, float]:
        """(35) for the last cycle's model, and for the prediction that nothing changes."""
        if self.model is None:
            return math.nan, math.nan
        size = len(u)  # of x
        x, predicted = chi[:size, -1], self.model.predict(chi[:, -2], u)[:size]
        return float(norm(x - predicted)) / math.sqrt(size), float(norm(x - chi[:size, -2])) / math.sqrt(size)


def build(fleet: Fleet, options: Mapping[str, Any]) -> PaperLaw:
    settings = paper_settings(fleet, options)
    return PaperLaw(fleet, settings, Ensemble(settings).fit)


def build_repaired(fleet: Fleet, options: Mapping[str, Any]) -> PaperLaw:
    return build(fleet, {**ALL_REPAIRS, **options})


def build_linear(fleet: Fleet, options: Mapping[str, Any]) -> PaperLaw:
    return PaperLaw(fleet, paper_settings(fleet, options), fit_linear)


def build_full(fleet: Fleet, options: Mapping[str, Any]) -> PaperLaw:
    return PaperLaw(fleet, paper_settings(fleet, options), fit_full)
