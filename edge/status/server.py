"""A read-only HTTP server."""

import logging
import socket
from collections.abc import Callable
from dataclasses import dataclass
from http import HTTPStatus
from typing import Self

from edge.cycle.lull import Lull
from edge.status.bounded import BoundedServer, Client, tcp_listener

_log = logging.getLogger("akooc")

MAX_REQUEST_BYTES = 16_384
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


class Server(BoundedServer):
    def __init__(self, listen: str, answer: Callable[[str], Response], lull: Lull) -> None:
        super().__init__("status", lull)
        self._address = listen
        self._answer = answer
        self._spoilt: str | None = None  # the last path whose answer failed

    def _open(self) -> socket.socket:
        listener = tcp_listener(self._address)
        _log.info("status page at http://%s/", self._address)
        return listener

    def _reply(self, client: Client) -> bytes | None:
        request = client.request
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


def _encode(response: Response, with_body: bool = True) -> bytes:
    head = (
        f"HTTP/1.1 {response.status.value} {response.status.phrase}",
        f"Content-Type: {response.content_type}",
        f"Content-Length: {len(response.body)}",
        *_HEADERS,
    )
    return "\r\n".join([*head, "", ""]).encode() + (response.body if with_body else b"")
