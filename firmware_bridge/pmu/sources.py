"""A live stream of frames: a session on a transport, made anew whenever the link breaks or falls silent."""

import contextlib
import math
from collections.abc import Callable

from firmware_bridge.c37118.frames import Configuration, DataFrame
from firmware_bridge.c37118.session import Session
from firmware_bridge.network import TcpTransport
from firmware_bridge.pmu.address import SerialAddress, parse_url
from firmware_bridge.pmu.source import PmuSettings
from firmware_bridge.pmu.udp import UdpTransport
from firmware_bridge.serial_port import SerialTransport
from firmware_bridge.transport import Transport

_FIRST_PAUSE_S = 0.05
_LONGEST_PAUSE_S = 0.5
_CONNECT_S = 2.0
_EXCHANGES_PER_POLL = 3
_READ_BYTES = 120_000  # a larger buffer would be mapped and unmapped for each read


class StreamSource:
    """A `PmuSource`. Its `problem` starts with the URL."""

    def __init__(self, settings: PmuSettings, transport: Transport, *, ask_header: bool = False) -> None:
        self.settings = settings
        self.tap: Callable[[bytes], object] | None = None  # sees all bytes as they arrive
        self._transport, self._ask_header = transport, ask_header
        self._session: Session | None = None
        self._failure: str | None = None  # why the last connection ended, until another delivers
        self._now = 0.0
        self._connecting_since: float | None = None
        self._retry_at = -math.inf
        self._pause_s = _FIRST_PAUSE_S

    @property
    def configuration(self) -> Configuration | None:
        return self._session.configuration if self._session else None

    @property
    def header(self) -> str | None:
        return self._session.header if self._session else None

    @property
    def skipped_bytes(self) -> int:
        """How many bytes of this connection belonged to no good frame."""
        return self._session.splitter.skipped if self._session else 0

    @property
    def awaits_announcement(self) -> bool:
        """Whether spontaneous data is coming that cannot be read until the sender repeats its configuration."""
        return bool(self.settings.senders and self._session and self._session.unread)

    @property
    def problem(self) -> str | None:
        cause = self._session.problem(self._now) if self._session else self._failure or "connecting"
        if cause is None:
            return None
        if self._failure and self._session and not self._session.heard:
            cause = self._failure  # a new connection that has said nothing yet explains less than the last
        if isinstance(self._transport, UdpTransport) and self._transport.stranger and not self.configuration:
            cause += f" (datagrams from {self._transport.stranger} are ignored, as it is not a configured sender)"
        return f"{self.settings.url}: {cause}"

    def poll(self, now: float) -> list[DataFrame]:
        self._now = now
        frames: list[DataFrame] = []
        try:
            session = self._session or self._connect(now)
            if session is None:
                return frames
            for _ in range(_EXCHANGES_PER_POLL):
                for data in self._transport.read(now):
                    if self.tap:
                        self.tap(data)
                    frames += session.receive(data, now)
                if (command := session.command(now)) is None:
                    break
                self._transport.write(command)
            if frames:
                self._failure, self._pause_s = None, _FIRST_PAUSE_S
            elif session.stalled(now) and not self.settings.senders:
                self._drop(session.problem(now), now)
        except OSError as error:
            cause = error.strerror or str(error)
            self._drop(cause[:1].lower() + cause[1:], now)
        return frames

    def fileno(self) -> int | None:
        return self._transport.fileno()

    def close(self) -> None:
        self._hang_up()
        self._failure, self._retry_at = "closed", math.inf

    def _connect(self, now: float) -> Session | None:
        if now < self._retry_at:
            return None
        if self._connecting_since is None:
            self._connecting_since = now
        if not self._transport.open():
            if now - self._connecting_since > _CONNECT_S:
                raise TimeoutError(f"no connection within {_CONNECT_S:g} s")
            return None
        settings = self.settings
        self._session = Session(
            settings.stream_id if "stream_id" in settings.model_fields_set else None,
            now,
            commanded=not settings.senders,
            datagrams=self._transport.datagrams,
            cfg3=settings.config_frame == 3,
            ask_header=self._ask_header,
        )
        return self._session

    def _drop(self, cause: str | None, now: float) -> None:
        self._hang_up()
        self._failure, self._retry_at = cause, now + self._pause_s
        self._pause_s = min(2 * self._pause_s, _LONGEST_PAUSE_S)

    def _hang_up(self) -> None:
        if self._session and (farewell := self._session.farewell()):
            with contextlib.suppress(OSError):
                self._transport.write(farewell)
        self._transport.close()
        self._session = self._connecting_since = None


def open_source(settings: PmuSettings, *, ask_header: bool = False) -> StreamSource:
    """The first `poll` starts to connect. Poll at least every 0.1 s, also while `fileno` is None or silent."""
    address = parse_url(settings.url)
    transport: Transport
    if isinstance(address, SerialAddress):
        transport = SerialTransport(address.device, address.baud, address.parity, address.stop_bits)
    elif address.scheme == "udp":
        transport = UdpTransport(address, settings.senders)
    else:
        transport = TcpTransport(address.host, address.port, _READ_BYTES)
    return StreamSource(settings, transport, ask_header=ask_header)
