"""The safety net for a source that holds the frequency and was left out of the site file by mistake.

Against such a source, restoring the frequency only moves power: the DERs' power creeps steadily, until the setpoints
stop at their limits with the error still there. A load that ramps, or an overload, looks the same. To tell them apart,
the controller runs a trial. It moves its target 30 mHz toward the error, for as long as it had watched, and then moves
it back. If the creep slows and then goes on, or the frequency takes no notice at all, something else holds it. A step
in load ends a slow trial, and the wait for the next slow one doubles each time.

The frequency is then left to droop alone, until it has been 30 mHz from where it was held for 3 s.
"""

import math
from collections import deque
from statistics import fmean
from typing import NamedTuple

import numpy as np

from edge.sensing.monitor import Backoff
from edge.site import guards

NUDGE = math.tau * 0.03  # rad/s; within the settling band, and more than most governors are off nominal
CREEP = 0.03  # of the ratings; a third of what counts as harm
SCALES = (1, 4, 12)  # blocks in one mean: for the grid, and for a quick and a slow governor
BEARABLE = 0.8  # of the ratings in active power; beyond it, reactive power may overload them
SWING = 0.1  # of the ratings; a real overload stays within this while control gives way
MEANS = 4  # in one look at the creep, and in each half of a trial


class _Look(NamedTuple):
    frequency: float
    wander: float  # its span
    creep: float  # of the power, from one mean to the next
    unevenness: float  # the span of that


class SafetyNet:
    """For one island. Frequencies are in rad/s from nominal, and powers are per unit of the ratings."""

    def __init__(self) -> None:
        self._samples: list[tuple[float, float]] = []
        self._blocks: deque[tuple[float, float]] = deque(maxlen=MEANS * SCALES[-1])  # mean frequencies and powers
        self._block_at = self._left_at = -math.inf
        self._retry = Backoff(guards.RETRY_S)
        self._count = 0  # blocks since the last half of a trial began, all of them while restoring
        self._scale = 0  # of the trial that is under way
        self._before = self._nudged = _Look(0.0, 0.0, 0.0, 0.0)
        self.block_s = guards.TRANSIENT_S  # no shorter than the time between new readings
        self.nudge = 0.0
        self.held_at: float | None = None  # the frequency at which the other source holds it

    def forget(self) -> None:
        self._blocks.clear()
        self._count, self._scale, self.nudge = 0, 0, 0.0

    def update(self, now: float, frequency: float, target: float, power: float, restoring: bool, calm_s: float) -> None:
        """A trial needs the controller to be `restoring` the frequency, to a target that stands still."""
        restoring |= self._scale == 1 and not self.nudge and abs(power) > BEARABLE  # a quick creep ends at the ratings
        if self._scale and (not restoring or (self._scale > 1 and not calm_s)):
            self._scale, self.nudge = 0, 0.0
        self._samples.append((frequency, power))
        if now - self._block_at < self.block_s:
            return
        frequency, power = map(fmean, zip(*self._samples, strict=True))
        self._blocks.append((frequency, power))
        self._samples, self._block_at, self._count = [], now, (self._count + 1) * restoring
        if self.held_at is not None:
            self._wait(now, self.held_at, frequency)
        elif self._is_stuck(target):
            self._hold(now, fmean(each for each, _ in list(self._blocks)[-2 * MEANS :]))
        elif not self._scale:
            self._watch(now, target, calm_s)
        elif self._count == MEANS * self._scale:
            self._weigh(now, target)

    def _is_stuck(self, target: float) -> bool:
        """Giving way to the ratings is a trial too: against the grid, it swings the power and the error stays."""
        if abs(self._blocks[-1][0] - target) < NUDGE / 2 or len(self._blocks) < 3 * MEANS:
            return False
        frequencies, powers = np.array(self._blocks)[-3 * MEANS :].T
        errors = (frequencies - target) * -np.sign(powers.mean())
        far = errors.min() > NUDGE / 2 and errors.mean() > 2 * NUDGE
        rise, fall = (np.max(each - np.minimum.accumulate(each)) for each in (powers, -powers))
        return bool(far and np.abs(powers).max() > BEARABLE and min(rise, fall) > SWING)

    def _hold(self, now: float, frequency: float) -> None:
        self.held_at, self._left_at, self._scale, self.nudge = frequency, math.inf, 0, 0.0
        self._retry.start(now)

    def _look(self, scale: int) -> _Look:
        means = np.array(self._blocks)[-MEANS * scale :].reshape(MEANS, scale, 2).mean(axis=1)
        frequencies, changes = means[:, 0], np.diff(means[:, 1])
        return _Look(frequencies[1:].mean(), np.ptp(frequencies), np.median(changes), np.ptp(changes))

    def _watch(self, now: float, target: float, calm_s: float) -> None:
        for scale in (scale for scale in SCALES if self._count >= MEANS * scale):
            (frequency, power), (_, power_before) = self._blocks[-1], self._blocks[-MEANS * scale]
            if abs(frequency - target) < 2 * NUDGE and abs(power - power_before) < CREEP:
                continue
            look, waited = self._look(scale), now > self._retry.until
            error = look.frequency - target
            # A creep that the grid drives cannot wait. Its error stands still, unlike that after a step in load.
            pushed = -error * math.copysign(1.0, look.creep) > NUDGE / 3 and look.wander < NUDGE
            due = pushed if scale == 1 else waited and calm_s > MEANS * scale * self.block_s + 1
            creeps = due and look.unevenness < abs(look.creep) / 2 and abs(power - power_before) > CREEP
            # A coarse setpoint leaves less than two nudges, and a slow inverter has begun to answer a step by now.
            stands = scale == 1 and waited and calm_s > guards.SETTLE_S and abs(error) > 2 * NUDGE > 6 * look.wander
            if creeps or stands:
                self._scale, self._before, self._count = scale, look, 0
                self.nudge = math.copysign(NUDGE, -look.creep if creeps else error)
                return

    def _weigh(self, now: float, target: float) -> None:
        """At the end of each half of a trial."""
        look, before = self._look(self._scale), self._before
        self._count = 0
        if self.nudge:
            self._nudged, self.nudge = look, 0.0
            return
        nudged, side = self._nudged, math.copysign(1.0, before.creep)
        # A quick creep may reach the ratings before the trial ends, so its fastest part counts.
        fastest = (side * np.diff(np.array(self._blocks)[-MEANS - 1 :, 1])).max()
        creep = fastest if self._scale == 1 else side * look.creep
        answers = min(side * before.creep, creep) - side * nudged.creep > max(abs(before.creep), CREEP / 3) / 4
        unmoved = abs(look.frequency - nudged.frequency) < NUDGE / 3 and abs(look.frequency - target) > 2 * NUDGE
        if answers or unmoved:
            self._hold(now, look.frequency)
        else:
            self._scale = 0
            self._retry.start(now)

    def _wait(self, now: float, held_at: float, frequency: float) -> None:
        """The source's own frequency shows only once the DERs have let go, so it may lie a little further."""
        if now < self._retry.until + guards.LASTING_S and abs(frequency - held_at) < 3 * NUDGE:
            self.held_at = held_at + (frequency - held_at) * guards.TRANSIENT_S / guards.SETTLE_S
        self._left_at = min(self._left_at, now) if abs(frequency - held_at) > NUDGE else math.inf
        if now - self._left_at > guards.RETRY_S:
            self.held_at = None
            self._blocks.clear()
