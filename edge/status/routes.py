"""What each path answers. An answer is reused for a while, so more viewers do not mean more work."""

import json
import time
from collections.abc import Callable
from http import HTTPStatus
from importlib.resources import files

from edge.cycle.lull import Lull
from edge.site.service_tables import StatusSettings
from edge.status.metrics import CONTENT_TYPE, Metrics
from edge.status.server import Response, Server
from edge.status.summary import Summariser
from edge.status.tally import Tally

_REUSE_S = 0.25
_FILES = {
    "/": ("page.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
}


def status_server(settings: StatusSettings, summariser: Summariser, tally: Tally, lull: Lull) -> Server:
    """It is yet to be started."""
    return Server(settings.listen, _Routes(summariser, Metrics(tally, lull.wait)).answer, lull)


class _Routes:
    def __init__(self, summariser: Summariser, metrics: Metrics) -> None:
        self._summariser = summariser
        self._files = {
            path: Response(files(__package__).joinpath(name).read_bytes(), f"{kind}; charset=utf-8")
            for path, (name, kind) in _FILES.items()
        }
        self._renderers: dict[str, Callable[[float], Response]] = {
            "/status.json": lambda now: _json(summariser.summary(now)),
            "/page.json": lambda now: _json(summariser.summary(now) | summariser.charts(now)),
            "/metrics": lambda now: Response(metrics.render(summariser.summary(now)), CONTENT_TYPE),
            "/health": self._health,
        }
        self._rendered: dict[str, tuple[float, Response]] = {}

    def answer(self, path: str) -> Response:
        if path not in self._renderers:
            return self._files.get(path) or Response.error(HTTPStatus.NOT_FOUND)
        now = time.monotonic()
        if path not in self._rendered or now - self._rendered[path][0] >= _REUSE_S:
            self._rendered[path] = now, self._renderers[path](now)
        return self._rendered[path][1]

    def _health(self, now: float) -> Response:
        health = self._summariser.health(now)
        word = "stale" if health["stale"] else health["mode"]
        status = HTTPStatus.OK if health["healthy"] else HTTPStatus.SERVICE_UNAVAILABLE
        return Response(f"{word}\n".encode(), status=status)


def _json(value: object) -> Response:
    return Response(json.dumps(value, separators=(",", ":"), allow_nan=False).encode(), "application/json")
