"""Whether what is read back from an inverter can only have been written by another Modbus client."""

import math
from collections import deque
from itertools import pairwise

from firmware_bridge.modbus.inverters import Setpoint

MEMORY_S = 3.0  # a device may show a setpoint this long after it was written
FINEST_PU = 1e-5  # of the rating; less is no change
COARSEST_PU = 0.005  # while this client writes, so small an excess is put down to rounding
_REMEMBERED = 512  # writes, which cover MEMORY_S at the shortest period


class Authorship:
    """A device lags toward what it was sent, reverts toward its fallback, clamps toward zero, and rounds.

    Only rounding takes it outside the span of those values, and then by less than the jump that it makes. So a move
    outward is foreign if it is smaller than that, or leaves a setpoint that was held exactly, or follows no write.
    """

    def __init__(self, rating_va: float, fallback: Setpoint) -> None:
        self._rating_va, self._fallback = rating_va, fallback
        self._written: deque[tuple[float, Setpoint]] = deque(maxlen=_REMEMBERED)
        self._numbers: deque[int] = deque(maxlen=_REMEMBERED)
        self._read: Setpoint | None = None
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
        if not first:
            renumbered = number not in (None, 0, self._number) and number not in self._numbers
            # Any write would move the sequence number on, unless it collides with one of this client's.
            self.foreign += renumbered or ((number is None or bool(self._written)) and self._moved_outward(setpoint))
        ours = self._written[-1][1] if self._written else None
        off = math.hypot(setpoint.p_w - ours.p_w, setpoint.q_var - ours.q_var) if setpoint and ours else math.inf
        self._read, self._number = setpoint, number
        self._held = self._held + 1 if off <= FINEST_PU * self._rating_va else 0

    def _moved_outward(self, setpoint: Setpoint | None) -> bool:
        if setpoint is None or self._read is None or self._read == setpoint:
            return False
        if self._written and setpoint == self._written[-1][1]:
            return False
        least = self._rating_va * (COARSEST_PU if self._written else FINEST_PU)
        known = [Setpoint(0.0, 0.0), self._fallback, *(written for _, written in self._written)]
        for value, before, span in (
            (setpoint.p_w, self._read.p_w, [one.p_w for one in known]),
            (setpoint.q_var, self._read.q_var, [one.q_var for one in known]),
        ):
            excess, moved = max((value - max(span), value - before), (min(span) - value, before - value))
            if excess > least and moved > 0:
                # A device that is off by one count now and then holds most setpoints exactly.
                count = min((high - low for low, high in pairwise(sorted(set(span[2:])))), default=0.0)
                if moved < excess or not self._written or (self._held > 1 and excess > 1.5 * count):
                    return True
        return False
