"""Hysteresis in time."""


class Debounce:
    """A flag that follows its input only once the input has held for long enough."""

    def __init__(self, raise_s: float, clear_s: float) -> None:
        self._raise_s, self._clear_s = raise_s, clear_s
        self._differs_since: float | None = None
        self.raised = False

    def update(self, now: float, value: bool) -> bool:
        if value == self.raised:
            self._differs_since = None
            return self.raised
        if self._differs_since is None:
            self._differs_since = now
        if now - self._differs_since >= (self._raise_s if value else self._clear_s):
            self.raised, self._differs_since = value, None
        return self.raised
