"""A socket server whose work is bounded, whatever its clients do.

One thread makes a limited pass over a limited number of sockets, in the lull between cycles. The standard library's
servers take a thread for each client, and pymodbus's answers as fast as it is asked. Both would compete with the
cycle for Python's lock.
"""

import selectors
import socket
import threading
import time
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from edge.cycle.lull import Lull
from edge.site.service_tables import split_address

MAX_CLIENTS = 32
_READ_BYTES = 16_385
_ACCEPTS_PER_PASS = 4
_PAUSE_S = 0.02  # between passes, which caps the rate at 200 connections a second, and 50 requests on each
_RETRY_S = 1.0  # for a port that is taken, or an address that is not yet up


@dataclass(slots=True)
class Client:
    connection: socket.socket
    address: Any
    favoured: bool  # it is the last to make room for another
    since: float  # it connected, or was last answered
    request: bytes = b""
    reply: memoryview | None = None
    pipelined: bool = False  # `request` may hold the next one already


class BoundedServer(ABC):
    timeout_s: ClassVar[float] = 10.0
    persistent: ClassVar[bool] = False  # whether a connection outlasts its first reply

    def __init__(self, name: str, lull: Lull) -> None:
        self._listener: socket.socket | None = None
        self._lull = lull
        self._clients: dict[socket.socket, Client] = {}
        self._selector = selectors.DefaultSelector()
        self._stop = threading.Event()
        self.problem: str | None = None
        self.thread = threading.Thread(target=self._run, name=name, daemon=True)

    @abstractmethod
    def _open(self) -> socket.socket:
        """The listening socket. An `OSError` says all that is wrong in its text."""

    @abstractmethod
    def _reply(self, client: Client) -> bytes | None:
        """None until the request is whole, which must be within a limit of size. An `OSError` hangs up."""

    def _favours(self, address: Any) -> bool:
        return False

    def __enter__(self) -> Self:
        self._listen()
        self.thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self.thread.join(2.0)

    def _listen(self) -> None:
        try:
            listener = self._open()
        except OSError as error:
            self.problem = str(error)
            return
        listener.setblocking(False)
        self._selector.register(listener, selectors.EVENT_READ)
        self._listener, self.problem = listener, None

    def _run(self) -> None:
        while self._listener is None:
            if self._stop.wait(_RETRY_S):
                self._selector.close()
                return
            self._listen()
        with self._listener, self._selector:
            while not self._stop.is_set():
                ready: set[object] = {each for each, client in self._clients.items() if client.pipelined}
                ready |= {key.fileobj for key, _ in self._selector.select(0 if ready else 0.25)}
                if self._listener in ready:
                    ready |= set(self._accept(self._listener))
                for connection, client in list(self._clients.items()):
                    if connection in ready and not self._stop.is_set():
                        self._lull.wait()
                        self._serve(client)
                    if connection in self._clients and time.monotonic() - client.since > self.timeout_s:
                        self._drop(client)
                if ready:
                    time.sleep(_PAUSE_S)
            for client in list(self._clients.values()):
                self._drop(client)

    def _accept(self, listener: socket.socket) -> list[socket.socket]:
        self._lull.wait()
        accepted = []
        for _ in range(_ACCEPTS_PER_PASS):
            try:
                connection, address = listener.accept()
            except OSError:
                break
            if len(self._clients) >= MAX_CLIENTS:  # idle clients must not lock out a health check, or an order
                self._drop(min(self._clients.values(), key=lambda client: (client.favoured, client.since)))
            connection.setblocking(False)
            self._clients[connection] = Client(connection, address, self._favours(address), time.monotonic())
            self._selector.register(connection, selectors.EVENT_READ)
            accepted.append(connection)
        return accepted

    def _serve(self, client: Client) -> None:
        connection, pipelined, client.pipelined = client.connection, client.pipelined, False
        try:
            if client.reply is None:
                if not pipelined:
                    if not (received := connection.recv(_READ_BYTES)):
                        return self._drop(client)
                    client.request += received
                if (reply := self._reply(client)) is None:
                    return None
                client.reply = memoryview(reply)
                self._selector.modify(connection, selectors.EVENT_WRITE)
            client.reply = client.reply[connection.send(client.reply) :]
        except BlockingIOError:
            return None
        except OSError:
            return self._drop(client)
        if client.reply:
            return None
        if not self.persistent:
            return self._drop(client)
        client.reply, client.since, client.pipelined = None, time.monotonic(), bool(client.request)
        self._selector.modify(connection, selectors.EVENT_READ)
        return None

    def _drop(self, client: Client) -> None:
        self._selector.unregister(client.connection)
        del self._clients[client.connection]
        client.connection.close()


def tcp_listener(address: str) -> socket.socket:
    host, port = split_address(address)
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise OSError(f"cannot listen on {address}: {str(error.strerror).partition(' (while')[0]}") from None
