"""The online update of (11). Each repair changes what a basis is asked to fit, and none changes how it fits."""

from dataclasses import dataclass

import numpy as np

from edge.laws.paper import droop
from edge.laws.paper.bases import Basis, Window
from edge.laws.paper.embedding import angle_memory
from edge.laws.paper.settings import PaperSettings
from edge.site.fleet import Flags, Fleet, Floats

OUTLIER = 4.0  # times a row's median residual, which is 2.7 standard deviations of normal noise
# A PMU's usual noise. Without this floor a row that has barely moved, as cos Δθ at rest, would get huge coefficients.
LEAST_NOISE = 0.005


@dataclass(frozen=True, slots=True)
class Model:
    """(11): χ′ = aχ + bu + offset. It has the rows of all of χ, or of x alone, but `offset` always has all."""

    a: Floats
    b: Floats
    offset: Floats

    def predict(self, chi: Floats, u: Floats) -> Floats:
        return self.a @ chi[: len(self.a)] + self.b @ u + self.offset[: len(self.a)]


class Learner:
    def __init__(self, fleet: Fleet, settings: PaperSettings, basis: Basis) -> None:
        self._settings, self._basis = settings, basis
        # What is known is taken off the data and added to the fit. B is either known or left to (30), never both.
        self._known_a = settings.prior * droop.state_matrix(fleet, angle_memory(settings))
        self._known_b = settings.droop_input * settings.base * droop.lifted_input_matrix(fleet)
        self._b = (not settings.droop_input) * settings.base * droop.input_matrix(fleet)

    def fit(self, chi: Floats, u: Floats, measured: Flags) -> Model:
        settings, before, offset, ridge = self._settings, chi[:, :-1], np.zeros(len(chi)), None
        residual = chi[:, 1:] - self._known_a @ before - self._known_b @ u
        if settings.screening:
            before, residual = before * measured, residual * measured
        if settings.ridge:  # a row is half believed when it varies as much as its own residual does
            ridge = np.square(residual).sum(axis=1) + settings.window * LEAST_NOISE**2
        if settings.screening:
            limit = OUTLIER * np.median(np.abs(residual), axis=1, keepdims=True)
            residual = np.clip(residual, -limit, limit)
        if settings.offset:  # a window that is not yet full counts the rest as zero
            offset = residual.sum(axis=1) / settings.window
            residual = residual - offset[:, None]

        x, z = slice(len(u)), slice(len(u), None)
        a, b = self._basis(Window(before[x], residual[x], before[z], residual[z], u, ridge), self._b)
        rows = slice(len(a))
        return Model(self._known_a[rows, rows] + a, self._known_b[rows] + b, offset)
