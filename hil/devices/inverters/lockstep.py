"""The controller's Modbus drivers, run against the emulated inverters on the simulated clock."""

import errno
import math
import os
from collections.abc import Callable, Sequence
from functools import partial
from operator import attrgetter

from edge.site.file import Site
from firmware_bridge.modbus.bus import Bus, Exchange
from firmware_bridge.modbus.connection import Connection
from firmware_bridge.modbus.endpoint import parse_endpoint
from firmware_bridge.modbus.inverters import InverterStatus, Setpoint
from firmware_bridge.modbus.messages import Failure, Outcome, mismatch, refusal, silence
from firmware_bridge.modbus.meters import MeterStatus
from hil.devices.inverters.emulator import Answer
from hil.devices.inverters.segment import Segment

_NEXT_AT = attrgetter("next_at")


class LockstepInverters:
    def __init__(self, site: Site, segments: Sequence[Segment], now: float, changed: Callable[[], None]) -> None:
        self._buses = site.buses()
        served = {parse_endpoint(segment.url): segment for segment in segments}
        self._wires = [_Wire(bus, served.get(bus.endpoint), now) for bus in self._buses.buses]
        self._changed = changed
        self._suspended = False
        self.next_at = now

    def offer(self, setpoints: Sequence[Setpoint | None], now: float) -> None:
        self._buses.offer(setpoints, now)
        for wire in self._wires:
            wire.look(now)
        self._note_next()
        self._changed()

    def status(self, now: float) -> tuple[InverterStatus, ...]:
        return self._buses.status(now)

    def meter_status(self, now: float) -> tuple[MeterStatus, ...]:
        return self._buses.meter_status(now)

    def bits(self, now: float) -> tuple[bool | None, ...]:
        return self._buses.bits(now)

    def close(self) -> None:
        for wire in self._wires:
            wire.closing = True

    def suspend(self, suspended: bool) -> None:
        """SIGSTOP stops the drivers' threads too, so they feed no watchdog."""
        self._suspended = suspended
        self._note_next()
        self._changed()

    def advance(self, now: float) -> None:
        for wire in self._wires:
            if wire.next_at <= now:
                wire.advance(now)
        self._note_next()

    def _note_next(self) -> None:
        self.next_at = math.inf if self._suspended else min(map(_NEXT_AT, self._wires))


class _Wire:
    """Carries one bus's exchanges. TCP takes no time; a serial line takes that of its bytes."""

    def __init__(self, bus: Bus, segment: Segment | None, now: float) -> None:
        self._bus, self._segment, self._line = bus, segment, segment.line if segment else None
        self._exchange: Exchange | None = None
        self._delivered = False
        self._inbound: Outcome | None = None  # what the driver will get, unless its wait runs out
        self._connection: Connection | None = None
        self._now = self._connected_at = self._sent_at = self._step_at = self.next_at = now
        self.closing = False

    def look(self, now: float) -> None:
        if self._exchange is None:
            wake_at = self._bus.wake_at(now)
            self._step_at = wake_at if wake_at > now else now
        served_at = self._segment.next_at if self._segment else math.inf
        self.next_at = served_at if served_at < self._step_at else self._step_at

    def advance(self, now: float) -> None:
        self._now, segment = now, self._segment
        while self.next_at <= now:
            if segment and segment.next_at <= now:
                segment.serve(now)
            elif self._exchange:
                (self._finish if self._delivered else self._deliver)(self._exchange, now)
            elif self.closing and not self._bus.writes_pending(now):
                self.next_at = math.inf
                return
            elif exchange := self._bus.next_exchange(now):
                self._exchange, self._sent_at = exchange, now
                self._step_at = now + self._line.request_s(exchange.request) if self._line else now
                if self._connection is None:
                    self._connection, self._connected_at = Connection(), now
            if self._exchange is None or self._step_at > now:
                self.look(now)

    def _finish(self, exchange: Exchange, now: float) -> None:
        outcome = silence(exchange.timeout_s) if self._inbound is None else self._inbound
        if self._connection and self._connection.ends_with(exchange.request, outcome, now):
            self._connection = None
        self._exchange, self._inbound, self._delivered = None, None, False
        self._bus.finish(outcome, now)

    def _deliver(self, exchange: Exchange, now: float) -> None:
        endpoint, line, self._delivered = self._bus.endpoint, self._line, True
        if self._segment is None:
            self._inbound = Failure("broken", f"cannot connect to {endpoint}: {os.strerror(errno.ECONNREFUSED)}")
            return
        self._step_at = max(now, self._sent_at + exchange.timeout_s)
        if not (line and endpoint.scheme == "serial" and endpoint.line and endpoint.line.byte_s != line.byte_s):
            reply = partial(self._answered, exchange)
            self._segment.submit(exchange.unit, exchange.request, now, now - self._connected_at, reply)

    def _answered(self, exchange: Exchange, answer: Answer) -> None:
        if exchange is not self._exchange:  # the driver has given up on it
            return
        (kind, reply, late_s, _), request, now, line = answer, exchange.request, self._now, self._line
        takes_s = late_s + (line.exchange_s(request) if line else now - self._sent_at)
        if kind == "reset":
            self._inbound = Failure("broken", f"the connection broke: {os.strerror(errno.ECONNRESET)}")
            self._step_at = now
        elif kind != "silence" and takes_s <= exchange.timeout_s:
            self._inbound = refusal(request, reply) if isinstance(reply, int) else reply
            self._inbound = mismatch(request) if kind == "wrong-echo" else self._inbound
            self._step_at = max(now, self._sent_at + takes_s)
