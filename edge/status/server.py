"""The read-only HTTP server. An answer is reused for a while, so more viewers do not mean more work."""

import logging
import math
import socket
import time
from http import HTTPStatus
from pathlib import Path
from typing import NamedTuple

from edge.status.bounded import Client, Server, Steps, tcp_listener
from edge.status.metrics import CONTENT_TYPE, metrics
from edge.status.summary import Status, to_json

_log = logging.getLogger("akooc")

MAX_REQUEST_BYTES = 16_384
_REUSE_S = 0.25
_FILES = {"/": ("page.html", "html"), "/page.css": ("page.css", "css"), "/page.js": ("page.js", "javascript")}
_HEAD = (
    "HTTP/1.1 {status.value} {status.phrase}\r\n"
    "Content-Type: {content_type}\r\n"
    "Content-Length: {length}\r\n"
    "Allow: GET, HEAD\r\n"
    "Cache-Control: no-store\r\n"
    "Connection: close\r\n"
    "X-Content-Type-Options: nosniff\r\n"
    "Content-Security-Policy: default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "img-src data:\r\n\r\n"
)


class _Response(NamedTuple):
    head: bytes
    body: bytes


def _response(
    text: str = "", content_type: str = "text/plain; charset=utf-8", status: HTTPStatus = HTTPStatus.OK
) -> _Response:
    body = (text or f"{status.phrase}\n").encode()
    return _Response(_HEAD.format(status=status, content_type=content_type, length=len(body)).encode(), body)


class StatusServer(Server):
    def __init__(self, address: str, status: Status) -> None:
        super().__init__()
        self._address, self._status = address, status
        self._spoilt: str | None = None  # the last path whose answer failed
        self._answers = {  # each with the time until which it is reused
            path: (
                math.inf,
                _response(Path(__file__).with_name(name).read_text("utf-8"), f"text/{kind}; charset=utf-8"),
            )
            for path, (name, kind) in _FILES.items()
        }

    def open(self) -> socket.socket:
        listener = tcp_listener(self._address)
        _log.info("status page at http://%s/", self._address)
        return listener

    def converse(self, client: Client) -> Steps:
        yield from client.receive(MAX_REQUEST_BYTES + 1, b"\n\r\n", b"\n\n")
        match words := client.received.partition(b"\n")[0].decode("latin-1").split():
            case _ if len(client.received) > MAX_REQUEST_BYTES:
                response = _response(status=HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE)
            case ["GET" | "HEAD", target, _]:
                response = self._answer(target.partition("?")[0], time.monotonic())
            case _:
                response = _response(
                    status=HTTPStatus.METHOD_NOT_ALLOWED if len(words) == 3 else HTTPStatus.BAD_REQUEST
                )
        yield from client.send(response.head if words[:1] == ["HEAD"] else response.head + response.body)

    def _answer(self, path: str, now: float) -> _Response:
        if path in self._answers and now < self._answers[path][0]:
            return self._answers[path][1]
        try:
            response = self._render(path, now)
        except Exception as error:  # a request must not be able to end control
            if self.problem is None:
                _log.exception("status: an internal error spoilt an answer. Control goes on")
            self._spoilt, self.problem = path, f"an internal error spoilt an answer: {error!r}"
            return _response(status=HTTPStatus.INTERNAL_SERVER_ERROR)
        if response is None:
            return _response(status=HTTPStatus.NOT_FOUND)
        if path == self._spoilt:
            self.problem = None
        self._answers[path] = now + _REUSE_S, response
        return response

    def _render(self, path: str, now: float) -> _Response | None:
        match path:
            case "/status.json":
                return _response(to_json(self._status.summary(now)), "application/json")
            case "/page.json":
                return _response(self._status.for_the_page(now), "application/json")
            case "/metrics":
                return _response(metrics(self._status.summary(now), self._status.history), CONTENT_TYPE)
            case "/health":
                health = self._status.health(now)
                word = "stale" if health["stale"] else health["mode"]
                return _response(f"{word}\n", status=HTTPStatus(200 if health["healthy"] else 503))
        return None
