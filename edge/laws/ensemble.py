"""Learning each DER's model from an ensemble of delays and lags.

Given its own P and Q, which are measured, a DER's droop depends on no other DER and on no load. So any move of a
setpoint tests the members, in closed loop too. Each fits the linear terms by ridge regression on running sums.
"""

import math
from collections import deque
from itertools import product

import numpy as np

from edge.laws.model import GAINS, PASSING_S, Model, droop_scale, jolt, kept, ramp, stated_lag_s, taps_of
from edge.laws.settings import Settings
from edge.laws.smoothing import Smoother
from edge.site.fleet import Flags, Fleet, Floats

DELAYS_S = np.array([0, 0.03, 0.06, 0.1, 0.14, 0.19, 0.25, 0.32, 0.4, 0.5, 0.6, 0.72, 0.86])
LAGS_S = np.array([0, 0.05, 0.1, 0.16, 0.25, 0.37, 0.55, 0.8, 1.2])
RAMPS_S = np.array([1e-6, 1.0, 2.0, 4.0, 8.0])  # members with a real ramp have only every other delay and lag
DROOP_LAGS_S = np.array([0, 0.05, 0.12, 0.22, 0.45])
STATED_LAGS = np.array([1, 0.5, 0.2, 0.03, 2])  # in their place, times a lag that the site file states

# Before any evidence. Odds are in nats.
STATED_ODDS, RAMP_ODDS = 6.0, -3.0  # of an inverter that is just as the site file says, and of any ramp
SAME_MAKE = 0.7  # the chance that an inverter answers as all the others do
SAME_LAG = 0.9  # and that it has one lag for both axes
GAIN_ERROR = 0.3
# The likely size of each linear term, for frequency and for voltage: by itself, and for each unit of `jolt`.
# The terms are p and p′; the last two changes in p and the last in p′; and what jumps in p and p′ have left behind.
TERMS = 7
TERM_SIZES = np.array([(0.2, 0.02, 0.3, 0.3, 0.1, 0.02, 0.02), (0.4, 0.2, 0.3, 0.3, 0.1, 0, 0)])
AT_ONCE, LEFT_BEHIND = np.array([0, 0, 1, 0.2, 0.4, 0, 0]), np.outer([0, 2], [0, 0, 0, 0, 0, 1, 1])

BATCH = 5  # samples for each fit
HIGH_PASS_S = 1.5  # removes the offset
LOW_PASS = np.array([[0.5], [0.0]])  # kept for each sample; a frequency is a difference of angles, as is its noise
POWER_SMOOTHING_S = 0.3
STIR_S, STIRRED = 0.6, 0.15  # how long a setpoint's move counts as recent, and the least that teaches, in bands
LARGE = 1.0  # bands; a smaller change in power is too much like its noise to show what a setpoint is worth
# What a sample may be off by: at least this, in bands, and these parts of a recent move and of a jump in power.
LEAST_ERROR, MOVE_ERROR, JUMP_ERROR = 0.06, 0.04, 0.2
CORRELATED = 3.0  # such errors last for about so many samples
FREEDOM = 20.0  # members whose misfit is within one part in this of the best are nearly as likely
SEEN_S = 0.6  # the doubt in a first answer fades with this, since its end has yet to be seen
SURPRISE, KEPT_AFTER_SURPRISE = 12.0, 0.2  # at so many times the usual misfit, the model has stopped fitting
Y, P, WHITE, WEIGHT, STIR = range(TERMS, TERMS + 5)  # the columns of a sample, after the terms


