"""`akooc`, the default law, and `tracking`, its baseline alone.

The baseline, within each island, is P*ᵢ = wᵢΣP with wᵢ in proportion to 1/σω,ᵢ, the inverse of the frequency droop, and
Q*ᵢ = Qᵢ. The law learns every five cycles. Every loop has a fixed count and every array a fixed size. For each DER and
axis, the model is `deviation = G [gain × (F setpoint − power) − excess × power − cross × other power] + offset`.

F is a ramp, a delay and a lag, held as weights on the last 3.8 s of setpoints. G is the droop's own lag, such as an
inertia or a voltage loop. The ensemble has 1,145 members, with delays up to 0.86 s, lags up to 1.2 s and ramps down to
12 % a second. Each fits the linear terms by ridge regression, and the model is their mean, weighted by evidence.

Its doubt grows with the misfit and with the members' disagreement, and is 1 until a whole answer has been seen. With
full doubt the law speeds up only a `voltage_tau_s` that the site file states. When the misfit jumps, the old evidence
is discounted. A lag of F and one of G are hard to tell apart, so the status gives their sum. In special cases:

- Voltage transformers disagree: It corrects only the island's mean voltage, and only by more than their disagreement
  could explain. An error common to all of them moves the true voltage. With a stated `voltage_tau_s` it also evens out
  the voltages as measured.
- Setpoints have coarse steps: Once the error has changed sign under a calm load, half of that swing is let be, up to 52
  mHz or 1 %.
- Its lead keeps reversing under a steady load: It doubts its model more, and so is gentler for some minutes.
- A PMU is missing: It learns nothing from the stand-in. That DER gets the same share of P as those that are measured.
  The lead is held back, since what it makes that DER give would pass for a fall in the load. If it is over a quarter of
  the island, its setpoints follow slowly, and the others' over 0.2 s.
- A DER takes no setpoints: It is left out of the shares, and the others take up its part of any change.
- The limits cut a proposal, an axis is held, or the site is in shadow mode: Nothing winds up, since it learns from the
  setpoints in force.
- A DER is at its rating, or cycles were missed: It learns nothing from those samples, nor for 1 s after.
- Control resumes: It starts from the setpoints in force, and doubts its model until the next fit. It keeps the offset
  only if that still explains the deviation, and evens out the sharing over 0.3 s.
"""

import math
from copy import deepcopy
from dataclasses import fields

import numpy as np

from edge.laws.baseline import Baseline
from edge.laws.estimator import Estimator, Means
from edge.laws.learning import Learner
from edge.laws.lqr import Design
from edge.laws.model import BAND, STATED_DOUBT, droop_scale, jolt, kept, push, ramp, stated_lag_s
from edge.laws.probe import Probe
from edge.laws.protocol import Observation, Proposal
from edge.laws.regulator import Regulator, island_of
from edge.laws.settings import BaselineSettings, Settings
from edge.laws.smoothing import Noise, Smoother
from edge.site.fleet import Fleet, Floats

FIRST_NOISE, LEAST_NOISE = 0.5, 0.002  # bands, at a period of 60 ms
DISAGREEMENT_S = 2.0  # over which the DERs' voltage transformers are compared
EVENING_S = 0.3
UNSEEN_DOUBT = 1.5  # times the root of the droops' part that has no PMU
RADIUS_S = 3.0  # at least, between two figures for the spectral radius
PER_UNIT = (0.06 * BAND.item(0), BAND.item(1))  # errors are told in radians for each 60 ms, and in per unit of voltage


class Tracking:
    """The baseline alone, u = 0."""

    def __init__(self, fleet: Fleet, settings: BaselineSettings) -> None:
        self._baseline = Baseline(fleet, settings)
        self._zero = np.zeros((2, len(fleet.rating)))

    def reset(self, observation: Observation) -> None:
        self._baseline.reset(observation)

    def step(self, observation: Observation) -> Proposal:
        self._baseline.track(observation)
        return Proposal(*self._baseline.setpoints(observation, self._zero))


