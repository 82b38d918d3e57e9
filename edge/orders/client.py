"""Asking a running controller through its local socket: one line of JSON each way. It loads no more than it must."""

import json
import socket
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from akooc._files.errors import InputError, LinkError
from akooc._files.toml import read_toml
from edge.orders.places import Place, places

FORMAT = 1
MAX_REQUEST_BYTES = 200_000
TAKEN_WITHIN_S = 3.0  # later than this, the controller discards a request: its sender may have given up
IN_FORCE_WITHIN_S = 4.0  # two of the longest periods
MAX_REPLY_BYTES = 10_000_000


class NoControllerError(LinkError):
    """Nothing listens for this site file."""


def ask(site_path: Path, request: Mapping[str, Any]) -> dict[str, Any]:
    """The reply. A refusal is an `InputError`, and all else that goes wrong a `LinkError`."""
    denied = None
    for place in places(site_path, _directory(site_path), any_user=True):
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(TAKEN_WITHIN_S + IN_FORCE_WITHIN_S + 1)
            try:
                with place.address() as address:
                    connection.connect(address)
            except PermissionError:
                with suppress(OSError):  # a folder that is closed to us says nothing of this controller
                    denied = place if place.socket.is_socket() else denied
            except BlockingIOError:
                raise LinkError(f"the controller is not taking connections at {place.socket}") from None
            except OSError:
                continue
            else:
                return _exchange(connection, place, request)
    if denied:
        raise LinkError(f"{denied.socket}: only the controller's user and group may open it")
    raise NoControllerError(f"no controller answers for {site_path}. Is `akooc run` running on this very file?")


def _directory(site_path: Path) -> str | None:
    """A site file that is in the middle of an edit must not keep an order from the controller that runs."""
    try:
        table = read_toml(site_path).get("orders")
    except InputError:
        if not site_path.is_file():
            raise
        return None
    directory = table.get("directory") if isinstance(table, dict) else None
    return directory if isinstance(directory, str) and "\0" not in directory else None


def _exchange(connection: socket.socket, place: Place, request: Mapping[str, Any]) -> dict[str, Any]:
    line = json.dumps({"format": FORMAT, "expires_at": time.monotonic() + TAKEN_WITHIN_S, **request}).encode() + b"\n"
    if len(line) > MAX_REQUEST_BYTES:
        raise InputError(f"the orders of one call may take up {MAX_REQUEST_BYTES:,} bytes at most")
    try:
        connection.sendall(line)
        with connection.makefile("rb") as stream:
            reply = dict(json.loads(stream.readline(MAX_REPLY_BYTES)))
    except (OSError, ValueError, TypeError, RecursionError):
        raise LinkError(
            f"the controller at {place.socket} gave no answer. See what stands with `akooc status`"
        ) from None
    if "refused" in reply:
        raise InputError(reply["refused"])
    if "failed" in reply:
        raise LinkError(reply["failed"])
    return reply
