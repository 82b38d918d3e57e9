"""The rolling window (19)-(20) and the ensemble (26)-(30), fitted to what the prior gets wrong."""

import numpy as np

from edge.laws.model import COSINE, LINEAR, NONLINEAR, STATES, VOLTAGE, Model
from edge.laws.settings import Settings
from edge.site.fleet import Flags, Floats

MIN_SAMPLES, MAX_SAMPLES = 8, 400
PASSES, GAMMA = 6, 5.0  # N_ITER and γ of Table I
RIDGE = 10.0  # a state must vary with this many times the noise's power before half of its effect is believed
OUTLIER = 3.0  # times the median residual
OFFSET_DOUBT = 2.0  # samples' worth of belief that there is no offset
SIGNIFICANT = 4.0  # an offset is dropped while its square is below this many times its variance
LEAST_NOISE = 1e-4


class Window:
    """The last samples of each DER, in arrays of fixed size."""

    def __init__(self, ders: int, samples: int) -> None:
        self.size = min(max(samples, MIN_SAMPLES), MAX_SAMPLES)
        self.chi = np.zeros((ders, self.size, STATES + 1))
        self.residual = np.zeros((ders, self.size, STATES))  # the next state less the prior's prediction of it
        self.miss = np.zeros((ders, self.size, 2))  # the same for x, and for the learned model that was newest then
        self.valid = np.zeros((ders, self.size), dtype=bool)
        self.appended = 0

    def clear(self) -> None:
        self.valid[:] = False
        self.appended = 0

    def append(self, chi: Floats, residual: Floats, miss: Floats, valid: Flags) -> None:
        at = self.appended % self.size
        self.chi[:, at], self.residual[:, at], self.miss[:, at], self.valid[:, at] = chi, residual, miss, valid
        self.appended += 1

    def taper(self) -> Floats:
        """Parabolic weights with a mean of 1. With them, the mean of a signal's steps is its least-squares slope."""
        age = (self.appended - 1 - np.arange(self.size)) % self.size
        place = (age + 0.5) / min(max(self.appended, 1), self.size)
        return np.maximum(6 * place * (1 - place), 0.0)


def learn(window: Window, prior: Model, settings: Settings) -> tuple[Model, bool]:
    """The model that fits the window, and whether the models before it predicted no worse than the prior."""
    count = window.valid.sum(axis=1)
    known = count >= MIN_SAMPLES
    power = np.square(window.residual[..., LINEAR]).sum(axis=2)
    ranked = np.sort(np.where(window.valid, power, np.inf), axis=1)
    median = np.where(known, ranked[np.arange(len(count)), count // 2], 0.0) + LEAST_NOISE**2
    weight = window.taper() * (window.valid & known[:, None])
    if settings.weighting:  # a load step is not dynamics
        weight /= np.maximum(power / (OUTLIER**2 * median[:, None]), 1.0)
    better = np.vdot(weight, np.square(window.miss).sum(axis=2) - power) < 0

    weighted = (window.chi * weight[..., None]).mT
    gram, cross = weighted @ window.chi, (weighted @ window.residual).mT
    a = prior.a.copy()
    if settings.offset:  # the cosine is nearly 1, so its column is the prior's constant error
        samples = gram[:, COSINE, COSINE, None] + OFFSET_DOUBT
        offset = cross[..., COSINE] / samples
        cross = cross - offset[..., None] * gram[:, None, COSINE]
        scatter = (weight[:, None] @ np.square(window.residual - offset[:, None]))[:, 0] / samples
        a[..., COSINE] = _significant(offset, _variance_of_mean(scatter, samples, prior), known)
    ridge = RIDGE * window.size * median / 2 if settings.ridge else np.full_like(median, 1e-12)
    gram, cross = gram[:, :STATES, :STATES] + ridge[:, None, None] * np.eye(STATES), cross[..., :STATES]
    a[..., :STATES] += _ensemble(gram, cross) if settings.ensemble else cross @ np.linalg.inv(gram)
    return Model(a, prior.b), bool(better)


def _variance_of_mean(scatter: Floats, samples: Floats, prior: Model) -> Floats:
    """Of the tapered mean. Noise n gives a lagging voltage the residual n′ − keep·n, which largely cancels in a sum."""
    keep = prior.a[:, VOLTAGE, VOLTAGE, None] * (np.arange(STATES) == VOLTAGE)
    return scatter / (1 + keep**2) * (1.2 * (1 - keep) ** 2 / samples + 12 * keep / samples**3)


def _significant(offset: Floats, variance: Floats, known: Flags) -> Floats:
    """Shrink the fleet's mean offset, and each DER's departure from it, by as much as noise could explain."""

    def shrunk(value: Floats, doubt: Floats) -> Floats:
        return value * np.maximum(1 - (SIGNIFICANT * doubt / (value**2 + 1e-30)) ** 2, 0.0)

    part = known / max(known.sum(), 1)
    mean = part @ offset
    return known[:, None] * (shrunk(mean, part**2 @ variance) + shrunk(offset - mean, variance))


def _ensemble(gram: Floats, cross: Floats) -> Floats:
    """(26)-(30) for the residuals X′ and Z′, with M† = Mᵀ(MMᵀ + λ²I)⁻¹, C_M = XZ†, and ZX† in place of C_M†:

        A_EM ← (1 − η) A_EM + η (Z′ − C_M† A_E X) Z†
        A_E  ← (1 − η) A_E + η (X′ − C_M A_EM Z) X†

    `gram` is χχᵀ + λ²I and `cross` is χ′χᵀ, so the passes cost the same for any length of window. They start from
    zero each time, so nothing outlives the window.
    """
    x, z = LINEAR, NONLINEAR
    x_inverse, z_inverse = np.linalg.inv(np.array([gram[:, x, x], gram[:, z, z]]))
    c, c_back = gram[:, x, z] @ z_inverse, gram[:, z, x] @ x_inverse
    x_alone, z_alone = cross[:, x, x] @ x_inverse, cross[:, z, z] @ z_inverse
    a_e, a_em = np.zeros_like(c), np.zeros_like(c)
    for done in range(PASSES):
        eta = GAMMA / (GAMMA + done)
        a_em += eta * (z_alone - c_back @ a_e @ c - a_em)
        a_e += eta * (x_alone - c @ a_em @ c_back - a_e)
    a = np.empty_like(cross)
    a[:, x, x], a[:, x, z], a[:, z, x], a[:, z, z] = a_e, c @ a_em, c_back @ a_e, a_em
    return a
