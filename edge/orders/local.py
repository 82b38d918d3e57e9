"""The local socket, which only the controller's user and group can open."""

import json
import logging
import os
import pwd
import socket
import struct
import time
from collections.abc import Generator
from concurrent.futures import Future
from contextlib import suppress
from functools import cache
from typing import Any, Literal

from pydantic import BaseModel, ValidationError

from akooc._files.errors import InputError
from edge.cycle.result import Cycle
from edge.orders.client import IN_FORCE_WITHIN_S, MAX_REQUEST_BYTES
from edge.orders.handler import OrderHandler
from edge.orders.places import Place
from edge.site.events import EventName, Mode
from edge.status.bounded import NEXT_PASS, Client, Server, Steps
from edge.status.summary import Status, orders_told
from firmware_bridge.transport import in_background

_log = logging.getLogger("akooc")

_CREDENTIALS = struct.Struct("iII")  # process, user and group
_LOOK_UP_S = 0.2  # after which a user goes by number


class _Request(BaseModel, extra="forbid"):
    format: Literal[1]
    expires_at: float  # on the monotonic clock, which the two processes share
    set: dict[str, str] | None = None  # None asks for the status


class LocalServer(Server):
    def __init__(self, orders: OrderHandler, status: Status) -> None:
        super().__init__()
        self._orders, self._status = orders, status

    def open(self) -> socket.socket:
        reasons = []
        for place in self._orders.places:
            try:
                listener = _listener(place)
            except OSError as error:
                reasons.append(f"{place.folder}: {error.strerror or error}")
                continue
            self._orders.place = place
            if place.spare:
                _log.warning("orders are kept in %s, which may be tidied away; set orders.directory", place.folder)
            return listener
        raise OSError(f"cannot make the socket in {'; '.join(reasons)}")

    def close(self) -> None:
        if self._orders.place:
            with suppress(OSError):
                self._orders.place.socket.unlink()
        super().close()

    def converse(self, client: Client) -> Steps:
        yield from client.receive(MAX_REQUEST_BYTES + 1, b"\n")
        if len(line := client.received.partition(b"\n")[0]) > MAX_REQUEST_BYTES:
            return
        try:
            reply = yield from self._answer(_Request.model_validate_json(line), client)
        except ValidationError:
            reply = {"failed": "the controller does not understand this request; use its own version of akooc"}
        except InputError as error:
            reply = {"refused": str(error)}
        except Exception as error:  # a request must not be able to end control
            _log.exception("orders: an internal error spoilt an answer. Control goes on")
            reply = {"failed": f"an internal error of the controller: {error!r}"}
        yield from client.send(json.dumps(reply).encode() + b"\n")

    def _answer(self, request: _Request, client: Client) -> Generator[int, None, dict[str, Any]]:
        """An order is answered once a cycle has taken it in, and it is on the disk or `unsaved` says why not."""
        orders, history = self._orders, self._status.history
        if request.set is None:
            return {"status": self._status.summary(time.monotonic())}
        origin = yield from _origin(client.connection)
        if not (now := time.monotonic()) <= request.expires_at:
            return {"failed": "the controller was too busy to take the order in time, so nothing has changed"}
        orders.change(orders.table.give(request.set, origin), urgent=True)
        serial, orders.dropped = orders.table.standing.serial, None
        while min(orders.in_force.serial, orders.tried_serial) < serial and time.monotonic() < now + IN_FORCE_WITHIN_S:
            yield NEXT_PASS
        if orders.tried_serial < serial:
            orders.give_up_waiting()
        if orders.in_force.serial < serial or not history.latest:
            return {"failed": "the controller has taken the order, but runs no cycle. It acts if the cycles resume"}
        told = orders_told(orders.table.standing)
        return {"orders": told, "waiting": _waiting(history.latest), "unsaved": orders.unsaved}


def _waiting(cycle: Cycle) -> list[str]:
    """Why standing orders cannot act just now."""
    orders = cycle.inputs.orders
    if cycle.mode is Mode.SHADOW:
        return ["shadow mode writes no setpoint"] if orders.values.keys() - {"mode"} else []
    ordered = {EventName.FREQUENCY_HELD: orders.frequency_hz, EventName.VOLTAGE_HELD: orders.voltage_pu}
    return list(dict.fromkeys(event.detail for event in cycle.events if ordered.get(event.name)))


def _listener(place: Place) -> socket.socket:
    """Nobody can connect before `listen`, by when the socket has its permissions."""
    place.prepare()
    place.socket.unlink(missing_ok=True)  # a killed controller's: a live one would hold the site's lock
    listener = socket.socket(socket.AF_UNIX)
    try:
        with place.address() as address:
            listener.bind(address)
        os.chown(place.socket, -1, os.getegid())
        place.socket.chmod(0o660)
        listener.listen(128)
    except OSError:
        listener.close()
        raise
    return listener


def _origin(connection: socket.socket) -> Generator[int, None, str]:
    """The kernel says who is calling."""
    pid, uid, _ = _CREDENTIALS.unpack(connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size))
    name, until = _name_of(uid), time.monotonic() + _LOOK_UP_S
    while not name.done() and time.monotonic() < until:
        yield NEXT_PASS
    return f"akooc set (user {name.result() if name.done() and not name.exception() else uid}, pid {pid})"


@cache
def _name_of(uid: int) -> Future[str]:
    """It may come from a directory server, which an island has lost."""
    return in_background(lambda: pwd.getpwuid(uid).pw_name)
