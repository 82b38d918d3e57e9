"""Ctrl-C, SIGTERM and SIGHUP as a request, so that a run in real time ends in order and keeps its results."""

import math
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

ECHO_S = 1.0  # a terminal, `make` or `timeout` may deliver one signal twice

_received: list[int] = []


def stop_signal() -> int:
    """The signal that has asked for a stop, or 0."""
    return _received[0] if _received else 0


@contextmanager
def stops_deferred() -> Iterator[None]:
    """Within this, the first signal is only noted, and a later one acts as it would have."""
    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    before = {int(number): handler for number in numbers if callable(handler := signal.getsignal(number))}
    first_at = math.inf

    def note(number: int, frame: FrameType | None) -> None:
        nonlocal first_at
        first_at = min(first_at, time.monotonic())
        _received.append(number)
        if time.monotonic() > first_at + ECHO_S:
            before[number](number, frame)

    for number in before:
        signal.signal(number, note)
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        _received.clear()
