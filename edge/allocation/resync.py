"""Steering an island into step with the far side of the tie. The site's own relay closes the breaker."""

import math

from edge.sensing.inputs import Inputs
from edge.sensing.meters import Metered
from edge.sensing.monitor import Board, Monitors
from edge.site import guards
from edge.site.events import EventName
from edge.site.file import Site
from edge.site.meters import Tie
from edge.site.orders import Resync

REACH_PU = 0.015  # how far from nominal the frequency may go to meet it
MOST_SLIP = math.tau * 0.2  # rad/s; twice a relay's usual window
GAIN = 0.6  # slip for each radian of angle; it bears 2 s of lag
LEAD_S = 1.2  # it steers by the angle that the slip will have made by then, so that slow inverters do not overshoot


class FarSide:
    """Whether the tie's far side is fit to join. It is watched all the time, so that an order need not wait."""

    def __init__(self, site: Site, tie: Tie, board: Board) -> None:
        self._tie, self._board, self._nominal_hz = tie, board, site.nominal_hz
        self._monitors, self._sound_since = Monitors(board), math.inf
        self.unfitness = ""  # why it cannot be steered for now

    def watch(self, near: Metered, far: Metered) -> None:
        tie, off_hz = self._tie, far.frequency / math.tau
        if math.isnan(far.voltage):
            trouble = f"the far side is dead, or its PMU is unusable ({far.problem})"
        elif not tie.enter_min_pu <= far.voltage <= tie.enter_max_pu:
            trouble = f"the far side is at {far.voltage:.3f} pu, outside tie.enter_min_pu to enter_max_pu"
        elif not -tie.enter_below_hz <= off_hz <= tie.enter_above_hz:
            trouble = (
                f"the far side is at {self._nominal_hz + off_hz:.2f} Hz, beyond tie.enter_below_hz or enter_above_hz"
            )
        else:
            trouble, self._sound_since = "", min(self._sound_since, self._board.now)
        if self._monitors.check(guards.UNSOUND, bool(trouble)):
            self._sound_since = math.inf
        self.unfitness = trouble or _why_no_angle(near, far)

    @property
    def wait_s(self) -> float:
        """Until it has been within its limits for long enough."""
        return self._tie.enter_s - max(self._board.now - self._sound_since, 0.0)


def _why_no_angle(near: Metered, far: Metered) -> str:
    for side, metered in (("far", far), ("near", near)):
        if math.isnan(metered.angle):
            return f"the {side} side is dead, or its PMU is unusable ({metered.problem})"
    return "the two sides' time stamps disagree" if abs(far.time_s - near.time_s) > 1 else ""


class Attempt:
    """One order to resynchronise, from its first cycle until the breaker closes or it is given up."""

    def __init__(self, site: Site, tie: Tie, inputs: Inputs, board: Board) -> None:
        self.tie, self._board = tie, board
        names = [breaker.name for breaker in site.breakers]
        self._closed = (names.index(tie.breaker), True) if tie.breaker else (-1, False)  # a signal, and what it reads
        self._until, self._now = inputs.now + tie.give_up_s, inputs.now
        self._monitors = Monitors(board, tie.name)
        self._far_frequency = self._slip = math.nan
        self._angle = self._side = 0.0
        self._caught = False
        self.number, self.state, self.voltage_gap = inputs.orders.resync, Resync.STEERING, 0.0

    @property
    def steers(self) -> bool:
        return self.state in (Resync.STEERING, Resync.IN_WINDOW) and not math.isnan(self._far_frequency)

    def update(self, inputs: Inputs, near: Metered, far: Metered, far_side: FarSide, hindrance: str) -> None:
        """`hindrance` says why the island cannot be steered, if it cannot."""
        seconds, self._now = inputs.now - self._now, inputs.now
        if self.state is not Resync.GAVE_UP and inputs.signals[self._closed[0]] is self._closed[1]:
            self.state = Resync.CLOSED
        if self.state in (Resync.CLOSED, Resync.GAVE_UP):
            return
        if unfit := far_side.unfitness:
            self.voltage_gap = 0.0
        else:
            self._measure(seconds, near, far)
        if waiting := far_side.wait_s > 0:
            self._until = inputs.now + self.tie.give_up_s
        apart, obstacle = self._outside_window(), unfit or hindrance
        if self._monitors.check(guards.UNFIT, bool(obstacle)) or inputs.now > self._until:
            late = f"still outside the window in {' and '.join(apart)}" if apart else "the breaker has not closed"
            self.state, reason = Resync.GAVE_UP, obstacle or f"after {self.tie.give_up_s:g} s, {late}"
            self._board.report(EventName.RESYNC_FAILED, self.tie.name, reason)
            return
        wait = f"it waits {far_side.wait_s:.0f} s more for the far side to have been within its limits for enter_s"
        self._board.report(EventName.RESYNCING, self.tie.name, obstacle or wait * waiting)
        in_window = self._monitors.check(guards.IN_WINDOW, not (apart or obstacle or waiting))
        self.state = Resync.WAITING if waiting else Resync.IN_WINDOW if in_window else Resync.STEERING

    def frequency(self, giving: bool, lowest: float, highest: float) -> float:
        """The frequency to steer for, within the range that the island can reach.

        A relay closes at the window's edge, and the angle left then moves power. So an island whose DERs are `giving`
        power catches up from behind, where that lessens their current, unless it cannot go that way.
        """
        room = {1.0: highest - self._far_frequency, -1.0: self._far_frequency - lowest}
        self._side = self._side or (1.0 if giving else -1.0)
        if room[self._side] < MOST_SLIP / 4 < room[-self._side] / 2:
            self._side = -self._side
        past = math.pi if self._caught else math.radians(self.tie.angle_deg)
        angle = self._side * ((self._side * self._angle + past) % math.tau - past) + LEAD_S * self._slip
        return self._far_frequency + max(-MOST_SLIP, min(GAIN * angle, MOST_SLIP))

    def _outside_window(self) -> list[str]:
        """The angle must stay inside for as long as data may be old. Once caught, it comes back by the short way."""
        tie, window = self.tie, math.radians(self.tie.angle_deg)
        inside = {
            "slip": abs(self._slip) < math.tau * tie.slip_hz,
            "voltage": abs(self.voltage_gap) < (tie.voltage_pct - 1 / 2) / 100,  # less the two meters' errors
            "angle": max(abs(self._angle), abs(self._angle + self._slip)) < window,
        }
        self._caught = abs(self._angle) < (3 / 4 * math.pi if self._caught else window * inside["slip"])
        return [what for what, holds in inside.items() if not holds]

    def _measure(self, seconds: float, near: Metered, far: Metered) -> None:
        if math.isnan(self._far_frequency):
            self._far_frequency, self._slip, seconds = 0.0, 0.0, math.inf
        weight = min(seconds / guards.CLEAR_S, 1.0)
        self._far_frequency += weight * (far.frequency - self._far_frequency)
        self._slip += weight * (far.frequency - near.frequency - self._slip)
        self.voltage_gap += weight * (far.voltage - near.voltage - self.voltage_gap)
        turned = self._far_frequency * (near.time_s - far.time_s)
        self._angle = math.remainder(far.angle + turned - near.angle, math.tau)
