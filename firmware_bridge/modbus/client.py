"""A Modbus client for one connection or serial line. Only `ask` waits.

pymodbus's own clients retry, wait on the wall clock, hide why a connection failed and accept any write's echo.
"""

import math
import select
import time

from firmware_bridge.modbus.connection import SETTLE_S, Connection
from firmware_bridge.modbus.endpoint import Endpoint
from firmware_bridge.modbus.framing import MAX_BUFFER, RtuFraming, TcpFraming
from firmware_bridge.modbus.messages import Failure, Outcome, Request, silence
from firmware_bridge.network import TcpTransport
from firmware_bridge.serial_port import SerialTransport
from firmware_bridge.transport import is_ready

_LOOK_S = 0.005  # between looks at a look-up or at a port that is being opened


class Client:
    """After `start`, call `advance` whenever `watch` is ready or `due_at` has come, until there is an outcome."""

    def __init__(self, endpoint: Endpoint, opening_s: float = 30.0) -> None:
        """`opening_s` is the longest that a request waits for a name's look-up, or for a serial port to open."""
        self._endpoint, self._opening_s = endpoint, opening_s
        self._link: SerialTransport | TcpTransport
        if endpoint.scheme == "serial" and (line := endpoint.line):
            self._link = SerialTransport(endpoint.host, line.baud, line.parity, line.stop_bits)
            self._pause_s = line.pause_s
        else:
            self._link, self._pause_s = TcpTransport(endpoint.host, endpoint.port, MAX_BUFFER), 0.0
        self._rtu = endpoint.rtu
        self._framing = RtuFraming() if self._rtu else TcpFraming()
        self._connection: Connection | None = None
        self._asked = 0, Request(0, 0, 0), 0.0, 0.0
        self._sent = False
        self._tries = 0  # of the host's addresses, for this request
        self._started_at = self._connect_by = self._idle_at = 0.0
        self._resolve_at = math.inf  # once nothing has answered until then, so a slow name server holds nothing up
        self.watch: tuple[int, int] | None = None  # a descriptor and its event; a new object whenever either is new
        self.due_at = math.inf

    def ask(self, unit: int, request: Request, timeout_s: float, expires_at: float = math.inf) -> Outcome:
        outcome = self.start(unit, request, timeout_s, expires_at)
        while outcome is None:
            if self.watch:
                is_ready(*self.watch, self.due_at - time.monotonic())
            else:
                time.sleep(_LOOK_S)
            outcome = self.advance()
        return outcome

    def start(self, unit: int, request: Request, timeout_s: float, expires_at: float) -> Outcome | None:
        """The request is sent once, unless `expires_at` on the monotonic clock has passed by then."""
        self._asked, self._sent = (unit, request, timeout_s, expires_at), False
        if self._connection is None:
            self._started_at, self._tries = time.monotonic(), 0
            self._connect_by = self._started_at + timeout_s
        return self.advance()

    def advance(self) -> Outcome | None:
        now = time.monotonic()
        try:
            outcome = self._receive(now) if self._sent else self._send(now) if self._connection else self._connect(now)
        except OSError as error:
            outcome = Failure("broken", f"the connection broke: {error.strerror or error}")
        if isinstance(outcome, Failure):
            self._failed(outcome, now)
        elif outcome is not None and self._connection:
            self._resolve_at = math.inf
            self._connection.ends_with(self._asked[1], outcome, now)
        return outcome

    def drain(self) -> None:
        """Between requests, take what has come unasked: a late reply, or the end of the connection."""
        try:
            for data in self._link.read(0.0):
                self._framing.reply(data)
        except OSError:
            self.reset()

    def reset(self) -> None:
        """End the connection, so that nothing that is unsent can act later."""
        self._link.reset()
        self._connection = self.watch = None

    def close(self) -> None:
        self._link.close()
        self._connection = self.watch = None

    def _connect(self, now: float) -> Outcome | None:
        link, timeout_s = self._link, self._asked[2]
        try:
            is_up, descriptor = link.open(), link.fileno()
            if descriptor is None and now < self._started_at + self._opening_s:
                self.due_at, self._connect_by = now + _LOOK_S, now + _LOOK_S + timeout_s
                return None
            if descriptor is None or (now >= self._connect_by and not is_up):
                raise TimeoutError("timed out")
        except OSError as error:
            return self._not_connected(error, now)
        if not is_up:
            self.watch, self.due_at = (descriptor, select.POLLOUT), self._connect_by
            return None
        self.watch, self._connection = (descriptor, select.POLLIN), Connection()
        if not self._rtu:
            self._framing = TcpFraming()
        return self._send(now)

    def _not_connected(self, error: OSError, now: float) -> Outcome | None:
        if isinstance(self._link, SerialTransport):
            return Failure("broken", f"cannot open {self._endpoint}: {error.strerror or error}")
        self._link.resolver.turn += 1
        self._tries += 1
        if self._tries >= len(self._link.resolver.addresses):
            return Failure("broken", f"cannot connect to {self._endpoint}: {error.strerror or error}")
        self.reset()
        self._connect_by = now + self._asked[2]
        return self._connect(now)

    def _send(self, now: float) -> Outcome | None:
        unit, request, timeout_s, expires_at = self._asked
        if self._rtu:  # drop any late reply, and keep the pause between frames
            for _ in range(16):
                if not self._link.read(now):
                    break
            if now < self._idle_at:
                self.due_at = self._idle_at
                return None
        if now > expires_at:
            return Failure("expired", "it waited too long")
        self._link.write(self._framing.frame(unit, request))
        self._sent, self.due_at = True, time.monotonic() + timeout_s
        return None

    def _receive(self, now: float) -> Outcome | None:
        """A reply that is there counts, even if the caller comes late for it."""
        for data in self._link.read(now):
            self._idle_at = now + self._pause_s
            if (outcome := self._framing.reply(data)) is not None:
                return outcome
        if now < self.due_at:
            return None
        if self._framing.garbled:
            return Failure("silent", "what came back is not a reply; check the framing and line settings")
        return silence(self._asked[2])

    def _failed(self, failure: Failure, now: float) -> None:
        if failure.kind == "expired":
            return
        if self._connection and isinstance(self._link, TcpTransport):
            ends = self._connection.ends_with(self._asked[1], failure, now)
        else:
            ends = failure.kind == "broken"
        self._resolve_at = min(self._resolve_at, now + SETTLE_S)
        if ends:
            self.reset()
        if ends and now >= self._resolve_at:
            self.close()  # after which its name is looked up again
            self._resolve_at = math.inf
