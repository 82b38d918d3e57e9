"""The ensemble: for each DER and axis, six Kalman filters that are weighted by their evidence.

With y the deviation, u the droop times the setpoint and d the droop times the power, all in bands:

    y = F * changes of u − G * changes of d + passing disturbance + offset

The step responses F and G are weights θ on a fixed basis, so y = θᵀz for the lifted state z. Given its own power, a DER
depends on no other DER and on no load. Members differ in their prior for θ, and in how soon the disturbance passes.
"""

import math
from collections.abc import Sequence

import numpy as np

from edge.estimation.figures import Response, responses_of
from edge.estimation.lift import Lift
from edge.estimation.model import BAND, Model
from edge.estimation.priors import GROUPS, RANK
from edge.estimation.smoothing import Smoother
from edge.sensing.snapshot import Snapshot
from edge.site import guards
from edge.site.fleet import Flags, Fleet, Floats, droops

FADES_S = (0.03, 0.3)  # of a passing disturbance: a jolt of the angle, and a sag that a voltage loop removes
REACTANCE = 0.1  # pu; a jump in power drops the voltage across about so much, until the inverter's loop catches up
LASTING = 0.03  # of that sag's variance, since a virtual impedance keeps some of it
JOLT = (0.25, 0.075, 0.012)  # the variance that a change in power adds to the next samples, over its square
FIRST_NOISE, LEAST_NOISE = 0.3, 0.01  # bands: between a good PMU's and a poor one's; and none is better
OUTLIER = 3.0  # standard deviations; a sample that is further off teaches no more than one that is this far
FORGETTING = 0.02  # of the prior's covariance a second, for each unit of misfit; a model that fits forgets nothing
EVIDENCE_S = 60.0  # over which a member's evidence fades, so that another can take over when the equipment changes
SLACK, USELESS = 0.1, 25.0  # noise variances lost to "no effect", each sample and in all; a sound model loses under 20
REMEMBERED = 0.2  # of the prior's covariance, for figures that were saved: the equipment may have changed since
REVISION = 0.1  # the change in θ, about 1 % of a response, at which the responses and the law's gains are revised
LOAD_JUMP = 0.04  # of the ratings, from one sample's change to the next; above noise, and above any ramp
_PASSING, _OFFSET = RANK, RANK + 1  # their places in a member's state, after θ


