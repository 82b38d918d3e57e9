"""Who holds one island's frequency, or its voltage? Errors are from the target, and powers are of the ratings.

A diesel set that sheds its load looks just like a load that grows, so watching cannot tell. After the setpoints have
moved, they are therefore held for a moment, a small step back. In an island that is ours, the frequency follows the
step and the power goes on as it was. If the frequency stays, or the power keeps coming back, something else holds it.
"""

import math
from collections import deque
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean, linear_regression
from typing import NamedTuple

from edge.site.guards import Authority


class Block(NamedTuple):
    """The means over a few cycles."""

    seconds: float
    error: float
    power: float
    shift: float | None  # of the setpoints, from droop alone; None unless the same DERs were steered all through
    stiffness: float  # the power that the droops give for a unit of error


class _Look(NamedTuple):
    error: float
    power: float
    slope: float  # of the power, per second


@dataclass(slots=True)
class _Trial:
    side: float  # the sign of the move that it takes back
    shift: float  # from which it began
    base: _Look  # with which this round is compared
    size: float  # of the step so far
    added: float  # since the base
    round: int = 0
    blocks: int = 0
    answer: float = 0.0


class Axis:
    def __init__(self, guard: Authority, axis: int) -> None:
        self._guard, self._axis, self._unit, self._block_s = guard, axis, guard.step[axis], guard.block_s
        self._errors: deque[float] = deque(maxlen=guard.window)
        self._powers: deque[float] = deque(maxlen=2 * guard.window)
        self._checked_shift = self._anchor = math.nan
        self._doubt = 1.0  # how far things must move for the next trial; it grows while trials find nothing
        self._jumped_at = self._ended_at = self._last_held_at = -math.inf
        self._trial: _Trial | None = None
        self._stiffly = False  # it is held so that it does not follow a step even for a moment
        self.held_at: float | None = None  # the error at which the other source holds it

    @property
    def step(self) -> float | None:
        """What a trial adds to the droop lines, in the error's unit."""
        return -self._trial.side * self._trial.size if self._trial else None

    def watch(self, now: float, power: float, stiffness: float) -> None:
        """Call this in every cycle, so that a step in load ends a trial at once."""
        if trial := self._trial:
            expected = trial.added * stiffness + 3 * abs(trial.base.slope) * self._block_s
            if abs(power - self._powers[-1]) > self._guard.jump + expected:
                self._trial, self._jumped_at = None, now
                self._errors.clear()

    def update(self, now: float, block: Block, may_try: bool) -> None:
        guard, (self._block_s, error, power, shift, stiffness) = self._guard, block
        if shift is None or not self._powers or abs(power - self._powers[-1]) > guard.jump:
            self._jumped_at = now
        if now - self._jumped_at < guard.aftermath_s or abs(error) > guard.band[self._axis]:
            self._anchor = power
        self._errors.append(error)
        self._powers.append(power)
        self._doubt = max(1.0, self._doubt * (1 - self._block_s / guard.forget_s))
        if shift is None or not may_try:
            self._trial = None
            self._errors.clear()
        elif math.isnan(self._checked_shift):
            self._checked_shift, self._ended_at = shift, now
        elif self._trial:
            self._go_on(now, self._trial, stiffness)
        elif len(self._errors) == guard.window and (blocks := self._in_doubt(now, shift)):
            side = math.copysign(1.0, shift if self.held_at is None else error)
            self._trial = _Trial(side, shift, self._look(blocks), self._unit, self._unit)

    def _in_doubt(self, now: float, shift: float) -> int:
        """Zero if no trial is due. Otherwise the number of blocks that show how the power is moving."""
        guard, axis, calm_s, window = self._guard, self._axis, now - self._jumped_at, self._guard.window
        changes = [(after - before) * math.copysign(1.0, shift) for before, after in pairwise(self._powers)]
        early, late = fmean(changes[: window - 1]), fmean(changes[1 - window :])
        if self.held_at is not None:
            # A governor that is still there keeps moving the power while the frequency is off.
            still = self._stiffly or max(abs(early), abs(late)) < guard.faint * self._block_s
            return window * (calm_s > guard.aftermath_s and still and self._stands_off(self.held_at, guard.band[axis]))
        if abs(shift) < guard.moved:
            return 0
        moved, waited_s = abs(shift - self._checked_shift) / self._doubt, now - self._ended_at
        standing, far = self._stands_off(0.0, guard.error[axis]), abs(shift) > guard.moved_far[axis]
        if min(changes[-3:]) > (guard.following if standing else guard.racing) and changes[-1] > changes[-3] / 2:
            return window * (moved > guard.moved)
        if standing and far and calm_s > guard.aftermath_s:
            return window * (moved > guard.wound or min(calm_s, waited_s) > guard.calm_s * self._doubt)
        if calm_s < guard.aftermath_s + len(changes) * self._block_s or abs(late - early) > guard.bend + abs(late) / 4:
            return 0
        crept = moved > guard.moved and abs(self._powers[-1] - self._anchor) > guard.crept[axis] * self._doubt
        due = far and calm_s > guard.calm_s and (moved > guard.moved_far[axis] or waited_s > guard.forget_s)
        return 2 * window * (crept or due)

    def _go_on(self, now: float, trial: _Trial, stiffness: float) -> None:
        guard, side, base, look = self._guard, trial.side, trial.base, self._look(self._guard.window)
        trial.blocks += 1
        followed, came_back = side * (base.error - look.error), side * (base.power - look.power) / stiffness
        newest_slope = (self._powers[-1] - self._powers[-2]) / self._block_s
        unslowed = side * (base.slope - newest_slope) < guard.unmoved * abs(base.slope) / 2
        if trial.blocks > 1 and unslowed and abs(followed) > trial.added + 2 * self._unit:
            return self._end(now, trial, None)  # a load that goes on changing needs the controller back
        if trial.blocks < guard.least_blocks:
            return None
        stood = abs(followed) < guard.unmoved * trial.added and came_back > 2 * guard.unmoved * trial.added
        stood &= abs(newest_slope) * trial.blocks * self._block_s < guard.lasting * came_back * stiffness  # no ramp
        if stood and trial.round:
            return self._end(now, trial, look.error, stiffly=True)
        if self._stiffly and followed > (1 - guard.unmoved) * trial.added:
            return self._end(now, trial, None)
        grown = trial.size > self._unit
        if stood or (trial.round == 0 and abs(base.slope) > guard.runaway > abs(newest_slope)):
            look, grows = look._replace(slope=0.0), True  # a step from setpoints that have stood still shows why
        elif trial.blocks < guard.round_blocks:
            return None
        elif grown and abs(followed) + abs(came_back) < guard.unmoved * trial.added < guard.coarse * self._unit:
            trial.round, grows = trial.round - 1, True  # nothing moved, as with a coarse register
        else:
            # How fast the power comes back for each unit of error. Only an isochronous governor keeps that up.
            leaned = max(side * (base.error - fmean(self._errors)), trial.added / 2)
            answer = side * (base.slope - look.slope) / leaned
            alike = guard.lasting * trial.answer < answer < trial.answer / guard.lasting**2 or not trial.answer
            if answer * self._unit < guard.answer[self._axis] or not alike:
                return self._end(now, trial, None)
            if trial.round == guard.rounds - 1:
                return self._end(now, trial, fmean(self._errors) - look.slope / answer)
            trial.answer, grows = answer, trial.round > 0 and not grown
        if grows:
            trial.base, trial.added, trial.size = look, (guard.growth - 1) * trial.size, guard.growth * trial.size
        trial.round, trial.blocks = trial.round + 1, 0
        return None

    def _end(self, now: float, trial: _Trial, held_at: float | None, stiffly: bool = False) -> None:
        found_nothing = held_at is None and self.held_at is None
        self._last_held_at = self._last_held_at if found_nothing else now
        trusted = now - self._last_held_at > self._guard.forget_s  # a ramp in load can hide a governor for one trial
        self._doubt = min(2 * self._doubt, self._guard.most_doubt) if trusted else 1.0
        self._trial, self._checked_shift, self._anchor = None, trial.shift, self._powers[-1]
        self.held_at, self._stiffly, self._ended_at = held_at, stiffly, now
        self._jumped_at = self._jumped_at if found_nothing else now + self._guard.aftermath_s
        self._errors.clear()

    def _stands_off(self, level: float, band: float) -> bool:
        """Whether the error has been on one side of the band, and is not on its way back."""
        away = [(error - level) * math.copysign(1.0, self._errors[-1] - level) for error in self._errors]
        return min(away) > band and fmean(away[-2:]) > self._guard.unshrunk * fmean(away[:2])

    def _look(self, blocks: int) -> _Look:
        errors, powers = self._errors, list(self._powers)[-blocks:]
        slope = linear_regression(range(len(powers)), powers).slope / self._block_s
        return _Look((errors[-1] + errors[-2]) / 2, (powers[-1] + powers[-2]) / 2, slope)
