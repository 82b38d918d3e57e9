"""What a source needs from a link, and a name lookup that does not block."""

import socket
import threading
from concurrent.futures import Future
from ipaddress import ip_address
from typing import Protocol


class Transport(Protocol):
    """No method blocks. Each raises OSError once the link is broken."""

    @property
    def datagrams(self) -> bool: ...

    def open(self) -> bool:
        """Start or continue to connect, and tell whether the link is up."""

    def read(self, now: float) -> list[bytes]: ...

    def write(self, data: bytes) -> None: ...

    def fileno(self) -> int | None: ...

    def close(self) -> None:
        """Never raises. The link can be opened again."""


class Resolver:
    """Looks a host up on a side thread, since a dead name server would hold the cycle for seconds."""

    def __init__(self, host: str) -> None:
        self._host = host
        self._lookup: Future[list[str]] | None = None
        self._turn = -1

    def address(self) -> str | None:
        """The host's IP address, or None while the lookup runs. A host with several gives each in turn."""
        try:
            return str(ip_address(self._host))
        except ValueError:
            pass
        if self._lookup is None:
            self._lookup = Future()
            threading.Thread(target=self._look_up, args=(self._lookup,), name="pmu-lookup", daemon=True).start()
        if not self._lookup.done():
            return None
        lookup, self._lookup = self._lookup, None
        addresses = lookup.result()
        self._turn += 1
        return addresses[self._turn % len(addresses)]

    def _look_up(self, lookup: Future[list[str]]) -> None:
        try:
            found = socket.getaddrinfo(self._host, None, type=socket.SOCK_STREAM)
        except (OSError, ValueError):
            lookup.set_exception(OSError(f"cannot find the host '{self._host}'"))
        else:
            lookup.set_result([str(entry[4][0]) for entry in sorted(found, key=lambda entry: entry[0])])


def new_socket(address: str, kind: socket.SocketKind) -> socket.socket:
    link = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, kind)
    link.setblocking(False)
    return link
