"""Whether what is read back from an inverter can only have been written by another Modbus client."""

import math
from collections import deque
from itertools import pairwise, takewhile
from operator import attrgetter

from firmware_bridge.modbus.inverters import Setpoint

MEMORY_S = 3.0  # a device may show a setpoint this long after it was written
FRESH_S = 0.25  # after a write, no device has begun to revert
FINEST_PU = 1e-5  # of the rating; less is no change
COARSEST_PU = 0.005  # while this client writes, so small an excess is put down to rounding
_SLIPS = (-1, 0.001, 0.01, 0.1, 10, 100, 1000)  # what a profile's wrong sign or scale makes of this client's write
_REMEMBERED = 512  # writes, which cover MEMORY_S at the shortest period
_AXES = attrgetter("p_w"), attrgetter("q_var")


class Authorship:
    """A device lags toward what it was sent, reverts toward its fallback, clamps toward zero, and rounds.

    Only rounding takes it outside the span of those values, and then by less than the jump that it makes. So a move
    outward is foreign if it is smaller than that, or leaves a setpoint that was held exactly, or follows no write.
    A move inward is foreign only if it leaves a held setpoint in both P and Q, since a clamp acts on one.
    """

    def __init__(self, rating_va: float, fallback: Setpoint) -> None:
        self._rating_va, self._fallback = rating_va, fallback
        self._written: deque[tuple[float, Setpoint]] = deque(maxlen=_REMEMBERED)
        self._numbers: deque[int] = deque(maxlen=_REMEMBERED)
        self._read: Setpoint | None = None
        self._read_at = -math.inf
        self._number: int | None = None
        self._held = 0  # reads in a row that showed the last write exactly
        self.foreign = 0  # polls that found another client's write

    def writing(self, setpoint: Setpoint, number: int, now: float) -> None:
        """Call it before the request leaves, since one that fails may still act."""
        self._written.append((now, setpoint))
        self._numbers.append(number)

    def read(self, setpoint: Setpoint | None, number: int | None, first: bool, now: float) -> None:
        """`number` is the sequence register, if there is one. A `first` read is compared with nothing."""
        while self._written and self._written[0][0] < now - MEMORY_S:
            self._written.popleft()
        ours = self._written[-1][1] if self._written else None
        off = math.hypot(setpoint.p_w - ours.p_w, setpoint.q_var - ours.q_var) if setpoint and ours else math.inf
        if not first:
            renumbered = number not in (None, 0, self._number) and number not in reversed(self._numbers)
            # Any write would move the sequence number on, unless it collides with one of this client's.
            doubtful = off > 0 and (number is None or bool(self._written))
            self.foreign += renumbered or (doubtful and self._unexplained(setpoint, now))
        self._read, self._number, self._read_at = setpoint, number, now
        self._held = self._held + 1 if off <= FINEST_PU * self._rating_va else 0

    def _unexplained(self, setpoint: Setpoint | None, now: float) -> bool:
        before = self._read
        if setpoint is None or before is None:
            return False
        since = [before, *[one for _, one in takewhile(lambda w: w[0] >= self._read_at, reversed(self._written))]]
        if setpoint in reversed(since) or setpoint == self._fallback:  # it merely lags, which is usual
            return False
        least = self._rating_va * (COARSEST_PU if self._written else FINEST_PU)
        departures = 0
        for axis in _AXES:
            value, was, rests = axis(setpoint), axis(before), (0.0, axis(self._fallback))
            written = [axis(one) for _, one in self._written]
            if not _beyond(value, *map(axis, since)) or (abs(value) > least and _is_slip(value, written[-8:])):
                continue
            excess = _beyond(value, *rests, *written)
            if excess > least and _beyond(value, *rests, *written, was) and (abs(value - was) < excess or not written):
                return True
            if self._held > 1:
                # A device that is off by one count now and then holds most setpoints exactly.
                count = min((high - low for low, high in pairwise(sorted(set(written)))), default=0.0)
                if _beyond(value, *map(axis, since), *rests) > max(least, 1.5 * count):
                    return True
                departures += _beyond(value, *map(axis, since)) > max(least, 1.5 * count)
        return departures == 2 and bool(self._written) and now - self._written[-1][0] <= FRESH_S


def _beyond(value: float, *span: float) -> float:
    return max(value - max(span), min(span) - value, 0.0)


def _is_slip(value: float, written: list[float]) -> bool:
    return any(math.isclose(value, slip * each, rel_tol=1e-3) for each in written for slip in _SLIPS)
