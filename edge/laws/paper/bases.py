"""The three ways to fit (11) to a window: the ensemble (26)-(30), the linear basis, and the full basis."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm, pinv

from edge.laws.paper.settings import PaperSettings
from edge.site.fleet import Floats


@dataclass(frozen=True, slots=True)
class Window:
    """The data matrices (19) and (20), with one column for each sample."""

    x: Floats
    x_next: Floats
    z: Floats
    z_next: Floats
    u: Floats
    ridge: Floats | None = None  # the diagonal of Λ, for the rows of x and then of z

    def inverse(self, rows: Floats, first: int = 0) -> Floats:
        """M†, or Mᵀ(MMᵀ + Λ)⁻¹ if there is a ridge. M is the rows of χ from `first` on."""
        if self.ridge is None:
            return np.asarray(pinv(rows), float)
        damped = rows @ rows.T + np.diag(self.ridge[first : first + len(rows)])
        return np.asarray(np.linalg.solve(damped, rows).T, float)


# From a window and B of (9) to A_C and B_C of (11), for all of χ or for its first rows.
Basis = Callable[[Window, Floats], tuple[Floats, Floats]]


class Ensemble:
    """Steps 1 to 6 of section III-C."""

    def __init__(self, settings: PaperSettings) -> None:
        self._settings = settings
        self._warm_start: tuple[Floats, Floats] | None = None
        self.passes_run = 0

    def fit(self, data: Window, b: Floats) -> tuple[Floats, Floats]:
        x, x_next, z, z_next, u = data.x, data.x_next, data.z, data.z_next, data.u
        a_e, a_em = self._warm_start or (np.eye(len(x)), np.eye(len(z)))  # Step 1

        x_pinv, z_pinv = data.inverse(x), data.inverse(z, first=len(x))
        c_m = x @ z_pinv  # (26)
        c_m_pinv = pinv(c_m) if data.ridge is None else z @ x_pinv  # to invert a shrunken C_M would undo the ridge
        b_m = c_m_pinv @ b  # (26)
        b_x, b_z = b + c_m @ b_m, b_m + c_m_pinv @ b
        x_unforced, z_unforced = x_next - b_x @ u, z_next - b_z @ u

        last_error = math.inf
        for i in range(self._settings.passes):
            eta = self._settings.gamma / (self._settings.gamma + i)
            a_em = (1 - eta) * a_em + eta * (z_unforced - c_m_pinv @ a_e @ x) @ z_pinv  # (27)
            unexplained = x_unforced - c_m @ a_em @ z
            a_e = (1 - eta) * a_e + eta * unexplained @ x_pinv  # (28)
            error = float(norm(unexplained - a_e @ x)) / math.sqrt(x.size)  # (29)
            self.passes_run = i + 1
            if abs(error - last_error) <= self._settings.tolerance:
                break
            last_error = error
        self._warm_start = (a_e, a_em) if math.isfinite(error) else None

        return np.block([[a_e, c_m @ a_em], [c_m_pinv @ a_e, a_em]]), np.vstack([b_x, b_z])  # (30)


def fit_linear(data: Window, b: Floats) -> tuple[Floats, Floats]:
    """C_M = 0, so that (28) gives A_E = (X′ − BU) X† in its first pass."""
    return (data.x_next - b @ data.u) @ data.inverse(data.x), b


def fit_full(data: Window, b: Floats) -> tuple[Floats, Floats]:
    """One least-squares fit of (11) on all of χ, without the ensemble.

    B_C is [B; C_M† B], from (9) and (16). It is not fitted, because under feedback U is a function of χ.
    """
    b_c = np.vstack([b, pinv(data.x @ pinv(data.z)) @ b])
    chi, chi_next = np.vstack([data.x, data.z]), np.vstack([data.x_next, data.z_next])
    return (chi_next - b_c @ data.u) @ data.inverse(chi), b_c
