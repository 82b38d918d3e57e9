"""The ensemble: for each DER and axis, six Kalman filters that are weighted by their evidence.

With y the deviation, u the droop times the setpoint and d the droop times the power, all in bands:

    y = F * changes of u − G * changes of d + passing disturbance + offset

The step responses F and G are weights θ on a fixed basis, so y = θᵀz for the lifted state z. Given its own power, a DER
depends on no other DER and on no load. Members differ in their prior for θ, and in how soon the disturbance passes.
"""

import math
from collections.abc import Sequence
from itertools import compress
from operator import mul
from typing import TypeVar

import numpy as np

from edge.estimation.channel import FIRST_NOISE, OUTLIER, Channel
from edge.estimation.figures import Response, responses_of
from edge.estimation.lift import Lift
from edge.estimation.model import BAND, Model
from edge.estimation.priors import GROUPS, RANK
from edge.sensing.measured import Measured
from edge.site import guards
from edge.site.fleet import Fleet, Floats, droops

FADES_S = (0.03, 0.3)  # of a passing disturbance: a jolt of the angle, and a sag that a voltage loop removes
REACTANCE = 0.1  # pu; a jump in power drops the voltage across about so much, until the inverter's loop catches up
LASTING = 0.03  # of that sag's variance, since a virtual impedance keeps some of it
FORGETTING = 0.02  # of the prior's covariance a second, for each unit of misfit; a model that fits forgets nothing
EVIDENCE_S = 60.0  # over which a member's evidence fades, so that another can take over when the equipment changes
REMEMBERED = 0.2  # of the prior's covariance, for figures that were saved: the equipment may have changed since
REVISION = 0.1  # the change in θ, about 1 % of a response, at which the responses and the law's gains are revised
LOAD_JUMP = 0.04  # of the ratings, from one sample's change to the next; above noise, and above any ramp
UNSHOWN = 0.5  # of a step in load that meters have just shown; their means over a window have about so much to come
_PASSING, _OFFSET = RANK, RANK + 1  # their places in a member's state, after θ

T = TypeVar("T")


