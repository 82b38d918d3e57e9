"""The paper's two Koopman rivals. Each is `akooc-paper` with another identifier and the same settings."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.linalg import pinv

from edge.laws.paper import PaperLaw, Window
from edge.laws.paper_settings import paper_settings
from edge.site.fleet import Fleet, Floats


class LinearBasis:
    """C_M = 0, so that (28) gives A_E = (X′ − BU) X† in its first pass."""

    def fit(self, data: Window, b: Floats) -> tuple[Floats, Floats]:
        return (data.x_next - b @ data.u) @ pinv(data.x), b


class FullBasis:
    """One least-squares fit of (11) on all of χ, without the ensemble.

    B_C is [B; C_M† B], from (9) and (16). It is not fitted, because under feedback U is a function of χ.
    """

    def fit(self, data: Window, b: Floats) -> tuple[Floats, Floats]:
        b_c = np.vstack([b, pinv(data.x @ pinv(data.z)) @ b])
        chi, chi_next = np.vstack([data.x, data.z]), np.vstack([data.x_next, data.z_next])
        return (chi_next - b_c @ data.u) @ pinv(chi), b_c


def build_linear(fleet: Fleet, options: Mapping[str, Any]) -> PaperLaw:
    return PaperLaw(fleet, paper_settings(fleet, options), LinearBasis())


def build_full(fleet: Fleet, options: Mapping[str, Any]) -> PaperLaw:
    return PaperLaw(fleet, paper_settings(fleet, options), FullBasis())
