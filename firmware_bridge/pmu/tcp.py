"""A TCP connection to a PMU or a concentrator."""

import contextlib
import os
import select
import socket

from firmware_bridge.pmu.address import NetworkAddress
from firmware_bridge.pmu.transport import Resolver, new_socket

_READ_BYTES = 1 << 17  # bounds one poll's work


class TcpTransport:
    datagrams = False

    def __init__(self, address: NetworkAddress) -> None:
        self._resolver, self._port = Resolver(address.host), address.port
        self._socket: socket.socket | None = None

    def open(self) -> bool:
        if self._socket is None:
            host = self._resolver.address()
            if host is None:
                return False
            self._socket = new_socket(host, socket.SOCK_STREAM)
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with contextlib.suppress(BlockingIOError):
                self._socket.connect((host, self._port))
        connecting = select.poll()
        connecting.register(self._socket, select.POLLOUT)
        if not connecting.poll(0):
            return False
        if code := self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(code, os.strerror(code))
        return True

    def read(self, now: float) -> list[bytes]:
        assert self._socket
        try:
            data = self._socket.recv(_READ_BYTES)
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

    def close(self) -> None:
        if self._socket:
            self._socket.close()
            self._socket = None
