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
- A PMU is missing: It learns nothing from the stand-in. That DER gets the same share of P as those that are measured.
- A DER takes no setpoints: It is left out of the shares, and the others take up its part of any change.
- The limits cut a proposal, an axis is held, or the site is in shadow mode: Nothing winds up, since it learns from the
  setpoints in force.
- A DER is at its rating, or cycles were missed: It learns nothing from those samples, nor for 1 s after.
- Control resumes: It starts from the setpoints in force, and doubts its model until the next fit. It keeps the offset
  only if that still explains the deviation, and evens out the sharing over 0.3 s.
"""

import math
from dataclasses import fields

import numpy as np

from edge.laws.baseline import Baseline
from edge.laws.estimator import Estimator
from edge.laws.learning import Learner
from edge.laws.lqr import Design
from edge.laws.model import BAND, STATED_DOUBT, droop_scale, jolt, push, ramp, stated_lag_s
from edge.laws.probe import Probe
from edge.laws.protocol import Observation, Proposal
from edge.laws.regulator import Regulator, island_of
from edge.laws.settings import BaselineSettings, Settings
from edge.laws.slack import Slack
from edge.laws.smoothing import Noise, Smoother
from edge.site.fleet import Fleet, Floats

FIRST_NOISE, LEAST_NOISE = 0.5, 0.002  # bands, at a period of 60 ms
DISAGREEMENT_S = 2.0  # over which the DERs' voltage transformers are compared
DISAGREEMENT = np.array([[0.0], [2.5]])  # times the variance of their mean: an offset that they could explain
OVERRULED = 0.1  # of the rating: setpoints so far from the proposal leave the island where no offset shows
EVENING_S = 0.3
RADIUS_S = 3.0  # at least, between two figures for the spectral radius
PER_UNIT = BAND * [[0.06], [1]]  # errors are reported in radians for each 60 ms, and in per unit of voltage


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
        self._estimator = Estimator(fleet.period_s, jolt(fleet).mean(axis=1, keepdims=True) + np.zeros(shape))
        self._probe, self._slack = Probe(settings.probe and settings.learning and settings.lqr), Slack(shape)
        first_noise = np.full(shape, FIRST_NOISE) * [[0.06 / fleet.period_s], [1]]
        self._noise, self._disagreement = Noise(first_noise, LEAST_NOISE), np.zeros(shape)
        self._shifts, self._probes = (np.zeros_like(self._learner.model.taps) for _ in range(2))
        self._differences = Smoother(np.ones(shape) / BAND, fleet.period_s, EVENING_S)
        self._regulator: Regulator | None = None
        self._radius, self._radius_age_s = math.nan, math.inf
        self._radius_of: Regulator | None = None

    @property
    def design(self) -> Design | None:
        """The islands' designs as one, in blocks along the diagonal. Another thread may read it."""
        if not (regulator := self._regulator):
            return None
        stacks = regulator.design()
        return Design(*(_block_diagonal(getattr(stacks, field.name)) for field in fields(stacks)))

    def reset(self, observation: Observation) -> None:
        self._baseline.reset(observation)
        self._learner.reset()
        self._probe.interrupt()
        self._last = self._signals(observation)
        self._noise.reset(self._last[3])
        self._shifts[:], self._probes[:] = self._last[0, ..., None], 0.0
        self._gap = self._probed = np.zeros_like(self._scale)
        self._regroup(observation)

    def step(self, observation: Observation) -> Proposal:
        balance = self._baseline.track(observation) * self._scale
        if self._peers is not self._baseline.peers or (observation.pace_s != self._pace_s).any():
            self._regroup(observation)
        signals = self._signals(observation)
        changes, noise, self._last = signals - self._last, self._noise.update(signals[3]), signals
        if self._settings.learning and self._learner.add(observation, changes, noise):
            self._redesign()
        if self._learner.surprised:
            self._probe.ask()
        errors = self._estimate(observation.elapsed_s, changes[0], noise)
        offset = self._offset(observation.elapsed_s)
        lead = self._lead(balance + offset) + self._evening()
        probe = self._probe.step(observation.elapsed_s, (self._means[1, 0] / self._full[0]).mean(), self._slack.calm)
        push(self._probes, probe * self._steered)
        p, q = self._baseline.setpoints(observation, (offset + lead + probe) * self._steered / self._scale)
        self._proposed = self._mean(np.array([p, q]) * self._scale)
        learned = bool(self._island.doubt.min() < STATED_DOUBT or offset.any())
        return Proposal(p, q, *errors, self._spectral_radius(observation.elapsed_s), learned, self._learner.model)

    def _signals(self, observation: Observation) -> Floats:
        """u, p, p′ and y."""
        o = observation
        signals = np.array([[o.p_set, o.q_set], [o.p, o.q], [o.q, o.p], [o.angle_step / o.elapsed_s, o.voltage - 1]])
        signals[:3] *= self._scale
        signals[3] /= BAND
        return signals

    def _mean(self, values: Floats) -> Floats:
        """Over each island, with the weights of the droops."""
        return (self._weights @ values[..., None])[..., 0]

    def _average(self, signals: Floats) -> Floats:
        means = self._mean(signals)
        means[3] = signals[3] @ self._peers.mean.T
        return means

    def _regroup(self, observation: Observation) -> None:
        peers = self._peers = self._baseline.peers
        self._pace_s, self._steered = observation.pace_s.copy(), ~peers.blind * float(self._settings.lqr)
        self._weights = np.array([peers.weighted(1 / scale) for scale in self._scale])
        self._full, self._squared_mean = self._mean(self._scale * self._fleet.rating), peers.mean.T**2
        self._bound = self._settings.bound * self._full
        shift, load, _, deviation = self._means = self._average(self._signals(observation))
        self._proposed = shift
        self._redesign()
        self._estimator.reset(deviation, shift - load - deviation / self._island.gain, self._bound)

    def _redesign(self) -> None:
        fleet, model = self._fleet, self._learner.model
        self._island = island_of(model, self._weights, fleet.period_s)
        self._regulator = Regulator(fleet, model.taps, self._island, self._peers, self._pace_s)
        response_s = np.maximum(EVENING_S, 3 * np.maximum(fleet.period_s, self._pace_s))
        self._evening_gain = np.maximum(np.minimum(stated_lag_s(fleet), model.droop_lag_s) / response_s - 1, 0.0)
        self._ramp_step = self._scale * fleet.rating * fleet.period_s / np.maximum(model.ramp_s, 1e-6)

    def _estimate(self, elapsed_s: float, moved: Floats, noise: Floats) -> tuple[float, float]:
        """Take in the cycle's sample. Return (35) for the model, and for no change."""
        self._gap, lack = ramp(self._gap + moved, self._ramp_step)
        push(self._shifts, self._last[0] - lack)
        before, self._means = self._means, self._average(self._last)
        (_, load, _, deviation), changes = self._means, self._means - before
        surplus = self._mean(_dot(self._learner.model.taps, self._shifts)) - load
        noise = np.sqrt(noise**2 @ self._squared_mean)
        self._resting = self._slack.update(elapsed_s, load, deviation, noise, self._probe.running)
        overruled = np.abs(self._means[0] - self._proposed) > OVERRULED * self._full
        miss = self._estimator.update(self._island, deviation, noise, surplus, changes[:3], self._resting | overruled)
        return _rms(miss * PER_UNIT), _rms(changes[3] * PER_UNIT)

    def _offset(self, elapsed_s: float) -> Floats:
        """Only the island's mean is corrected, and only by more than transformers and coarse steps could explain."""
        unexplained = self._last[3] - self._last[0] + self._last[1]
        own = unexplained - unexplained @ self._peers.mean.T
        self._disagreement += min(elapsed_s / DISAGREEMENT_S, 1.0) * (own - self._disagreement)
        spread = DISAGREEMENT * (self._disagreement**2 @ self._squared_mean)
        offset = self._estimator.offset(spread + 2 * self._slack.size**2)
        return offset * (self._settings.offset and self._settings.learning)

    def _lead(self, balance: Floats) -> Floats:
        """The probe is no error to correct, so the regulator is shown the island as it would be without it."""
        assert self._regulator
        island, estimator = self._island, self._estimator
        self._probed = island.keep * self._probed + (1 - island.keep) * island.gain * _dot(island.taps, self._probes)
        past = self._shifts - self._probes - (balance + self._last[0] - self._means[0])[..., None]
        lead = self._mean(self._regulator.lead(estimator.deviation - self._probed, estimator.passing, past))
        most = np.minimum(self._regulator.speedup * self._bound, self._full)
        lead = np.minimum(np.maximum(lead, -most), most) * ~(self._resting & self._slack.calm)
        return lead * _room(balance / self._full, lead / self._full)

    def _evening(self) -> Floats | float:
        """A droop that is stated to be slow would be as slow to even out the DERs' voltages, so that is sped up."""
        if not self._evening_gain.any():
            return 0.0
        own = self._differences.update(self._last[3] - self._means[3]) * self._peers.measured
        full = self._scale * self._fleet.rating
        return np.asarray(np.clip(-self._evening_gain * own, -full, full))

    def _spectral_radius(self, elapsed_s: float) -> float:
        self._radius_age_s += elapsed_s
        if self._regulator and self._regulator is not self._radius_of and self._radius_age_s > RADIUS_S:
            self._radius, self._radius_age_s, self._radius_of = self._regulator.spectral_radius(), 0.0, self._regulator
        return self._radius


def _room(base: Floats, move: Floats) -> Floats:
    """The part of a `move` in P and Q that stays within the rating, so that P's lead does not crowd out Q."""
    along, size = (base * move).sum(axis=0), (move**2).sum(axis=0) + 1e-30
    return np.minimum((np.sqrt(along**2 + size * np.maximum(1 - (base**2).sum(axis=0), 0.0)) - along) / size, 1.0)


def _dot(taps: Floats, history: Floats) -> Floats:
    return np.asarray(np.einsum("...j,...j->...", taps, history))


def _rms(errors: Floats) -> float:
    return math.sqrt(np.vdot(errors, errors) / errors.size)


def _block_diagonal(stack: Floats) -> Floats:
    count, rows, columns = stack.shape
    blocks = np.zeros((count, rows, count, columns))
    blocks[np.arange(count), :, np.arange(count)] = stack
    return blocks.reshape(count * rows, count * columns)
