"""The two watchdogs. The loop itself feeds them, so that they prove that it lives."""

import logging
import math
import os
import socket
import stat
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from akooc._files.errors import InputError, LinkError
from edge.cycle.result import Cycle, Observer
from edge.status.health import standing_by

_log = logging.getLogger("akooc")

_MAX_STATUS = 200  # characters
_FEED_EVERY_S = 0.25  # a chip's timeout is whole seconds, and some sit on a slow bus
_FEED = b"."
_DISARM = b"V"  # the driver stops the timer if this is the last write before the close


class SystemdNotifier:
    """The sd_notify protocol, to the socket that `environment` names in NOTIFY_SOCKET."""

    def __init__(self, environment: Mapping[str, str]) -> None:
        address, timeout_us = environment["NOTIFY_SOCKET"], environment.get("WATCHDOG_USEC", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address  # @ marks an abstract socket
        self._connection = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._connection.setblocking(False)
        watched = timeout_us.isdecimal() and environment.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._feed_every_s = int(timeout_us) / 4e6 if watched else 0.0  # a quarter of the timeout
        self._feed_at = -math.inf if watched else math.inf
        self._told: dict[str, str] = {}
        self._warn_once = cache(_log.warning)

    def observe(self, cycle: Cycle) -> None:
        status = f"{cycle.mode}: {cycle.reason}" if cycle.reason else str(cycle.mode)
        status += "; standing by" * standing_by(cycle)
        state = {"READY": "1", "STATUS": " ".join(status[:_MAX_STATUS].split())}
        if cycle.inputs.stopping:
            state["STOPPING"] = "1"
        news = [f"{key}={value}" for key, value in state.items() if self._told.get(key) != value]
        feed = ["WATCHDOG=1"] * (cycle.inputs.now >= self._feed_at)
        if (news or feed) and self._send(*news, *feed):  # what could not be sent stays news for the next cycle
            self._told = state
            self._feed_at = cycle.inputs.now + self._feed_every_s if feed else self._feed_at

    def close(self) -> None:
        if "STOPPING" not in self._told:
            self._send("STOPPING=1")
        self._connection.close()

    def _send(self, *assignments: str) -> bool:
        try:
            self._connection.sendto("\n".join(assignments).encode(errors="replace"), self._address)
        except OSError as error:
            self._warn_once("cannot notify systemd at NOTIFY_SOCKET: %s", str(error.strerror or error))
            return False
        return True


@contextmanager
def hardware_watchdog(path: Path) -> Iterator[Observer]:
    """It resets the board. Opening the device arms it. Once it has been fed, only a clean stop disarms it."""
    try:
        # Appending keeps a file that was named by mistake from being overwritten.
        descriptor = os.open(path, os.O_WRONLY | os.O_NONBLOCK | os.O_APPEND | os.O_NOCTTY)
    except OSError as error:
        raise InputError(f"process.watchdog_device: cannot open {path}: {error.strerror}") from None
    if not stat.S_ISCHR(os.fstat(descriptor).st_mode):
        _log.warning("process.watchdog_device: %s is not a device, so it will never reset the board", path)
    fed_at, complain_once = -math.inf, cache(_log.error)

    def write(byte: bytes) -> None:
        try:
            os.write(descriptor, byte)
        except OSError as error:
            complain_once("cannot write to the watchdog %s, so the board may reset: %s", path, error.strerror)

    def feed(cycle: Cycle) -> None:
        nonlocal fed_at
        if cycle.inputs.now - fed_at >= _FEED_EVERY_S:
            fed_at = cycle.inputs.now
            write(_FEED)

    try:
        yield feed
        write(_DISARM)
    except (InputError, LinkError):
        if fed_at == -math.inf:  # a refusal to start is an orderly exit with a message, which a reset would only hide
            write(_DISARM)
        raise
    finally:
        os.close(descriptor)
