"""The discrete-time linear quadratic regulator, (31)-(34), for one model or a stack of them."""

from dataclasses import dataclass

import numpy as np

from edge.site.fleet import Floats


@dataclass(frozen=True, slots=True)
class Design:
    """A model χ′ = aχ + bu, the costs q and r, the gain of u = −gain χ, and the Riccati solution s."""

    a: Floats
    b: Floats
    q: Floats
    r: Floats
    gain: Floats
    s: Floats

    @property
    def spectral_radius(self) -> Floats:
        """Of the closed loop a − b gain; one value for each model of a stack."""
        return np.abs(np.linalg.eigvals(self.a - self.b @ self.gain)).max(axis=-1)


def solve_riccati(a: Floats, b: Floats, q: Floats, r: Floats, doublings: int = 7) -> Floats:
    """Solve S = AᵀSA − AᵀSB(R + BᵀSB)⁻¹BᵀSA + Q by structure-preserving doubling.

    Each doubling doubles the horizon, so the result is the exact cost of 2**doublings steps, in a fixed time.
    """
    identity = np.eye(a.shape[-1])
    g, s = b @ np.linalg.solve(r, b.mT), q
    for _ in range(doublings):
        w = np.linalg.inv(identity + g @ s)
        wa = w @ a
        a, g, s = a @ wa, g + a @ w @ g @ a.mT, s + a.mT @ s @ wa
    return (s + s.mT) / 2


def design_lqr(a: Floats, b: Floats, q: Floats, r: Floats, doublings: int = 7) -> Design:
    """The gain K = (BᵀSB + R)⁻¹BᵀSA of (34). Raises numpy's LinAlgError if a matrix is singular."""
    s = solve_riccati(a, b, q, r, doublings)
    bs = b.mT @ s
    return Design(a, b, q, r, np.linalg.inv(bs @ b + r) @ bs @ a, s)