class Ensemble:
    def __init__(self, fleet: Fleet, known: Sequence[Response] = ()) -> None:
        self._fleet, self._scale, self._lift = fleet, droops(fleet) / BAND, Lift(fleet)
        priors, shape = self._lift.priors, (2, len(fleet.rating), len(FADES_S) * GROUPS)  # by axis, DER and member
        means = np.array([np.tile(each.means, (len(FADES_S), 1)) for each in priors])
        covariances = np.array([np.tile(each.covariances, (len(FADES_S), 1, 1)) for each in priors])
        self._prior_mean = np.pad(means, ((0, 0), (0, 0), (0, 2)))[:, None]
        self._prior_covariance = np.pad(covariances, ((0, 0), (0, 0), (0, 2), (0, 2)))[:, None]
        self._state, self._covariance = np.zeros((*shape, RANK + 2)), np.zeros((*shape, RANK + 2, RANK + 2))
        self._evidence, self._noise, self._misfit = np.zeros(shape), np.zeros(shape[:2]), np.zeros(shape[:2])
        self.forget(np.ones(len(fleet.rating), dtype=bool))
        self._remember(known)
        self._kept = np.exp(-fleet.period_s / np.repeat(FADES_S, GROUPS))
        self._fading = self._kept[:, None] ** np.arange(1, self._lift.horizon + 1)
        impulses = np.diff(self._lift.basis[:, 1:, : self._lift.taps], prepend=0)
        self._energy = np.pad(impulses @ impulses.mT, ((0, 0), (0, 2), (0, 2)))  # θᵀEθ is that of F's impulse
        self._regressor = np.ones((*shape[:2], 1, RANK + 2))
        self._theta: Floats = np.full((*shape[:2], RANK), np.inf)  # that the responses stand for
        self._last: tuple[Floats, Floats, Floats] | None = None
        self._rise = np.zeros(shape[1])  # of each DER's P and Q together, fading like the disturbance
        self._load_change, self._calm_s = 0j, math.inf
        self._worse, self._learning = np.zeros(shape[:2]), np.ones(shape[:2], dtype=bool)

    def forget(self, ders: Flags) -> None:
        """Go back to the prior, as for a DER that was learned from while its PMU was wrong. `ders` may be by axis."""
        np.copyto(self._state, self._prior_mean, where=ders[..., None, None])
        np.copyto(self._covariance, self._prior_covariance, where=ders[..., None, None, None])
        each = np.broadcast_to(ders, self._noise.shape)
        self._covariance[each, :, _OFFSET, _OFFSET] = self._noise[each] = FIRST_NOISE**2
        self._evidence[each], self._misfit[each] = 0.0, 1.0

    def _remember(self, known: Sequence[Response]) -> None:
        for axis, der, responses in responses_of(known, self._fleet, self._lift.taps):
            centre, *basis = self._lift.basis[axis]
            self._state[axis, der, :, :RANK] = np.array(basis) @ (responses - centre)
            self._covariance[axis, der, :, :RANK, :RANK] *= REMEMBERED**2

    def update(
        self,
        elapsed_s: float,
        deviation: Floats,
        power: Floats,
        setpoints: Floats,
        usable: Flags,
        on_droop: Flags | bool = True,
        polled: Snapshot | None = None,
    ) -> Model:
        """Take in one sample. Nothing is learned of a DER that is not `usable`, or that a limit holds off its droop.

        `polled` says how coarse and slow the sample is, if some of it comes over Modbus.
        """
        if self._last is None:
            self._smoother, self._rest = Smoother(self._fleet.rating, power), (setpoints - power) * self._scale
            self._height = deviation / BAND + power * self._scale
        measured, power = power, self._smoother.update(power, elapsed_s)
        y, u, d = deviation / BAND, setpoints * self._scale, power * self._scale
        self._last = self._last or (y, u, d)
        (last_y, last_u, last_d), self._last = self._last, (y, u, d)
        steps = self._lift.push(u - last_u, d - last_d, elapsed_s)
        lifted, seconds = self._lift.lifted(polled and polled.refresh_s), min(elapsed_s, guards.CLEAR_S)
        power_change = (d - last_d) / self._scale
        self._predict(power_change / self._fleet.rating, steps, seconds)
        self._watch_load(complex(*(power_change @ usable)), elapsed_s)
        usable = usable & on_droop & (polled.fresh if polled else True)
        weights, innovation = self._correct(y - self._rest, lifted, usable, seconds, polled and polled.steps / BAND / 2)
        self._test_against_no_effect(y + d, innovation, usable, seconds)

        state = (weights[:, :, None] @ self._state)[:, :, 0]
        if np.abs(state[..., :RANK] - self._theta).max() > REVISION:
            self._theta, self._doubt = state[..., :RANK], self._doubt_of(weights, state)
            self._responses = (self._lift.basis[:, :1] + self._theta @ self._lift.basis[:, 1:]).reshape(*y.shape, 2, -1)
        # What θ has learned since the responses were last revised counts as offset.
        offset = state[..., _OFFSET] + np.vecdot(state[..., :RANK] - self._theta, lifted[..., 1:])
        residuals = self._lift.ahead(self._responses) + (self._rest + offset - (u - d))[..., None]
        return Model(
            power_noise=measured - power,
            innovation=innovation,
            coming=residuals[..., :-1],
            settled=residuals[..., -1],
            passing=(weights * self._state[..., _PASSING]) @ self._fading,
            responses=self._responses,
            doubt=self._doubt,
            calm_s=self._calm_s,
            prediction_error=self._size(innovation),
            no_change_error=self._size(y - last_y),
        )

    def _predict(self, power_change: Floats, steps: int, seconds: float) -> None:
        """The time update: the disturbance fades, the offset wanders, and θ is doubted again if it no longer fits."""
        covariance, kept = self._covariance, self._kept**steps
        self._state[..., _PASSING] *= kept
        covariance[..., _PASSING, :] *= kept[:, None]
        covariance[..., :, _PASSING] *= kept[:, None]
        sag = (REACTANCE / BAND[1]) ** 2 * (power_change**2).sum(axis=0)[:, None]
        covariance[1, ..., _PASSING, _PASSING] += sag
        covariance[1, ..., _OFFSET, _OFFSET] += LASTING * sag
        self._rise = self._rise * kept[-1] + power_change.sum(axis=0)
        covariance[..., _OFFSET, _OFFSET] += self._noise[..., None] * (seconds / guards.SETTLE_S) ** 2
        if self._misfit.max() > 2:
            doubted = FORGETTING * seconds * np.clip(self._misfit - 2, 0, OUTLIER**2)
            covariance += self._prior_covariance * doubted[..., None, None, None]

    def _correct(
        self, observed: Floats, lifted: Floats, usable: Flags, seconds: float, rounding: Floats | None
    ) -> tuple[Floats, Floats]:
        """The measurement update of every member. It gives their weights, and their weighted innovation."""
        self._regressor[:, :, 0, :RANK] = lifted[..., 1:] * self._learning[..., None]
        regressor = self._regressor
        innovation = (observed - lifted[..., 0])[..., None] - np.vecdot(self._state, regressor)
        if rounding is not None:  # a prediction that would have been rounded to this reading is not contradicted
            innovation -= np.clip(innovation, -rounding[..., None], rounding[..., None])
        along = (self._covariance @ regressor[..., None])[..., 0]
        jolt = self._lift.changes[:, :, 1, : len(JOLT)] ** 2 @ JOLT
        variance = np.vecdot(along, regressor) + (self._noise + jolt)[..., None]
        surprise, heeded = innovation**2 / variance, usable[:, None]
        # The likelihood is Student's, with four degrees of freedom, so that one wild sample decides nothing.
        likelihood = -np.log(variance) / 2 - 5 / 2 * np.log1p(surprise / 4)
        self._evidence = self._evidence * (1 - seconds / EVIDENCE_S) + likelihood * heeded
        gain = along * (heeded / (variance * np.maximum(surprise / OUTLIER**2, 1.0)))[..., None]
        self._state += gain * innovation[..., None]
        # A rise in power leaves a sag behind, and never a swell.
        passing = self._state[1, ..., _PASSING]
        passing *= passing * self._rise[:, None] < 0
        self._covariance -= gain[..., None] @ along[..., None, :]

        weights = np.exp(self._evidence - self._evidence.max(axis=-1, keepdims=True))
        weights /= weights.sum(axis=-1, keepdims=True)
        surprise = np.where(usable, np.vecdot(weights, surprise), 1.0)
        self._misfit += seconds / guards.CLEAR_S * (np.minimum(surprise, 3 * OUTLIER**2) - self._misfit)
        growth = 1 + seconds / guards.SETTLE_S * (np.minimum(surprise, 2 * OUTLIER) - 1)
        self._noise = np.maximum(self._noise * growth, LEAST_NOISE**2)
        return weights, np.vecdot(weights, innovation) * usable

    def _test_against_no_effect(self, height: Floats, innovation: Floats, usable: Flags, seconds: float) -> None:
        """An inverter with coarse steps ignores small moves, and would be taken for a very slow one.

        So under a calm load, a model that predicts the `height` of the droop line worse than its recent mean does is
        forgotten, and nothing is learned until the load next jumps. This is a cumulative sum test.
        """
        moved = height - self._height
        self._height += seconds / guards.SETTLE_S * moved
        worse = np.clip((innovation**2 - moved**2) / self._noise, -OUTLIER, OUTLIER) - SLACK
        self._worse = np.maximum(self._worse + worse * usable, 0.0) * (self._calm_s > guards.SETTLE_S)
        useless = (self._worse > USELESS) & self._learning
        if np.count_nonzero(useless):
            self.forget(useless)
        self._learning = (self._learning & ~useless) | (self._calm_s == 0)

    def _doubt_of(self, weights: Floats, state: Floats) -> Floats:
        """What each member does not know of F's impulse, and how far the members disagree on it."""
        apart = self._state - state[:, :, None]
        own = np.vecdot(self._covariance.reshape(*weights.shape, -1), self._energy.reshape(2, 1, 1, -1))
        return np.vecdot(weights, own + np.vecdot(apart @ self._energy[:, None], apart))

    def _watch_load(self, change: complex, elapsed_s: float) -> None:
        jumped = abs(change - self._load_change) > LOAD_JUMP * self._fleet.rating.sum()
        self._load_change, self._calm_s = change, 0.0 if jumped else self._calm_s + elapsed_s

    def _size(self, errors: Floats) -> float:
        frequency, voltage = np.vecdot(errors, errors).tolist()
        squares = frequency * (BAND.item(0) * self._fleet.period_s) ** 2 + voltage * BAND.item(1) ** 2
        return math.sqrt(squares / errors.size)
