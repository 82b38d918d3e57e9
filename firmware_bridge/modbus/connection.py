"""When a TCP connection is given up. Both clocks follow this."""

import math

from firmware_bridge.modbus.messages import Failure, Outcome, Request

SETTLE_S = 4.0  # some devices ignore the first second or two of each connection


class Connection:
    def __init__(self) -> None:
        self._failing_since = math.inf

    def ends_with(self, request: Request, outcome: Outcome, now: float) -> bool:
        """An unanswered write ends it, or old setpoints would queue in it, and act when it comes back to life."""
        if not isinstance(outcome, Failure):
            self._failing_since = math.inf
            return False
        self._failing_since = min(self._failing_since, now)
        fruitless = now - self._failing_since >= SETTLE_S
        return fruitless or outcome.kind == "broken" or (outcome.timed_out and bool(request.values))
