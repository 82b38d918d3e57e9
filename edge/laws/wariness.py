"""Backing off from a swing that the law's own lead keeps up, such as one between virtual machines.

No model holds such a swing, and each DER's may still fit well. A step in load is answered by a lead and its payback.
If the lead goes on reversing, the law doubts its model more, and so is gentler for some minutes.
"""

import math

LARGE, JUMP = 0.05, 0.04  # of the rating: a lead that counts, and a change in load that begins a new answer
LARGE_BANDS = 0.7  # on a steep droop, a lead counts from this size on
STEADY_S = 0.6  # before such a change; one that comes sooner may be part of the swing
ALLOWED, SWING_S = 2, 1.5  # reversals in one answer, and the pause that ends it
MORE_DOUBT, FORGET_S = 0.2, 300.0


class Wariness:
    def __init__(self) -> None:
        self.doubt = self._load = self._side = self._quiet_s = self._steady_s = 0.0
        self._reversals = 0

    def update(self, elapsed_s: float, load: float, lead: float, full: float, doubt: float) -> bool:
        """`load`, `lead` and the `full` rating are in bands. Say whether the least doubt has been raised."""
        jumped, self._load = abs(load - self._load) > JUMP * full, load
        self.doubt *= math.exp(-elapsed_s / FORGET_S)
        self._quiet_s += elapsed_s
        if (jumped and self._steady_s > STEADY_S) or self._quiet_s > SWING_S:
            self._reversals, self._side = 0, 0.0
        self._steady_s = (self._steady_s + elapsed_s) * (not jumped)
        if abs(lead) < min(LARGE * full, LARGE_BANDS):
            return False
        turned, self._side, self._quiet_s = lead * self._side < 0, lead, 0.0
        self._reversals += turned
        if raised := turned and self._reversals > ALLOWED:
            self.doubt = min(doubt + MORE_DOUBT, 1.0)
        return raised
