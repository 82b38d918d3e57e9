"""A Modbus client for one connection or serial line. Only `ask` waits.

pymodbus's own clients retry, wait on the wall clock, hide why a connection failed and accept any write's echo.
"""

import math
import select
import time
from collections.abc import Generator

from firmware_bridge.modbus.connection import SETTLE_S, Connection
from firmware_bridge.modbus.endpoint import Endpoint
from firmware_bridge.modbus.framing import MAX_BUFFER, RtuFraming, TcpFraming
from firmware_bridge.modbus.messages import Failure, Outcome, Request, T, silence
from firmware_bridge.network import TcpTransport
from firmware_bridge.serial_port import SerialTransport
from firmware_bridge.transport import is_ready

_LOOK_S = 0.005  # between looks at a look-up or at a port that is being opened

# In place of waiting, it yields the time by which to resume it. Resume it sooner if the client's `watch` is ready.
Steps = Generator[float, object, T]


class Client:
    def __init__(self, endpoint: Endpoint, opening_s: float = 30.0) -> None:
        """`opening_s` is the longest that a request waits for a name's look-up, or for a serial port to open."""
        self._endpoint, self._opening_s, self._rtu = endpoint, opening_s, endpoint.rtu
        self._link: SerialTransport | TcpTransport
        if endpoint.scheme == "serial" and (line := endpoint.line):
            self._link = SerialTransport(endpoint.host, line.baud, line.parity, line.stop_bits)
            self._pause_s = line.pause_s
        else:
            self._link, self._pause_s = TcpTransport(endpoint.host, endpoint.port, MAX_BUFFER), 0.0
        self._framing = RtuFraming() if self._rtu else TcpFraming()
        self._connection: Connection | None = None
        self._heard_at = 0.0
        self._resolve_at = math.inf  # once nothing has answered until then, so a slow name server holds nothing up
        self.watch: tuple[int, int] | None = None  # a descriptor and its event; a new object whenever either is new

    def ask(self, unit: int, request: Request, timeout_s: float, expires_at: float = math.inf) -> Outcome:
        steps = self.exchange(unit, request, timeout_s, expires_at)
        try:
            while True:
                wait_s = max(0.0, next(steps) - time.monotonic())
                if self.watch:
                    is_ready(*self.watch, wait_s)
                else:
                    time.sleep(wait_s)
        except StopIteration as end:
            return end.value

    def exchange(self, unit: int, request: Request, timeout_s: float, expires_at: float) -> Steps[Outcome]:
        """Send a request once, unless `expires_at` on the monotonic clock has passed by then, and take its reply."""
        outcome: Outcome | None = None
        try:
            if self._connection is None:
                yield from self._connect(timeout_s)
            if self._rtu:
                yield from self._clear_line()
            if time.monotonic() > expires_at:
                return Failure("expired", "it waited too long")
            self._link.write(self._framing.frame(unit, request))
            deadline = time.monotonic() + timeout_s
            while outcome is None:
                yield deadline
                outcome = self._receive(deadline, timeout_s)
        except Failure as failure:
            outcome = failure
        except OSError as error:
            outcome = Failure("broken", f"the connection broke: {error.strerror or error}")
        self._conclude(request, outcome, time.monotonic())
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

    def _connect(self, timeout_s: float) -> Steps[None]:
        """Try each of the host's addresses."""
        link, tries = self._link, 0
        while self._connection is None:
            try:
                yield from self._open(timeout_s)
            except OSError as error:
                if isinstance(link, SerialTransport):
                    raise Failure("broken", f"cannot open {self._endpoint}: {error.strerror or error}") from None
                self.reset()
                link.resolver.turn += 1
                tries += 1
                if tries >= len(link.resolver.addresses):
                    raise Failure("broken", f"cannot connect to {self._endpoint}: {error.strerror or error}") from None

    def _open(self, timeout_s: float) -> Steps[None]:
        link, deadline = self._link, time.monotonic() + self._opening_s
        while not link.open():
            now = time.monotonic()
            if self.watch is None and link.fileno() is not None:  # the connect has begun
                self._watch(select.POLLOUT)
                deadline = now + timeout_s
            if now >= deadline:
                raise TimeoutError("timed out")
            yield deadline if self.watch else now + _LOOK_S
        self._watch(select.POLLIN)
        self._connection, self._framing = Connection(), self._framing if self._rtu else TcpFraming()

    def _watch(self, event: int) -> None:
        descriptor = self._link.fileno()
        assert descriptor is not None
        self.watch = descriptor, event

    def _clear_line(self) -> Steps[None]:
        """Keep the pause between frames, and drop any late reply: RTU has nothing to tell it from the next one."""
        while True:
            for _ in range(16):
                if not self._link.read(0.0):
                    break
            if time.monotonic() >= self._heard_at + self._pause_s:
                return
            yield self._heard_at + self._pause_s

    def _receive(self, deadline: float, timeout_s: float) -> Outcome | None:
        """A reply that is there counts, even if the caller has come late for it."""
        now = time.monotonic()
        for data in self._link.read(now):
            self._heard_at = now
            if (outcome := self._framing.reply(data)) is not None:
                return outcome
        if now < deadline:
            return None
        if self._framing.garbled:
            return Failure("silent", "what came back is not a reply; check the framing and line settings")
        return silence(timeout_s)

    def _conclude(self, request: Request, outcome: Outcome, now: float) -> None:
        failed = isinstance(outcome, Failure)
        self._resolve_at = min(self._resolve_at, now + SETTLE_S) if failed else math.inf
        if self._connection and isinstance(self._link, TcpTransport):
            ends = self._connection.ends_with(request, outcome, now)
        else:
            ends = isinstance(outcome, Failure) and outcome.kind == "broken"
        if ends:
            self.reset()
            if now >= self._resolve_at:
                self.close()  # after which its name is looked up again
                self._resolve_at = math.inf
