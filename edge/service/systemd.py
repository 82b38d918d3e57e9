"""The sd_notify protocol. The watchdog is fed from the cycle, so that a stuck cycle is restarted."""

import logging
import math
import os
import socket
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from edge.cycle.result import Cycle, Observer
from edge.status.advice import standing_by

_log = logging.getLogger("akooc")

_MAX_STATUS = 200  # characters


@contextmanager
def notify_systemd(environment: Mapping[str, str]) -> Iterator[Observer]:
    """Report to the socket that `environment` names in NOTIFY_SOCKET."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as connection:
        connection.setblocking(False)
        notifier = _Notifier(connection, environment)
        yield notifier.observe
        notifier.finish()


class _Notifier:
    def __init__(self, connection: socket.socket, environment: Mapping[str, str]) -> None:
        address = environment["NOTIFY_SOCKET"]
        self._address = "\0" + address[1:] if address.startswith("@") else address  # @ marks an abstract socket
        self._connection = connection
        self._feed_every_s = _feed_interval_s(environment)
        self._fed_at = -math.inf
        self._told: dict[str, str] = {}
        self._complained = False

    def observe(self, cycle: Cycle) -> None:
        now = cycle.inputs.now
        status = f"{cycle.mode}: {cycle.reason}" if cycle.reason else str(cycle.mode)
        status += "; standing by" * standing_by(cycle)
        state = {"READY": "1", "STATUS": " ".join(status[:_MAX_STATUS].split())}
        if cycle.inputs.stopping:
            state["STOPPING"] = "1"
        news = {key: value for key, value in state.items() if self._told.get(key) != value}
        feed = self._feed_every_s is not None and now - self._fed_at >= self._feed_every_s
        # What could not be sent stays news, so the next cycle tries again.
        if (news or feed) and self._send(news | {"WATCHDOG": "1"} if feed else news):
            self._told = state
            if feed:
                self._fed_at = now

    def finish(self) -> None:
        if "STOPPING" not in self._told:
            self._send({"STOPPING": "1"})

    def _send(self, fields: Mapping[str, str]) -> bool:
        message = "\n".join(f"{key}={value}" for key, value in fields.items())
        try:
            self._connection.sendto(message.encode(errors="replace"), self._address)
        except OSError as error:
            if not self._complained:
                _log.warning("cannot notify systemd at NOTIFY_SOCKET: %s", error.strerror or error)
            self._complained = True
            return False
        return True


def _feed_interval_s(environment: Mapping[str, str]) -> float | None:
    """A quarter of the watchdog's timeout, or None if systemd does not watch this process."""
    timeout_us = environment.get("WATCHDOG_USEC", "")
    ours = environment.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    return int(timeout_us) / 4e6 if ours and timeout_us.isdecimal() else None
