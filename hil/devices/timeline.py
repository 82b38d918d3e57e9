"""The one queue of all that the devices are due to do. Times are the plant's, in seconds from the start of the run."""

import heapq
import itertools
import math
from collections.abc import Callable
from typing import Any

# In real time, servers call this when a client's bytes arrive. It brings the plant and the timeline up to the wall
# clock, and gives the plant's time, which stays at 0 until the run starts.
Sync = Callable[[], float]


class Timeline:
    def __init__(self) -> None:
        self.now, self.next_at = 0.0, math.inf
        self._events: list[tuple[float, int, Callable[..., object], tuple[Any, ...]]] = []
        self._order = itertools.count()

    def schedule(self, at: float, action: Callable[..., object], *arguments: Any) -> None:
        """Call `action(now, *arguments)` at that time. Those of one time keep their order."""
        heapq.heappush(self._events, (at, next(self._order), action, arguments))
        if at < self.next_at:
            self.next_at = at

    def advance(self, now: float) -> None:
        """Do all that is due. The plant has already been advanced to `now`."""
        self.now, events = now, self._events
        while events and events[0][0] <= now:
            _, _, action, arguments = heapq.heappop(events)
            action(now, *arguments)
        self.next_at = events[0][0] if events else math.inf
