"""A read-only HTTP server whose work is bounded, whatever its clients do.

One thread makes a limited pass over a limited number of sockets, in the lull between cycles. The standard library's
servers take a thread for each client, and every such thread competes with the cycle for Python's lock.
"""

import logging
import selectors
import socket
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from http import HTTPStatus
from typing import Self

from edge.cycle.lull import Lull
from edge.site.service_tables import split_address

_log = logging.getLogger("akooc")

MAX_CLIENTS = 32
MAX_REQUEST_BYTES = 16_384
_ACCEPTS_PER_PASS = 4
_PAUSE_S = 0.02  # between passes, which caps the rate at 200 requests a second
_TIMEOUT_S = 10.0
_RETRY_S = 1.0  # for a port that is taken, or an address that is not yet up
_HEADERS = (
    "Allow: GET, HEAD",
    "Cache-Control: no-store",
    "Connection: close",
    "X-Content-Type-Options: nosniff",
    "Content-Security-Policy: default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "img-src data:",
)


@dataclass(frozen=True, slots=True)
class Response:
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK

    @classmethod
    def error(cls, status: HTTPStatus) -> Self:
        return cls(f"{status.phrase}\n".encode(), status=status)


@dataclass(slots=True)
class _Client:
    since: float
    request: bytes = b""
    reply: memoryview | None = None


class Server:
    def __init__(self, listen: str, answer: Callable[[str], Response], lull: Lull) -> None:
        self._address = listen
        self._listener: socket.socket | None = None
        self._answer = answer
        self._lull = lull
        self._clients: dict[socket.socket, _Client] = {}  # oldest first
        self._selector = selectors.DefaultSelector()
        self._stop = threading.Event()
        self._spoilt: str | None = None  # the last path whose answer failed
        self.problem: str | None = None
        self.thread = threading.Thread(target=self._run, name="status", daemon=True)

    def __enter__(self) -> Self:
        self._listen()
        self.thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self.thread.join(2.0)

    def _listen(self) -> None:
        host, port = split_address(self._address)
        try:
            listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
        except OSError as error:
            self.problem = f"cannot listen on {self._address}: {str(error.strerror).partition(' (while')[0]}"
            return
        listener.setblocking(False)
        self._selector.register(listener, selectors.EVENT_READ)
        self._listener, self.problem = listener, None
        _log.info("status page at http://%s/", self._address)

    def _run(self) -> None:
        while self._listener is None:
            if self._stop.wait(_RETRY_S):
                self._selector.close()
                return
            self._listen()
        with self._listener, self._selector:
            while not self._stop.is_set():
                ready = {key.fileobj for key, _ in self._selector.select(0.25)}
                if self._listener in ready:
                    ready |= set(self._accept(self._listener))
                for connection, client in list(self._clients.items()):
                    if connection in ready:
                        self._lull.wait()
                        self._serve(connection, client)
                    if connection in self._clients and time.monotonic() - client.since > _TIMEOUT_S:
                        self._drop(connection)
                if ready:
                    time.sleep(_PAUSE_S)
            for connection in list(self._clients):
                self._drop(connection)

    def _accept(self, listener: socket.socket) -> list[socket.socket]:
        self._lull.wait()
        accepted = []
        for _ in range(_ACCEPTS_PER_PASS):
            try:
                connection, _address = listener.accept()
            except OSError:
                break
            if len(self._clients) >= MAX_CLIENTS:
                self._drop(next(iter(self._clients)))  # so that idle clients cannot lock out a health check
            connection.setblocking(False)
            self._clients[connection] = _Client(time.monotonic())
            self._selector.register(connection, selectors.EVENT_READ)
            accepted.append(connection)
        return accepted

    def _serve(self, connection: socket.socket, client: _Client) -> None:
        try:
            if client.reply is None:
                received = connection.recv(MAX_REQUEST_BYTES + 1)
                if not received:
                    return self._drop(connection)
                client.request += received
                if (reply := self._reply(client.request)) is None:
                    return None
                client.reply = memoryview(reply)
                self._selector.modify(connection, selectors.EVENT_WRITE)
            client.reply = client.reply[connection.send(client.reply) :]
        except BlockingIOError:
            return None
        except OSError:
            return self._drop(connection)
        return None if client.reply else self._drop(connection)

    def _reply(self, request: bytes) -> bytes | None:
        """None until the request is whole."""
        if len(request) > MAX_REQUEST_BYTES:
            return _encode(Response.error(HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE))
        if b"\n\r\n" not in request and b"\n\n" not in request:
            return None
        match request.partition(b"\n")[0].decode("latin-1").split():
            case ["GET" | "HEAD" as method, target, _]:
                return _encode(self._answered(target.partition("?")[0]), with_body=method == "GET")
            case [_, _, _]:
                return _encode(Response.error(HTTPStatus.METHOD_NOT_ALLOWED))
            case _:
                return _encode(Response.error(HTTPStatus.BAD_REQUEST))

    def _answered(self, path: str) -> Response:
        """A request must not be able to end control, so an error here spoils only its answer."""
        try:
            response = self._answer(path)
        except Exception as error:
            if self.problem is None:
                _log.exception("status: an internal error spoilt an answer. Control goes on")
            self._spoilt, self.problem = path, f"an internal error spoilt an answer: {error!r}"
            return Response.error(HTTPStatus.INTERNAL_SERVER_ERROR)
        if path == self._spoilt:
            self.problem = None
        return response

    def _drop(self, connection: socket.socket) -> None:
        self._selector.unregister(connection)
        del self._clients[connection]
        connection.close()


def _encode(response: Response, with_body: bool = True) -> bytes:
    head = (
        f"HTTP/1.1 {response.status.value} {response.status.phrase}",
        f"Content-Type: {response.content_type}",
        f"Content-Length: {len(response.body)}",
        *_HEADERS,
    )
    return "\r\n".join([*head, "", ""]).encode() + (response.body if with_body else b"")
