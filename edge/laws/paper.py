"""`akooc-paper`, the method as printed, and the paper's two Koopman rivals. They are for comparison, not for a site.

X. Gong, X. Wang and G. Joos, IEEE Transactions on Smart Grid, doi 10.1109/TSG.2022.3190237. Numbers in brackets are
its equations. Two misprints are mended: Step 2 lists sin ΔV where (12) has cos Δθ, and (23), (29) and (36) multiply
A_EM by X where it acts on Z.

`akooc-paper` follows (12) and (19)-(34), with scipy's Riccati solver, and `akooc run` warns if a site picks it. Where
the paper is unclear, and for its two simpler laws, we read it so:

- Step 2 lists sin ΔV: cos Δθ, as in (12).
- (23), (29) and (36) multiply A_EM by X: It acts on Z.
- The Riccati equation has no solution: The last gain stays.
- The window is not yet full: It uses the samples that it has.
- `koopman-linear`: C_M = 0, as the paper defines it.
- `koopman-full`: One least-squares fit of A_C on all of χ, with B_C from (9) and (16).
"""

import contextlib
import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.linalg import LinAlgError, norm, pinv
from scipy.linalg import solve_discrete_are

from edge.laws.lqr import Design
from edge.laws.paper_settings import PaperSettings, paper_settings
from edge.laws.protocol import Observation, Proposal
from edge.site.fleet import Fleet, Floats

ANGLE_LEAK = 0.8  # of the "leaky" reading of Δθ


@dataclass(frozen=True, slots=True)
class Window:
    """The data matrices (19) and (20), with one column for each sample."""

    x: Floats
    x_next: Floats
    z: Floats
    z_next: Floats
    u: Floats


class Identifier(Protocol):
    def fit(self, data: Window, b: Floats) -> tuple[Floats, Floats]:
        """A_C and B_C of (11), for all of χ or for its first rows. `b` is B of (9)."""


class Ensemble:
    """Steps 1 to 6 of section III-C."""

    def __init__(self, settings: PaperSettings) -> None:
        self._settings = settings
        self._warm_start: tuple[Floats, Floats] | None = None
        self.passes_run = 0

    def fit(self, data: Window, b: Floats) -> tuple[Floats, Floats]:
        x, x_next, z, z_next, u = data.x, data.x_next, data.z, data.z_next, data.u
        a_e, a_em = self._warm_start or (np.eye(len(x)), np.eye(len(z)))  # Step 1

        x_pinv, z_pinv = pinv(x), pinv(z)
        c_m = x @ z_pinv  # (26)
        c_m_pinv = pinv(c_m)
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


class PaperLaw:
    """Fig. 3: embed, identify, solve the LQR, saturate. Powers inside are per unit of the paper's base.

    As in section IV-B, stand-ins for a missing PMU are taken for measurements.
    """

    def __init__(self, fleet: Fleet, settings: PaperSettings, identifier: Identifier) -> None:
        n = len(fleet.rating)
        self._settings = settings
        self.identifier = identifier
        self._b = settings.base * input_matrix(fleet)
        weights = [settings.q_angle, settings.q_voltage, 0.0, 0.0, settings.q_frequency]
        self._q, self._r = np.diag(np.repeat(weights, n)), np.eye(2 * n)  # (33)
        self._angle = np.zeros(n)
        self._samples: deque[Floats] = deque(maxlen=settings.window + 1)  # each is [Δθ, ΔV, Δω]
        self._inputs: deque[Floats] = deque(maxlen=settings.window)
        self._baseline = np.zeros(2 * n)
        self.design: Design | None = None

    def reset(self, observation: Observation) -> None:
        self._angle = np.zeros_like(self._angle)
        self._samples.clear()
        self._inputs.clear()
        self._baseline = np.concatenate([observation.p_set, observation.q_set])
        self.design = None

    def step(self, observation: Observation) -> Proposal:
        settings, n = self._settings, len(self._angle)
        self._record(observation)
        chi = self._embed()
        u = np.zeros(2 * n)
        prediction_error = no_change_error = radius = math.nan

        if self._inputs:
            x, z, inputs = chi[: 2 * n], chi[2 * n :], np.column_stack(self._inputs)
            if (last := self.design) is not None:
                predicted = last.a @ chi[: len(last.a), -2] + last.b @ inputs[:, -1]
                prediction_error = float(norm(x[:, -1] - predicted[: 2 * n])) / math.sqrt(2 * n)  # (35)
                no_change_error = float(norm(x[:, -1] - x[:, -2])) / math.sqrt(2 * n)
            self._redesign(Window(x[:, :-1], x[:, 1:], z[:, :-1], z[:, 1:], inputs))
        if (design := self.design) is not None:
            u = np.clip(-design.gain @ chi[: len(design.a), -1], -settings.bound, settings.bound)  # (34)
            radius = float(np.abs(np.linalg.eigvals(design.a - design.b @ design.gain)).max())

        if settings.baseline == "controller":
            self._baseline = np.concatenate([observation.p, observation.q])
        setpoints = self._baseline + settings.base * u  # (5)
        return Proposal(setpoints[:n], setpoints[n:], prediction_error, no_change_error, radius, design is not None)

    def _record(self, observation: Observation) -> None:
        if self._samples:
            in_force = np.concatenate([observation.p_set, observation.q_set])
            self._inputs.append((in_force - self._baseline) / self._settings.base)
        memory = {"leaky": ANGLE_LEAK, "step": 0.0}.get(self._settings.angle, 1.0)
        self._angle = memory * self._angle + observation.angle_step
        frequency = observation.angle_step / observation.elapsed_s
        self._samples.append(np.concatenate([self._angle, observation.voltage - 1, frequency]))

    def _embed(self) -> Floats:
        """(12) for each sample in the window."""
        angle, voltage, frequency = np.split(np.column_stack(self._samples), 3)
        if self._settings.angle == "relative":
            angle = angle - angle.mean(axis=0)
        elif self._settings.angle == "window":
            angle = angle - angle[:, :1]
        return np.vstack([angle, voltage, np.sin(angle), np.cos(angle), frequency])

    def _redesign(self, data: Window) -> None:
        """Identify the model and solve (31)-(34). The paper is silent on a failure; the last design then stays."""
        with np.errstate(all="ignore"), contextlib.suppress(LinAlgError, ValueError):
            a, b = self.identifier.fit(data, self._b)
            q = self._q[: len(a), : len(a)]
            s = solve_discrete_are(a, b, q, self._r)
            gain = np.linalg.solve(b.T @ s @ b + self._r, b.T @ s @ a)
            if np.isfinite(a - b @ gain).all():
                self.design = Design(a=a, b=b, q=q, r=self._r, gain=gain, s=s)


def input_matrix(fleet: Fleet) -> Floats:
    """B of (9): diag(Ts σω, σV) for droop (1), and Ts diag(σθ/τθ, σV/τV) for droop (4)."""
    voltage = fleet.voltage_droop * fleet.period_s / np.maximum(fleet.voltage_tau_s, fleet.period_s)
    return np.diag(np.concatenate([fleet.period_s * fleet.frequency_droop, voltage]))


def build(fleet: Fleet, options: Mapping[str, Any]) -> PaperLaw:
    settings = paper_settings(fleet, options)
    return PaperLaw(fleet, settings, Ensemble(settings))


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
