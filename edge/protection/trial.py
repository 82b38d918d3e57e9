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

from edge.sensing.debounce import Backoff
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
    mean_error: float  # while it had that slope
    error_slope: float


@dataclass(slots=True)
class _Trial:
    side: float  # the sign of the move that it takes back
    shift: float  # from which it began
    first: _Look  # before it
    base: _Look  # before the newest step
    size: float  # of the step, which each round takes so many times
    added: float  # by the newest step
    round: int = 0
    blocks: int = 0
    probing: bool = False  # the newest step began from setpoints that had stood still
    seconds: float = 0.0
    slowed: float = 0.0  # the power, once the first step had settled
    gain: float = 0.0  # for each unit of error
    lost: float = 0.0  # and how far it then was behind its creep


class Axis:
    def __init__(self, guard: Authority, axis: int) -> None:
        self._guard, self._axis, self._unit, self._block_s = guard, axis, guard.step[axis], guard.block_s
        self._errors: deque[float] = deque(maxlen=2 * guard.window)
        self._powers: deque[float] = deque(maxlen=2 * guard.window)
        self._checked_shift = self._anchor = math.nan
        self._doubt = 1.0  # how far things must move for the next trial; it grows while trials find nothing
        self._again = Backoff(*guard.again)
        self._jumped_at = self._ended_at = self._off_since = -math.inf
        self._furthest = 0.0
        self._trial: _Trial | None = None
        self._stiffly = False  # it is held so that it does not follow a step even for a moment
        self._band = guard.band[axis]
        self.held_at: float | None = None  # the error at which the other source holds it

    @property
    def trying(self) -> bool:
        return self._trial is not None

    @property
    def step(self) -> float | None:
        """What a trial adds to the droop lines, in the error's unit."""
        trial = self._trial
        return (-trial.side * trial.size * self._guard.rounds[trial.round][0] or None) if trial else None

    def watch(self, now: float, power: float, stiffness: float) -> None:
        """Call this in every cycle, so that a step in load ends a trial at once."""
        if trial := self._trial:
            expected = max(trial.added, trial.size) * stiffness + 3 * abs(trial.first.slope) * self._block_s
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
        self._doubt = max(1.0, self._doubt * (1 - self._block_s / guard.again[-1]))
        if shift is None or not may_try:
            self._trial = None
            self._errors.clear()
        elif math.isnan(self._checked_shift):
            self._checked_shift, self._ended_at, self._again.until = shift, now, now + guard.again[0]
        elif self._trial:
            self._go_on(now, self._trial, stiffness)
        elif len(self._errors) < guard.window:
            return
        elif self.held_at is not None and not self._stiffly:
            self._watch_governor(now, self.held_at)
        elif blocks := self._in_doubt(now, shift):
            side, look = math.copysign(1.0, shift if self.held_at is None else error), self._look(blocks)
            if abs(look.slope) > guard.faint and guard.stiffest * stiffness * look.error_slope / look.slope > 1:
                return  # a source with droop rightly hands its load over while the error is being restored
            if self.held_at is None and side * look.slope < -guard.faint:
                return  # it is on its way to droop alone
            # A governor that is far from the target moves the power quickly, and a small step would hardly slow it.
            crept = abs(look.slope) * guard.takes_back_s / stiffness
            size = min(max(crept, self._unit * min(self._doubt, 2) ** (self._axis == 0)), guard.largest * self._unit)
            self._trial = _Trial(side, shift, look, look, size, size)

    def _watch_governor(self, now: float, held_at: float) -> None:
        """One that is still there brings the frequency back, however slowly."""
        guard, error = self._guard, self._look(self._guard.window).error
        away = abs(error - held_at)
        if away < max(self._band, guard.back * self._furthest) or self._off_since < self._jumped_at:
            self._off_since, self._furthest = max(now, self._jumped_at), away
        self._furthest = max(self._furthest, away)
        if now - self._off_since > guard.back_s:
            self._end(now, 0.0, None)
        elif away < self._band > guard.band[0] and now - max(self._jumped_at, self._ended_at) > 4 * guard.back_s:
            self.held_at, self._band = error, guard.band[0]  # until now it was only estimated

    def _in_doubt(self, now: float, shift: float) -> int:
        """Zero if no trial is due. Otherwise the number of blocks that show how the power is moving."""
        guard, axis, calm_s, window = self._guard, self._axis, now - self._jumped_at, self._guard.window
        if self.held_at is not None:
            return window * (calm_s > guard.aftermath_s and self._stands_off(self.held_at, self._band))
        if abs(shift) < guard.moved:
            return 0
        moved, far = abs(shift - self._checked_shift) / self._doubt, abs(shift) > guard.moved_far[axis]
        standing = self._stands_off(0.0, guard.error[axis])
        changes = [(after - before) * math.copysign(1.0, shift) for before, after in pairwise(self._powers)]
        if min(changes[-3:]) > (guard.following if standing else guard.racing) and changes[-1] > changes[-3] / 2:
            return window * (moved > guard.moved)
        if standing and far and calm_s > guard.aftermath_s:
            return window * (moved > guard.wound or min(calm_s, now - self._ended_at) > guard.calm_s * self._doubt)
        early, late = fmean(changes[: window - 1]), fmean(changes[1 - window :])
        if calm_s < guard.aftermath_s + len(changes) * self._block_s or abs(late - early) > guard.bend + abs(late) / 4:
            return 0
        crept = moved > guard.moved and abs(self._powers[-1] - self._anchor) > guard.crept[axis] * self._doubt
        due = far and calm_s > guard.calm_s and (moved > guard.moved_far[axis] or now > self._again.until)
        return 2 * window * (crept or due)

    def _go_on(self, now: float, trial: _Trial, stiffness: float) -> None:
        guard, side, base, first = self._guard, trial.side, trial.base, trial.first
        trial.blocks, trial.seconds = trial.blocks + 1, trial.seconds + self._block_s
        look, newest = self._look(guard.window), self._look(min(trial.blocks + 1, 3)).slope
        if not (step := abs(self.step or 0.0)):
            resumed = trial.blocks >= guard.round_blocks and side * (first.slope - look.slope) < trial.slowed / 4
            resumed &= abs(first.error - look.mean_error) < guard.unmoved * trial.size / 2
            return self._weigh(now, trial, look) if resumed or trial.blocks >= 2 * guard.round_blocks else None
        followed, came_back = side * (base.error - look.error), side * (base.power - look.power) / stiffness
        unslowed = side * (first.slope - newest) < guard.unmoved * abs(first.slope) / 2
        if trial.blocks > 1 and unslowed and abs(first.error - look.error) > step + 2 * self._unit:
            return self._end(now, trial.shift, None)  # a load that goes on changing needs the controller back
        if trial.blocks < guard.least_blocks:
            return None
        if self._stiffly and followed > (1 - guard.unmoved) * trial.added:
            return self._end(now, trial.shift, None)
        stood = abs(followed) < guard.unmoved * trial.added and came_back > 2 * guard.unmoved * trial.added
        stood &= abs(self._powers[-1] - self._powers[-2]) * trial.blocks < came_back * stiffness / 2  # not a ramp
        if stood and trial.probing:
            return self._end(now, trial.shift, look.error, stiffly=True)
        over, unmoved = trial.blocks >= guard.round_blocks, abs(followed) < guard.unmoved * trial.added
        stopped = abs(first.slope) > guard.runaway and abs(newest) < guard.unmoved * abs(first.slope)
        stopped |= over and unmoved and side * first.slope > max(guard.faint, 2 * side * look.slope)
        coarse = over and trial.probing and unmoved and abs(came_back) < guard.unmoved * trial.added
        if trial.round == 0 and (coarse if trial.probing else stood or stopped) and step < guard.coarse[self._axis]:
            # A further step shows whether it is held stiffly. One that moves nothing is too fine for a register.
            trial.base, trial.added, trial.probing, trial.blocks = look, max(2 * self._unit, step * coarse), True, 0
            trial.size += trial.added
        elif over:
            self._weigh(now, trial, look)
        return None

    def _weigh(self, now: float, trial: _Trial, look: _Look) -> None:
        """Only beside an isochronous governor does the power slow for as long as the step lasts, and then go on."""
        guard, first = self._guard, trial.first
        slowed, creep = trial.side * (first.slope - look.slope), trial.side * first.slope
        times, of_creep, low, high = guard.rounds[trial.round]
        least = max(of_creep * creep, times * guard.answer[self._axis]) if times else -math.inf
        lost = creep * trial.seconds + trial.side * (first.power - look.power)
        unlike = trial.slowed and (lost < guard.kept * trial.lost or not low <= slowed / trial.slowed <= high)
        leaned = max(trial.side * (first.mean_error - look.mean_error), trial.size / 20)
        last = trial.round == len(guard.rounds) - 1
        if slowed < least or unlike or (last and slowed / leaned < guard.kept * trial.gain):
            return self._end(now, trial.shift, None)
        if last or (not times and max(creep, creep - slowed) > guard.harmful):
            gain = slowed / leaned if last else trial.gain
            return self._end(now, trial.shift, look.mean_error - look.slope / gain)
        if trial.round == 1:
            trial.slowed, trial.gain, trial.lost = slowed, slowed / leaned, lost
        trial.round, trial.blocks, trial.base, trial.probing = trial.round + 1, 0, look, False
        trial.added = trial.size * guard.rounds[trial.round][0]
        return None

    def _end(self, now: float, shift: float, held_at: float | None, stiffly: bool = False) -> None:
        guard = self._guard
        if held_at is None and self.held_at is None:
            self._doubt = min(2 * self._doubt, guard.most_doubt)
            self._again.start(now)
        else:
            self._doubt, self._again, self._jumped_at = 1.0, Backoff(*guard.again), now + guard.aftermath_s
        self._trial, self._checked_shift, self._anchor, self._ended_at = None, shift, self._powers[-1], now
        self.held_at, self._stiffly = held_at, stiffly
        self._band = guard.band[self._axis] * (1 if stiffly else 2) + abs(held_at or 0.0) * (not stiffly) / 2
        self._errors.clear()

    def _stands_off(self, level: float, band: float) -> bool:
        """Whether the error has been on one side of the band, and is not on its way back."""
        window = self._guard.window
        away = [(error - level) * math.copysign(1.0, self._errors[-1] - level) for error in self._errors][-window:]
        return min(away) > band and fmean(away[-2:]) > self._guard.unshrunk * fmean(away[:2])

    def _look(self, blocks: int) -> _Look:
        errors, powers = list(self._errors)[-blocks:], list(self._powers)[-blocks:]
        slope, error_slope = (linear_regression(range(len(x)), x).slope / self._block_s for x in (powers, errors))
        return _Look(fmean(errors[-2:]), fmean(powers[-2:]), slope, fmean(errors), error_slope)