class Ensemble:
    """Arrays run over the axis, the DER, the droop's lag G, and the members that describe F."""

    def __init__(self, fleet: Fleet, settings: Settings, phase: int = 0) -> None:
        """It fits on the cycles that `phase` picks of each `BATCH`."""
        period_s, shape, scale = fleet.period_s, (2, len(fleet.rating)), droop_scale(fleet)
        self._settings, self._period_s = settings, period_s
        coarse = product(RAMPS_S[1:], DELAYS_S[:-1:2], LAGS_S[:-1:2])
        grid = np.array([*product(RAMPS_S[:1], DELAYS_S, LAGS_S), *coarse])
        self._ramp_s, self._delay_s, self._lag_s = grid.T
        self._taps, self._same_lag = taps_of(self._delay_s, self._lag_s, period_s), 1.0 * (grid[:, 2:] == LAGS_S)
        self._kernels = [self._taps[self._ramp_s == ramp_s].T.copy() for ramp_s in RAMPS_S]
        self._ramp_step = scale * fleet.rating * period_s / RAMPS_S[:, None, None]
        stated_s = stated_lag_s(fleet)[..., None]
        self._droop_lag_s = np.where(stated_s > 0, stated_s * STATED_LAGS, DROOP_LAGS_S)
        self._keep = kept(self._droop_lag_s, period_s)[..., None]
        self._reach = 1 / np.maximum(stated_s[..., 0] / STIR_S, 1.0)  # a slow droop lets little of a move through
        self._jolt, self._exchange = jolt(fleet), scale / scale[::-1]

        self._odds = np.eye(len(DROOP_LAGS_S), 1) + RAMP_ODDS * (self._ramp_s > RAMPS_S[0])
        self._odds[0, 0] += STATED_ODDS
        self._prior = _normalised(self._odds)
        bypass = 1 + self._droop_lag_s / period_s * [[[0.3]], [[1]]]  # a jolt does not wait for the droop's lag
        by_jolt = bypass[..., None] * AT_ONCE + LEFT_BEHIND[:, None, None]
        self._ridge = (TERM_SIZES[:, None, None] + self._jolt[..., None, None] * by_jolt) ** -2

        members, zero = (*shape, *self._odds.shape), np.zeros(shape)
        self._squares, self._products = np.zeros(members), np.zeros((*members[:-1], TERMS + 1, len(grid)))
        self._gram, self._temper = np.zeros((*members[:-1], TERMS + 1, TERMS + 1)), np.ones((*shape, 1, 1))
        self._samples = self._misfit = self._by_noise = self._stir = self._power = zero
        self._best, self._low_pass = np.zeros((*shape, 1), np.intp), LOW_PASS + np.zeros((len(RAMPS_S) + 3, *shape))
        self._filtered = np.zeros((*members[:-1], len(self._taps) + TERMS))
        self._powers, self._passing = Smoother(scale * fleet.rating, period_s, POWER_SMOOTHING_S), np.zeros((2, *shape))
        self._gap = self._lack = np.zeros_like(self._ramp_step)
        self._high = np.zeros_like(self._low_pass)
        self._fading = np.tril(math.exp(-period_s / PASSING_S) ** np.subtract.outer(*[np.arange(BATCH + 1)] * 2))[1:]
        self._past = deque([self._high] * (span := self._taps.shape[1] + BATCH - 1), span)
        self._ages = np.arange(span - BATCH, span)[:, None] - np.arange(self._taps.shape[1])  # in it, by sample and tap
        self._batch = [(zero, zero, zero, np.zeros(shape[1], bool))] * phase
        self.surprised: Flags = np.zeros(shape, bool)

    def add(self, changes: Floats, noise: Floats, usable: Flags) -> Model | None:
        """Take the last cycle's changes in u, p, p′ and y. Return a new model, if there was something to learn."""
        self._filter(changes)
        self._batch.append((self._stir, self._powers.noise, noise, usable))
        if len(self._batch) < BATCH:
            return None
        (stir, blur, noise, usable), self._batch = map(np.array, zip(*self._batch, strict=True)), []
        blur, passed = blur * self._reach, np.array([self._past[k] for k in range(-BATCH - 2, 0)])
        stirred = usable[:, None] & (stir > np.maximum(STIRRED, np.maximum(1.3 * blur, 0.5 * noise)))
        steps = passed[1:, -3:-1] - passed[:-1, -3:-1]  # in p and p′, from the sample before the batch on
        passing = np.concatenate([self._passing[None], steps[1:]])
        passing = self._fading.dot(passing.reshape(BATCH + 1, -1)).reshape(steps[1:].shape)
        self._passing = passing[-1]
        if not np.count_nonzero(stirred):  # a quiet site teaches nothing, and so nothing is forgotten
            self._filtered.fill(0.0)
            return None
        self._accumulate(self._rows(passed[2:], steps, passing, stir, blur, noise, stirred))
        return self._fit()

    def _filter(self, changes: Floats) -> None:
        """Pass u through each ramp, and all signals through one band-pass filter."""
        self._power, smoothed = self._power + changes[1], self._powers.value
        moved = self._powers.update(self._power) - smoothed
        (self._gap, lack), lacked = ramp(self._gap + changes[0], self._ramp_step), self._lack
        changes = np.concatenate([changes[0] + lacked - lack, [moved, moved[::-1] * self._exchange, changes[3]]])
        self._high, self._lack = math.exp(-self._period_s / HIGH_PASS_S) * (self._high + changes), lack
        self._past.append(passed := self._high + self._low_pass * (self._past[-1] - self._high))
        self._stir = np.maximum(math.exp(-self._period_s / STIR_S) * self._stir, np.abs(passed[0]) * self._reach)

    def _rows(
        self, passed: Floats, steps: Floats, passing: Floats, stir: Floats, blur: Floats, noise: Floats, stirred: Flags
    ) -> Floats:
        """Weigh the batch's samples, and give each its columns."""
        powers, y = passed[:, -3:-1].swapaxes(0, 1), passed[:, -1]
        large = powers**3 / (powers**2 + LARGE**2) * (np.abs(powers) > LARGE / 2)
        jump = (np.abs(steps[:, 0]) + np.abs(steps[:, 1]) * [[0.1], [0.5]]) * (self._reach + self._jolt)
        white = noise**2 * (1 - LOW_PASS) ** 2 / (1 + LOW_PASS) + 0.3 * blur**2
        lasting = LEAST_ERROR**2 + (MOVE_ERROR * stir) ** 2 + (JUMP_ERROR * np.maximum(jump[1:], jump[:-1])) ** 2
        weight = stirred / (white + CORRELATED * lasting)
        terms = (*large, steps[1:, 0], steps[:-1, 0], steps[1:, 1], passing[:, 0], passing[:, 1])
        return np.array([*terms, y, powers[0], weight * white, np.sqrt(weight), stirred]).transpose(2, 3, 1, 0)

    def _accumulate(self, rows: Floats) -> None:
        """Lift the batch to each member's G(Fu − p), and add it to the running sums."""
        members, windows = len(self._taps), np.array(self._past)[:, :-3].transpose(1, 2, 3, 0).take(self._ages, axis=-1)
        acting = [each @ kernels - rows[..., P, None] for each, kernels in zip(windows, self._kernels, strict=True)]
        inputs = np.concatenate([*acting, rows[..., :TERMS]], axis=-1)
        lifted = np.empty((*self._filtered.shape[:-1], BATCH, members + TERMS + 1))
        for k in range(BATCH):
            self._filtered = inputs[:, :, None, k] + self._keep * (self._filtered - inputs[:, :, None, k])
            lifted[..., k, :-1] = self._filtered
        lifted[..., -1] = rows[:, :, None, :, Y]
        lifted *= rows[:, :, None, :, WEIGHT, None]
        own, shared, fresh = lifted[..., :members], lifted[..., members:], rows[..., STIR].sum(axis=-1)
        keep = np.exp(-fresh * self._period_s / self._settings.window_s)
        keep *= np.where(self.surprised, KEPT_AFTER_SURPRISE, 1.0)
        self._samples, self._misfit = keep * self._samples + fresh, keep * self._misfit
        self._by_noise = keep * self._by_noise + rows[..., WHITE].sum(axis=-1)
        for sums in (self._squares, self._products, self._gram):
            sums *= keep.reshape(*keep.shape, *[1] * (sums.ndim - 2))
        self._squares += np.einsum("...km,...km->...m", own, own)
        self._products += shared.mT @ own
        self._gram += shared.mT @ shared

    def _fit(self) -> Model:
        """Solve for the shared terms first, which leaves each member one equation for its gain."""
        ridge, gain_ridge = (self._ridge * self._temper)[..., None] * np.eye(TERMS), self._temper / GAIN_ERROR**2
        inverse = np.linalg.inv(self._gram[..., :TERMS, :TERMS] + ridge)
        with_y, with_terms = self._gram[..., :TERMS, TERMS:], self._products[..., :TERMS, :]
        alone, through = inverse @ with_y, inverse @ with_terms
        square = self._squares - np.einsum("...tm,...tm->...m", through, with_terms) + gain_ridge
        cross = self._products[..., TERMS, :] - (with_y.mT @ through)[..., 0, :] + gain_ridge
        gain = np.minimum(np.maximum(cross / np.maximum(square, gain_ridge), GAINS[0]), GAINS[1])
        left = self._gram[..., TERMS, TERMS:] - (with_y * alone).sum(axis=-2) + gain_ridge
        weights = self._weigh(np.maximum(left - gain * (2 * cross - gain * square), 0.0))

        following, lagging, gained = weights.sum(axis=2), weights.sum(axis=3), weights * gain
        terms = (lagging[..., None] * alone[..., 0] - (through @ gained[..., None])[..., 0]).sum(axis=2)
        evidence, delay_s = (weights * self._squares).sum(axis=(2, 3)), following @ self._delay_s
        # How far the likely members disagree about the delay, and about the time that the whole answer takes.
        whole_s = self._delay_s + self._lag_s + self._ramp_s / 8 + self._droop_lag_s[..., None]
        mean_s, mean_square = ((weights * each).sum(axis=(2, 3)) for each in (whole_s, whole_s**2))
        spread = np.maximum(mean_square - mean_s**2 + following @ self._delay_s**2 - delay_s**2, 0.0)
        unsure = 4 * (spread / (mean_s + 2 * self._period_s) ** 2 + np.exp(-self._samples * self._period_s / SEEN_S))
        unsure += (1 / self._reach - 1) ** 2  # of a slow droop, only the start of each answer is ever seen
        return Model(
            taps=following @ self._taps,
            delay_s=delay_s,
            lag_s=following @ self._lag_s,
            ramp_s=following @ self._ramp_s,
            droop_lag_s=(lagging * self._droop_lag_s).sum(axis=2),
            gain=gained.sum(axis=(2, 3)),
            excess=-terms[..., 0],
            cross=-terms[..., 1],
            evidence=evidence,
            misfit=np.maximum(self._misfit - 1.3 * self._by_noise, 0.0) + unsure * evidence,
        )

    def _weigh(self, misfit: Floats) -> Floats:
        """Each member's probability. Note whether the last best member has just failed."""
        each = misfit.reshape(*misfit.shape[:2], -1)
        least, usual = each.min(axis=-1), self._misfit / np.maximum(self._samples - BATCH, BATCH)
        added = np.take_along_axis(each, self._best, -1)[..., 0] - self._misfit
        self.surprised = (added > SURPRISE * BATCH * np.maximum(usual, 0.1)) & (self._samples > 6 * BATCH)
        self._misfit, self._best = least, each.argmin(axis=-1)[..., None]
        self._temper = np.maximum((least - self._by_noise) / FREEDOM, 1.0)[..., None, None]
        likely = (least[..., None, None] - misfit) / (2 * self._temper)
        alike = _normalised(self._odds + likely.sum(axis=1, keepdims=True) - likely)
        weights = np.exp(np.maximum(likely, -60.0)) * (SAME_MAKE * alike + (1 - SAME_MAKE) * self._prior)
        lags = (weights.sum(axis=2) @ self._same_lag)[::-1]
        lags = SAME_LAG * lags / lags.sum(axis=-1, keepdims=True) + (1 - SAME_LAG) / len(LAGS_S)
        weights *= (lags @ self._same_lag.T)[:, :, None]
        if not self._settings.ensemble:
            weights = 1.0 * (weights == weights.max(axis=(2, 3), keepdims=True))
        return np.asarray(weights / weights.sum(axis=(2, 3), keepdims=True))


def _normalised(odds: Floats) -> Floats:
    weights = np.exp(np.maximum(odds - odds.max(axis=(-2, -1), keepdims=True), -60.0))
    return np.asarray(weights / weights.sum(axis=(-2, -1), keepdims=True))
