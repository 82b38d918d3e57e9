"""Stepping the wall clock that the controller sees, without the right to set the machine's."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def shifted_wall_clock(offset_s: Callable[[], float]) -> Iterator[None]:
    """Add `offset_s()` to what `time.time` and `time.time_ns` give. The monotonic clock is left alone."""
    seconds, nanoseconds = time.time, time.time_ns
    time.time = lambda: seconds() + offset_s()
    time.time_ns = lambda: nanoseconds() + round(1e9 * offset_s())
    try:
        yield
    finally:
        time.time, time.time_ns = seconds, nanoseconds


def for_this_thread(offset_s: float) -> Callable[[], float]:
    """Lockstep shares its process with others' timers, such as the heartbeat of a Dask worker."""
    own = threading.get_ident()
    return lambda: offset_s if threading.get_ident() == own else 0.0
