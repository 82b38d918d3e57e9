"""Hysteresis in time."""

import math


class Debounce:
    """A flag that follows its input only once the input has held for long enough."""

    def __init__(self, raise_s: float, clear_s: float) -> None:
        self._raise_s, self.clear_s = raise_s, clear_s
        self._differs_since: float | None = None
        self.raised = False

    def update(self, now: float, value: bool) -> bool:
        if value == self.raised:
            self._differs_since = None
            return self.raised
        if self._differs_since is None:
            self._differs_since = now
        if now - self._differs_since >= (self._raise_s if value else self.clear_s):
            self.raised, self._differs_since = value, None
        return self.raised


class Backoff:
    """A wait that grows while the same trouble keeps returning, so that trying again does not become a swing."""

    def __init__(self, first_s: float, factor: float, longest_s: float) -> None:
        self._first_s, self._factor, self._longest_s = first_s, factor, longest_s
        self.wait_s, self.until = 0.0, -math.inf

    def start(self, now: float, least_s: float = 0.0) -> float:
        again = now - self.until < self._longest_s
        self.wait_s = max(min(self._factor * self.wait_s * again, self._longest_s), self._first_s, least_s)
        self.until = now + self.wait_s
        return self.wait_s