class Ensemble:
    """Arrays are by channel, which is one DER on one axis, and then by member. The frequencies' channels come first."""

    def __init__(self, fleet: Fleet, known: Sequence[Response] = ()) -> None:
        self._fleet, self._ratings, self._lift = fleet, fleet.rating.tolist(), Lift(fleet)
        count, priors = len(self._ratings), self._lift.priors
        means = np.array([np.tile(each.means, (len(FADES_S), 1)) for each in priors])
        covariances = np.array([np.tile(each.covariances, (len(FADES_S), 1, 1)) for each in priors])
        self._prior_mean = np.pad(means, ((0, 0), (0, 0), (0, 2)))  # by axis
        self._prior_covariance = np.pad(covariances, ((0, 0), (0, 0), (0, 2), (0, 2)))
        self._state, self._covariance = self._prior_mean.repeat(count, 0), self._prior_covariance.repeat(count, 0)
        self._covariance[..., _OFFSET, _OFFSET] = FIRST_NOISE**2
        self._evidence = np.zeros(self._state.shape[:2])
        for axis, der, responses in responses_of(known, fleet, self._lift.taps):
            centre, *basis = self._lift.basis[axis]
            self._state[axis * count + der, :, :RANK] = np.array(basis) @ (responses - centre)
            self._covariance[axis * count + der, :, :RANK, :RANK] *= REMEMBERED**2
        self._kept = np.exp(-fleet.period_s / np.repeat(FADES_S, GROUPS))
        self._fading = self._kept[:, None] ** np.arange(1, self._lift.horizon + 1)
        impulses = np.diff(self._lift.basis[:, 1:, : self._lift.taps], prepend=0)
        # θᵀEθ is the energy of F's impulse.
        self._energy = np.pad(impulses @ impulses.mT, ((0, 0), (0, 2), (0, 2))).repeat(count, 0)
        self._regressor = np.ones((2 * count, 1, RANK + 2))
        self._theta: Floats = np.full((2 * count, RANK), np.inf)  # that the responses stand for
        self._channels: list[Channel] = []
        self._rise = [0.0] * count  # of each DER's P and Q together, fading like the disturbance
        self._load_change, self._calm_s, self._step_s = 0j, math.inf, math.inf

    def update(
        self, elapsed_s: float, ders: list[Measured], setpoints: list[complex], usable: list[bool], on_droop: list[bool]
    ) -> Model:
        """Take in one sample. Nothing is learned of a DER that is not `usable`, or that a limit holds off its droop."""
        seconds, periods = min(elapsed_s, guards.CLEAR_S), self._lift.periods(elapsed_s)
        channels = self._take(ders, setpoints, elapsed_s, periods)
        lifted = self._lift.lifted([der.refresh_s for der in ders])
        changes = [complex(p.power_change, q.power_change) for p, q in zip(*self._by_axis(channels), strict=True)]
        self._predict(changes, periods, seconds)
        self._watch_load(sum(compress(changes, usable)), elapsed_s)
        heeded = 2 * [use and on and der.fresh for use, on, der in zip(usable, on_droop, ders, strict=True)]
        rounding = [der.steps[axis] / band / 2 for axis, band in enumerate(BAND) for der in ders]
        weights, innovations = self._correct(lifted, heeded, rounding, seconds)
        for k, (channel, der) in enumerate(zip(channels, 2 * ders, strict=True)):
            channel.innovation = innovations[k] if der.fresh else channel.innovation
            if channel.turns_useless(innovations[k], heeded[k], seconds, self._calm_s):
                self._forget(k)
        # What follows the first readings of a step may answer our own move, and to lead that would feed a swing.
        unshown = UNSHOWN * (self._step_s < max([der.refresh_s for der in ders]))
        return self._model(weights, lifted, innovations, unshown)

    def _take(self, ders: list[Measured], setpoints: list[complex], elapsed_s: float, periods: int) -> list[Channel]:
        samples = [(der.frequency, der.power.real, each.real) for der, each in zip(ders, setpoints, strict=True)]
        samples += [(der.voltage, der.power.imag, each.imag) for der, each in zip(ders, setpoints, strict=True)]
        if not self._channels:
            bands, slopes = [band for band in BAND for _ in ders], droops(self._fleet).ravel().tolist()
            self._channels = list(map(Channel, bands, slopes, 2 * self._ratings, samples))
        for k, der in enumerate(2 * ders):
            if der.disputed:  # it may have been learned from while its instrument was wrong
                self._forget(k)
        each = zip(self._channels, samples, 2 * ders, strict=True)
        self._lift.push([one.take(sample, elapsed_s, periods, der.refresh_s) for one, sample, der in each], periods)
        return self._channels

    def _forget(self, k: int) -> None:
        axis = k // len(self._ratings)
        self._state[k], self._covariance[k], self._evidence[k] = self._prior_mean[axis], self._prior_covariance[axis], 0
        self._covariance[k, :, _OFFSET, _OFFSET] = FIRST_NOISE**2
        self._channels[k].forget()

    def _predict(self, power_changes: list[complex], periods: int, seconds: float) -> None:
        """The time update: the disturbance fades, the offset wanders, and θ is doubted again if it no longer fits."""
        covariance, kept = self._covariance, self._kept if periods == 1 else self._kept**periods
        self._state[..., _PASSING] *= kept
        covariance[..., _PASSING, :] *= kept[:, None]
        covariance[..., :, _PASSING] *= kept[:, None]
        loadings = [change / rating for change, rating in zip(power_changes, self._ratings, strict=True)]
        self._rise = [
            rise * kept.item(-1) + each.real + each.imag for rise, each in zip(self._rise, loadings, strict=True)
        ]
        sags = [0.0] * len(loadings) + [(REACTANCE / BAND[1] * abs(each)) ** 2 for each in loadings]
        wander, added = (seconds / guards.SETTLE_S) ** 2, list[float]()
        for k, (channel, sag) in enumerate(zip(self._channels, sags, strict=True)):
            added += sag, 0.0, 0.0, LASTING * sag + channel.noise * wander
            if channel.misfit > 2:
                doubted = FORGETTING * seconds * min(channel.misfit - 2, OUTLIER**2)
                covariance[k] += doubted * self._prior_covariance[k // len(loadings)]
        covariance[..., RANK:, RANK:] += np.array(added).reshape(-1, 1, 2, 2)

    def _correct(
        self, lifted: Floats, heeded: list[bool], rounding: list[float], seconds: float
    ) -> tuple[Floats, list[float]]:
        """The measurement update of every member. It gives their weights, and their weighted innovation."""
        channels, regressor = self._channels, self._regressor
        each = [each.y - each.rest for each in channels], [each.variance for each in channels], heeded
        observed, noise, counts, rise = np.array([*each, 2 * self._rise])[..., None]
        regressor[:, 0, :RANK] = lifted[:, 1:]
        for k in [k for k, channel in enumerate(channels) if not channel.learning]:
            regressor[k, 0, :RANK] = 0.0
        innovation = observed - lifted[:, :1] - np.vecdot(self._state, regressor)
        if any(rounding):  # a prediction that would have been rounded to this reading is not contradicted
            half = np.array(rounding)[:, None]
            innovation -= np.minimum(np.maximum(innovation, -half), half)
        along = (self._covariance.reshape(len(channels), -1, RANK + 2) @ regressor.mT).reshape(self._state.shape)
        variance = np.vecdot(along, regressor) + noise
        surprise = innovation * innovation / variance
        # The likelihood is Student's, with four degrees of freedom, so that one wild sample decides nothing.
        self._evidence *= 1 - seconds / EVIDENCE_S
        self._evidence -= (np.log(variance) / 2 + 5 / 2 * np.log(1 + surprise / 4)) * counts
        gain = along * (counts / (variance * np.maximum(surprise / OUTLIER**2, 1.0)))[..., None]
        self._state += gain * innovation[..., None]
        self._covariance -= np.einsum("cmi,cmj->cmij", gain, along)
        voltages = slice(len(self._rise), None)
        passing = self._state[voltages, :, _PASSING]
        passing *= passing * rise[voltages] < 0  # a rise in power leaves a sag behind, and never a swell

        weights = np.exp(self._evidence - self._evidence.max(axis=1, keepdims=True))
        weights /= weights.sum(axis=1, keepdims=True)
        for channel, counted, surprised in zip(channels, heeded, np.vecdot(weights, surprise).tolist(), strict=True):
            channel.adapt(surprised if counted else 1.0, seconds)
        return weights, list(map(mul, np.vecdot(weights, innovation).tolist(), heeded))

    def _model(self, weights: Floats, lifted: Floats, innovations: list[float], unshown: float) -> Model:
        state, channels, shape = (weights[:, None] @ self._state)[:, 0], self._channels, (2, len(self._ratings), -1)
        learned = state[:, :RANK] - self._theta  # since the responses were last revised; it counts as offset
        if np.abs(learned).max() > REVISION:
            self._theta, self._doubt, basis = state[:, :RANK], self._doubt_of(weights, state), self._lift.basis
            self._responses = (basis[:, :1] + self._theta.reshape(shape) @ basis[:, 1:]).reshape(*shape[:2], 2, -1)
            self._lift.revise(self._responses)
            learned[:] = 0.0
        caused, coming = self._lift.ahead()
        ends = (state[:, _OFFSET] + np.vecdot(learned, lifted[:, 1:]) + caused).tolist()
        settled = [end + each.rest - (each.u - each.d) for end, each in zip(ends, channels, strict=True)]
        return Model(
            power_error=self._by_axis([each.power_noise - unshown * each.rising for each in channels]),
            innovation=self._by_axis([each.innovation for each in channels]),
            settled=self._by_axis(settled),
            coming=coming.reshape(shape),
            passing=((weights * self._state[..., _PASSING]) @ self._fading).reshape(shape),
            responses=self._responses,
            doubt=self._doubt,
            calm_s=self._calm_s,
            prediction_error=self._size(innovations),
            no_change_error=self._size([each.y_change for each in channels]),
        )

    def _doubt_of(self, weights: Floats, state: Floats) -> Floats:
        """What each member does not know of F's impulse, and how far the members disagree on it."""
        apart = self._state - state[:, None]
        own = np.vecdot(self._covariance.reshape(*weights.shape, -1), self._energy.reshape(len(weights), 1, -1))
        return np.vecdot(weights, own + np.vecdot(apart @ self._energy, apart)).reshape(2, -1)

    def _watch_load(self, change: complex, elapsed_s: float) -> None:
        jumped = abs(change - self._load_change) > LOAD_JUMP * sum(self._ratings)
        self._step_s = 0.0 if jumped and self._calm_s > guards.SETTLE_S else self._step_s + elapsed_s
        self._load_change, self._calm_s = change, 0.0 if jumped else self._calm_s + elapsed_s

    def _by_axis(self, channels: list[T]) -> list[list[T]]:
        return [channels[: len(self._ratings)], channels[len(self._ratings) :]]

    def _size(self, errors: list[float]) -> float:
        frequency, voltage = (math.hypot(*each) for each in self._by_axis(errors))
        return math.hypot(frequency * BAND[0] * self._fleet.period_s, voltage * BAND[1]) / math.sqrt(len(errors))
