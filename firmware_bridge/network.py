"""Name look-ups and TCP connections that never block."""

import os
import select
import socket
import struct
from concurrent.futures import Future
from contextlib import suppress
from ipaddress import ip_address
from typing import Any

from firmware_bridge.transport import in_background, is_ready

ABORT = struct.pack("ii", 1, 0)  # SO_LINGER: closing resets the connection and drops what is unsent

Address = tuple[Any, ...]  # an IP address and a port, as sockets take them


class Resolver:
    """A host's addresses, IPv4 first. The old ones stand while the name server is away."""

    def __init__(self, host: str, port: int) -> None:
        self._host, self._port = host, port
        self._lookup: Future[list[Address]] | None = None
        self.addresses: list[Address] = []
        self.turn = 0  # which of them to use
        with suppress(ValueError, OSError):
            ip_address(host)
            self.addresses = self._look_up()  # a number needs no name server
        self._numeric = self._current = bool(self.addresses)

    def address(self) -> Address | None:
        """None while the first look-up runs."""
        if not self._current:
            self._lookup = self._lookup or in_background(self._look_up)
        if self._lookup and self._lookup.done():
            lookup, self._lookup = self._lookup, None
            if not (self.addresses and lookup.exception()):
                self.addresses = lookup.result()
            self._current = True
        return self.addresses[self.turn % len(self.addresses)] if self.addresses else None

    def doubt(self) -> None:
        """Look the name up again, and take its next address."""
        self.turn += bool(self.addresses)
        self._current = self._numeric

    def _look_up(self) -> list[Address]:
        try:
            found = socket.getaddrinfo(self._host, self._port, type=socket.SOCK_STREAM)
        except (OSError, ValueError):
            raise OSError(f"cannot find the host '{self._host}'") from None
        return [entry[4] for entry in sorted(found, key=lambda entry: entry[0])]


def new_socket(address: str, kind: socket.SocketKind) -> socket.socket:
    link = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, kind)
    link.setblocking(False)
    return link


class TcpTransport:
    datagrams = False

    def __init__(self, host: str, port: int, read_bytes: int) -> None:
        """`read_bytes` bounds the work of one read."""
        self.resolver, self._read_bytes = Resolver(host, port), read_bytes
        self._socket: socket.socket | None = None

    def open(self) -> bool:
        if self._socket is None:
            if (address := self.resolver.address()) is None:
                return False
            self._socket = new_socket(address[0], socket.SOCK_STREAM)
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with suppress(BlockingIOError):
                self._socket.connect(address)
        if not is_ready(self._socket.fileno(), select.POLLOUT):
            return False
        if code := self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(code, os.strerror(code))
        return True

    def read(self, now: float) -> list[bytes]:
        assert self._socket
        try:
            data = self._socket.recv(self._read_bytes)
        except BlockingIOError:
            return []
        if not data:
            raise ConnectionError("the device closed the connection")
        return [data]

    def write(self, data: bytes) -> None:
        assert self._socket
        self._socket.sendall(data)

    def fileno(self) -> int | None:
        return self._socket.fileno() if self._socket else None

    def reset(self) -> None:
        """End the connection, and drop what is unsent. The next goes to the same address."""
        if self._socket:
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, ABORT)
            self._socket.close()
            self._socket = None

    def close(self) -> None:
        self.resolver.doubt()
        if self._socket:
            self._socket.close()
            self._socket = None
