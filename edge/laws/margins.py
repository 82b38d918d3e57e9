"""The paper's disc and gain margins, (58)-(60). They describe the model behind a design, not the plant."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm

from edge.site.fleet import Floats


@dataclass(frozen=True, slots=True)
class Margins:
    """The model stays stable while each input is multiplied by a complex factor inside that input's disc."""

    centre: Floats  # on the real axis; one for each input
    radius: Floats  # zero where (58) guarantees nothing

    @property
    def gain_low(self) -> float:
        """The least real factor that every input allows: 1 + G_L of (59), or 0 if it may vanish."""
        return max(0.0, float((self.centre - self.radius).max()))

    @property
    def gain_high(self) -> float:
        """The greatest: 1 + G_U of (59)."""
        return float((self.centre + self.radius).min())

    @property
    def phase_deg(self) -> float:
        """The phase shift that every input allows at unit gain, where the unit circle leaves the disc."""
        cosine = (1 + self.centre**2 - self.radius**2) / (2 * self.centre)
        return math.degrees(math.acos(float(np.clip(cosine.max(), -1, 1))))


def margins(a: Floats, b: Floats, q: Floats, r: Floats, gain: Floats, s: Floats) -> Margins | None:
    """The discs (58), with ρ = σmin(Q) / σmax(K)² and μ = σmax(BᵀSB):

        centre = 1 + rᵢ/μ,  radius² = (1 + rᵢ/μ)² + (ρ − rᵢ)/μ − 1

    They rest on S solving the Riccati equation for (A, B, Q, R). None if the gain does not stabilise the model, or
    if there is no feedback to have a margin.
    """
    if not all(np.isfinite(matrix).all() for matrix in (a, b, q, r, gain, s)):
        return None
    mu, largest_gain = norm(b.T @ s @ b, 2), norm(gain, 2)
    if mu == 0 or largest_gain == 0 or np.abs(np.linalg.eigvals(a - b @ gain)).max() >= 1:
        return None
    rho, r_i = norm(q, -2) / largest_gain**2, np.diag(r)
    centre = 1 + r_i / mu
    return Margins(centre, np.sqrt(np.maximum(centre**2 + (rho - r_i) / mu - 1, 0)))
