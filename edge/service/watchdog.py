"""A Linux hardware watchdog, which resets the board unless the cycle keeps feeding it."""

import logging
import math
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from akooc._files.errors import InputError, LinkError
from edge.cycle.result import Cycle, Observer

_log = logging.getLogger("akooc")

_FEED_EVERY_S = 0.25  # timeouts are whole seconds, and some chips sit on a slow bus
_FEED = b"."
_DISARM = b"V"  # the driver stops the timer if this is the last write before the close


@contextmanager
def hardware_watchdog(path: Path) -> Iterator[Observer]:
    """Opening the device arms it. Once it has been fed, only a clean stop disarms it."""
    try:
        # Appending keeps a file that was named by mistake from being overwritten.
        descriptor = os.open(path, os.O_WRONLY | os.O_NONBLOCK | os.O_APPEND | os.O_NOCTTY)
    except OSError as error:
        raise InputError(f"process.watchdog_device: cannot open {path}: {error.strerror}") from None
    if not stat.S_ISCHR(os.fstat(descriptor).st_mode):
        _log.warning("process.watchdog_device: %s is not a device, so it will never reset the board", path)
    watchdog = _Watchdog(path, descriptor)
    try:
        yield watchdog.observe
    except (InputError, LinkError):
        # A refusal to start is an orderly exit with a message, which a reset would only hide.
        if watchdog.fed_at == -math.inf:
            watchdog.write(_DISARM)
        raise
    else:
        watchdog.write(_DISARM)
    finally:
        os.close(descriptor)


class _Watchdog:
    def __init__(self, path: Path, descriptor: int) -> None:
        self._path = path
        self._descriptor = descriptor
        self.fed_at = -math.inf
        self._complained = False

    def observe(self, cycle: Cycle) -> None:
        if cycle.inputs.now - self.fed_at >= _FEED_EVERY_S:
            self.fed_at = cycle.inputs.now
            self.write(_FEED)

    def write(self, byte: bytes) -> None:
        try:
            os.write(self._descriptor, byte)
        except OSError as error:
            if not self._complained:
                _log.error("cannot write to the watchdog %s, so the board may reset: %s", self._path, error.strerror)
            self._complained = True
