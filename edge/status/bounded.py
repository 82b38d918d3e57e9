"""Socket servers whose work is bounded, whatever their clients do. One thread makes limited passes over them all.

The standard library's servers take a thread for each client. Those of asyncio and pymodbus answer as fast as they are
asked, and cannot be held back while a cycle runs. Both would compete with the cycle for Python's lock.
"""

import select
import socket
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

from edge.site.service_tables import split_address

MAX_CLIENTS = 32  # of each server
_ACCEPTS_PER_PASS = 4
_PASS_S = 0.02  # from one to the next, which caps the rate at 200 connections a second, and 50 requests on each
_RETRY_S = 1.0  # for a port that is taken, or an address that is not yet up

NEXT_PASS = 0
Steps = Iterator[int]  # each time that it has to wait, it yields for what: POLLIN, POLLOUT or NEXT_PASS


class Client:
    def __init__(self, connection: socket.socket, address: Any, converse: Callable[["Client"], Steps]) -> None:
        connection.setblocking(False)
        self.connection, self.address = connection, address
        self.since = time.monotonic()  # it connected, or was last answered
        self.received = b""
        self.steps, self.awaits = converse(self), NEXT_PASS

    def receive(self, size: int, *endings: bytes) -> Steps:
        """Until it has so many bytes, or one of the endings."""
        while len(self.received) < size and not any(ending in self.received for ending in endings):
            try:
                if not (more := self.connection.recv(16_385)):
                    raise ConnectionResetError
                self.received += more
            except BlockingIOError:
                yield select.POLLIN

    def send(self, reply: bytes) -> Steps:
        left = memoryview(reply)
        while left:
            try:
                left = left[self.connection.send(left) :]
            except BlockingIOError:
                yield select.POLLOUT
        self.since = time.monotonic()


class Server(ABC):
    timeout_s = 10.0  # for each client
    sleep_s = 1.0  # the longest time between its passes
    problem: str | None = None
    listener: socket.socket | None = None

    def __init__(self) -> None:
        self.clients: list[Client] = []

    @abstractmethod
    def open(self) -> socket.socket:
        """The listening socket. An `OSError` says all that is wrong in its text."""

    @abstractmethod
    def converse(self, client: Client) -> Steps:
        """Its end, or an `OSError`, hangs up."""

    def favours(self, client: Client) -> bool:
        """Whether it is among the last to make room for another."""
        return False

    def listen(self) -> bool:
        try:
            listener = self.open()
        except OSError as error:
            self.problem = str(error)
            return False
        listener.setblocking(False)
        self.listener, self.problem = listener, None
        return True

    def serve(self, ready: set[int], pause: Callable[[], None]) -> None:
        if self.listener and self.listener.fileno() in ready:
            with suppress(OSError):  # as when no more are waiting
                for _ in range(_ACCEPTS_PER_PASS):
                    client = Client(*self.listener.accept(), self.converse)
                    if len(self.clients) >= MAX_CLIENTS:  # idle clients must not lock out a health check, or an order
                        self._drop(min(self.clients, key=lambda other: (self.favours(other), other.since)))
                    self.clients.append(client)
        for client in self.clients.copy():
            try:
                if client.awaits == NEXT_PASS or client.connection.fileno() in ready:
                    pause()
                    client.awaits = next(client.steps)
                if time.monotonic() - client.since > self.timeout_s:
                    raise TimeoutError
            except (StopIteration, OSError):
                self._drop(client)

    def close(self) -> None:
        for client in self.clients.copy():
            self._drop(client)
        if self.listener:
            self.listener.close()

    def _drop(self, client: Client) -> None:
        self.clients.remove(client)
        client.connection.close()
        del client.steps  # which refer to it in turn


class Poller:
    """Waits on all the servers at once. Any thread may `wake` or `stop` it."""

    def __init__(self, servers: Sequence[Server]) -> None:
        self._servers, self.stopped = servers, threading.Event()
        self._waker, self._woken = socket.socketpair()
        self._waker.setblocking(False)
        self._ready: set[int] = set()
        self._next_pass_at = 0.0
        for server in servers:
            if not server.listen():  # a dead disk or name server would hold up this thread at each try
                threading.Thread(target=self._retry, args=(server,), daemon=True).start()

    def wait(self, until: float) -> None:
        """Sleep until the next pass is due."""
        poll, sleep_s = select.poll(), min(until - time.monotonic(), *(server.sleep_s for server in self._servers))
        poll.register(self._woken, select.POLLIN)
        for server in self._servers:
            if server.listener:
                poll.register(server.listener, select.POLLIN)
            for client in server.clients:
                poll.register(client.connection, client.awaits)
                sleep_s = 0.0 if client.awaits == NEXT_PASS else sleep_s
        self._ready = {descriptor for descriptor, _ in poll.poll(max(1000 * sleep_s, 0))}
        if self._woken.fileno() in self._ready:
            self._woken.recv(4096)
        if (early_s := self._next_pass_at - time.monotonic()) > 0:
            time.sleep(early_s)

    def serve(self, pause: Callable[[], None]) -> None:
        """One pass. `pause` is called before each client, so that a cycle can go first."""
        for server in self._servers:
            server.serve(self._ready, pause)
        self._next_pass_at = time.monotonic() + _PASS_S

    def wake(self) -> None:
        with suppress(BlockingIOError):
            self._waker.send(b".")

    def stop(self) -> None:
        self.stopped.set()
        self.wake()

    def close(self) -> None:
        for server in self._servers:
            server.close()
        self._waker.close()
        self._woken.close()

    def _retry(self, server: Server) -> None:
        while not (self.stopped.wait(_RETRY_S) or server.listen()):
            pass


def tcp_listener(address: str) -> socket.socket:
    host, port = split_address(address)
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise OSError(f"cannot listen on {address}: {str(error.strerror).partition(' (while')[0]}") from None