class Akooc:
    """The baseline, with the lead and the offset that a learned model of the inverters calls for."""

    def __init__(self, fleet: Fleet, settings: Settings) -> None:
        shape = (2, len(fleet.rating))
        self._fleet, self._settings, self._scale = fleet, settings, droop_scale(fleet)
        self._baseline, self._learner = Baseline(fleet, settings), Learner(fleet, settings)
        # Those of P, and then those of Q: one for each cohort, which is DERs that have always shared an island.
        stated = np.array([jolt(fleet).mean(axis=1), kept(stated_lag_s(fleet).mean(axis=1), fleet.period_s)])
        self._estimators = [Estimator(fleet.period_s, axis, *each) for axis, each in enumerate(stated.T.tolist())]
        self._cohort = np.zeros(len(fleet.rating), np.intp)
        self._probe = Probe(settings.probe and settings.learning and settings.lqr)
        self._signal_scale = np.array([self._scale] * 3 + [1 / BAND + np.zeros(shape)])
        first_noise = np.full(shape, FIRST_NOISE) * [[0.06 / fleet.period_s], [1]]
        self._noise, self._disagreement = Noise(first_noise, LEAST_NOISE), np.zeros(shape)
        self._history = np.zeros((2, *self._learner.model.taps.shape))  # of the shifts, and of the probe's part in them
        self._differences = Smoother(np.ones(shape) / BAND, fleet.period_s, EVENING_S)
        self._regulator: Regulator | None = None
        self._radius, self._radius_age_s = math.nan, math.inf
        self._radius_of: Regulator | None = None
        self._lesson: tuple[Observation, Floats, Floats] | None = None

    @property
    def design(self) -> Design | None:
        """The islands' designs as one, in blocks along the diagonal. Another thread may read it."""
        if not (regulator := self._regulator):
            return None
        stacks = regulator.design()
        return Design(*(_block_diagonal(getattr(stacks, field.name)) for field in fields(stacks)))

    def learn(self) -> None:
        """From the last step. The controller calls this once the setpoints have left; otherwise the next step does."""
        lesson, self._lesson = self._lesson, None
        if not lesson:
            return
        if self._settings.learning and self._learner.add(*lesson):
            self._redesign()
        if self._learner.surprised:
            self._probe.ask()
        self._radius_age_s += lesson[0].elapsed_s
        if self._regulator and self._regulator is not self._radius_of and self._radius_age_s > RADIUS_S:
            self._radius, self._radius_age_s, self._radius_of = self._regulator.spectral_radius(), 0.0, self._regulator

    def reset(self, observation: Observation) -> None:
        self.learn()
        self._baseline.reset(observation)
        self._learner.reset()
        self._probe.interrupt()
        self._last = self._signals(observation)
        self._noise.reset(self._last[3])
        self._history[0], self._history[1] = self._last[0, ..., None], 0.0
        self._gap = self._probing = self._probed = np.zeros_like(self._scale)
        self._regroup(observation)

    def step(self, observation: Observation) -> Proposal:
        self.learn()
        balance = self._baseline.track(observation) * self._scale
        if self._peers is not self._baseline.peers or observation.pace_s.tobytes() != self._pace_s.tobytes():
            self._regroup(observation)
        signals = self._signals(observation)
        changes, noise, self._last = signals - self._last, self._noise.update(signals[3]), signals
        self._lesson = observation, changes, noise
        elapsed_s, estimators = observation.elapsed_s, self._estimators
        self._gap, lack = ramp(self._gap + changes[0], self._ramp_step)
        push(self._history, np.array([signals[0] - lack, self._probing]))
        acting, probed = np.vecdot(self._taps, self._history)
        errors = self._estimate(elapsed_s, acting, noise)
        calm = all(each.slack.calm for each in estimators)
        corrects = self._settings.offset and self._settings.learning
        found = [
            (e.offset() * corrects, e.deviation, e.passing, e.means.shift, e.means.deviation, not (calm and e.resting))
            for e in estimators
        ]
        offset, deviation, passing, shift, mean_deviation, leading = np.array(found).T.take(self._place, axis=1)

        # The probe is no error to correct, so the regulator is shown the island as it would be without it.
        self._probed, balance = self._island.keep * self._probed + probed, balance + offset
        assert self._regulator
        lead = self._regulator.lead(deviation - self._probed, passing, self._history, balance + signals[0] - shift)
        lead = np.minimum(np.maximum(self._mean(lead), -self._most), self._most) * leading
        leads = zip(estimators, lead.take(self._first, axis=1).ravel().tolist(), strict=True)
        if sum([each.led(elapsed_s, its) for each, its in leads]):
            self._redesign()
        correction = offset + _within(lead, balance, self._full)
        if self._evens:
            correction += self._evening(signals[3] - mean_deviation)
        load = sum([size * each.means.load / each.full for size, each in zip(self._sizes, estimators, strict=False)])
        self._probing = self._probe.step(elapsed_s, load / len(self._cohort), calm) * self._steered
        p, q = self._baseline.setpoints(observation, (correction * self._steered + self._probing) / self._scale)
        self._proposed = np.array([p, q]) * self._scale
        learned = self._tested or any(each[0] for each in found)
        return Proposal(p, q, *errors, self._radius, learned, self._learner.model)

    def _signals(self, observation: Observation) -> Floats:
        """u, p, p′ and y."""
        o = observation
        signals = np.array([o.p_set, o.q_set, o.p, o.q, o.q, o.p, o.angle_step / o.elapsed_s, o.voltage - 1.0])
        return signals.reshape(4, 2, -1) * self._signal_scale

    def _mean(self, values: Floats) -> Floats:
        """Over each island, with the weights of the droops."""
        return np.vecdot(self._weights, values[:, None])

    def _means(self, signals: Floats, *others: Floats) -> list[Means]:
        """For each estimator."""
        means = np.vecdot(self._to_means, np.concatenate([signals, others])[:, :, None])
        return [Means(*each) for each in means.reshape(len(means), -1).T.tolist()]

    def _regroup(self, observation: Observation) -> None:
        peers = self._peers = self._baseline.peers
        self._pace_s = observation.pace_s.copy()
        self._steered = np.tile(~peers.blind * float(self._settings.lqr), (2, 1))
        self._weights = np.array([peers.weighted(1 / scale) for scale in self._scale])
        self._unseen = np.minimum(UNSEEN_DOUBT * np.sqrt(self._baseline.unseen), 1.0)
        self._full = self._mean(self._scale * self._fleet.rating)
        pairs, count = self._cohort * len(self._cohort) + peers.representatives[1], len(self._estimators) // 2
        _, first, cohort, sizes = np.unique(pairs, return_index=True, return_inverse=True, return_counts=True)
        self._estimators = [deepcopy(self._estimators[k * count + i]) for k in (0, 1) for i in self._cohort[first]]
        self._first, self._cohort, self._sizes = first, cohort, sizes.tolist()
        self._place = np.array([cohort, cohort + len(first)])  # of each DER's estimators
        by_droop, plain = self._weights[:, first], np.array([peers.mean[first]] * 2)
        self._to_means = np.array([by_droop, by_droop, by_droop, plain, by_droop, by_droop, plain**2, plain**2])
        self._redesign()
        signals = self._signals(observation)
        self._proposed, fulls = signals[0], self._full[:, first].ravel().tolist()
        for each, means, full in zip(self._estimators, self._means(signals, *0 * signals), fulls, strict=True):
            each.reset(means, full, self._settings.bound)

    def _redesign(self) -> None:
        fleet, model = self._fleet, self._learner.model
        wary = np.maximum(np.array([each.wariness.doubt for each in self._estimators])[self._place], self._unseen)
        island = self._island = island_of(model, self._weights, fleet.period_s, wary)
        self._regulator = Regulator(fleet, model.taps, island, self._peers, self._pace_s)
        figures = np.array([island.keep, island.gain, island.excess, island.cross, island.doubt])[..., self._first]
        for estimator, each in zip(self._estimators, figures.reshape(len(figures), -1).T.tolist(), strict=True):
            estimator.model(*each)
        self._taps = np.array([model.taps, ((1 - island.keep) * island.gain)[..., None] * island.taps])
        self._most = np.minimum(self._regulator.speedup * self._settings.bound, 1.0) * self._full
        response_s = np.maximum(EVENING_S, 3 * np.maximum(fleet.period_s, self._pace_s))
        self._evening_gain = np.maximum(np.minimum(stated_lag_s(fleet), model.droop_lag_s) / response_s - 1, 0.0)
        self._evens, self._tested = bool(self._evening_gain.any()), bool(island.doubt.min() < STATED_DOUBT)
        self._ramp_step = self._scale * fleet.rating * fleet.period_s / np.maximum(model.ramp_s, 1e-6)

    def _estimate(self, elapsed_s: float, acting: Floats, noise: Floats) -> tuple[float, float]:
        """Take in the cycle's sample. Return (35) for the model, and for no change."""
        signals, probing, count = self._last, self._probe.running, len(self._sizes)
        unexplained = signals[3] - signals[0] + signals[1]
        own = unexplained - unexplained.dot(self._peers.mean.T)
        self._disagreement += min(elapsed_s / DISAGREEMENT_S, 1.0) * (own - self._disagreement)
        missed = changed = 0.0
        for k, means in enumerate(self._means(signals, acting, self._proposed, noise**2, self._disagreement**2)):
            estimator, weight = self._estimators[k], self._sizes[k % count] * PER_UNIT[k // count] ** 2 / own.size
            changed += weight * (means.deviation - estimator.means.deviation) ** 2
            missed += weight * estimator.update(elapsed_s, means, probing) ** 2
        return math.sqrt(missed), math.sqrt(changed)

    def _evening(self, differences: Floats) -> Floats:
        """A droop that is stated to be slow would be as slow to even out the DERs' voltages, so that is sped up."""
        own, full = self._differences.update(differences) * self._peers.measured, self._scale * self._fleet.rating
        return np.minimum(np.maximum(-self._evening_gain * own, -full), full)


def _within(move: Floats, base: Floats, full: Floats) -> Floats:
    """As much of a `move` in P and Q as stays within the rating, so that P's lead does not crowd out Q."""
    if not np.count_nonzero(np.abs(base + move) > 0.7 * full):
        return move
    base, part = base / full, move / full
    along, size = (base * part).sum(axis=0), (part**2).sum(axis=0) + 1e-30
    room = np.sqrt(along**2 + size * np.maximum(1 - (base**2).sum(axis=0), 0.0)) - along
    return move * np.minimum(room / size, 1.0)


def _block_diagonal(stack: Floats) -> Floats:
    count, rows, columns = stack.shape
    blocks = np.zeros((count, rows, count, columns))
    blocks[np.arange(count), :, np.arange(count)] = stack
    return blocks.reshape(count * rows, count * columns)
