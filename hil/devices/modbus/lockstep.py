"""The controller's Modbus drivers, run against the emulated devices on the simulated clock."""

import errno
import math
import os
from collections.abc import Iterable, Sequence
from functools import partial

from edge.site.file import Site
from firmware_bridge.modbus.bus import Bus, Exchange
from firmware_bridge.modbus.connection import Connection
from firmware_bridge.modbus.endpoint import parse_endpoint
from firmware_bridge.modbus.inverters import Setpoint
from firmware_bridge.modbus.messages import Failure, Outcome, mismatch, refusal, silence
from hil.devices.modbus.device import Answer
from hil.devices.modbus.segment import Segment
from hil.devices.timeline import Timeline


class LockstepInverters:
    """The controller's `Devices`."""

    def __init__(self, site: Site, segments: Iterable[Segment], timeline: Timeline) -> None:
        buses = self._buses = site.buses()
        self.status, self.meter_status, self.bits = buses.status, buses.meter_status, buses.bits
        self.hand_back = buses.hand_back
        served = {parse_endpoint(segment.url): segment for segment in segments}
        self._wires = [_Wire(bus, served.get(bus.endpoint), timeline) for bus in buses.buses]
        self._timeline = timeline
        self.suspend(False)

    def offer(self, setpoints: Sequence[Setpoint | None], now: float) -> None:
        self._buses.offer(setpoints, now)
        self._timeline.schedule(now, self._wake)

    def close(self) -> None:
        for wire in self._wires:
            wire.closing = True

    def suspend(self, suspended: bool) -> None:
        """SIGSTOP stops the drivers too, so they feed no watchdog."""
        for wire in self._wires:
            wire.suspended = suspended
        self._timeline.schedule(self._timeline.now, self._wake)

    def _wake(self, now: float) -> None:
        for wire in self._wires:
            wire.wake(now)


class _Wire:
    """Carries one bus's exchanges. TCP takes no time; a serial line takes that of its bytes."""

    def __init__(self, bus: Bus, segment: Segment | None, timeline: Timeline) -> None:
        self._bus, self._segment, self._timeline = bus, segment, timeline
        self._line, own = segment.line if segment else None, bus.endpoint.line
        self._garbled = bus.endpoint.scheme == "serial" and own and self._line and own.byte_s != self._line.byte_s
        self._exchange: Exchange | None = None
        self._outcome: Outcome | None = None  # what the driver gets when the exchange ends; None is silence
        self._connection: Connection | None = None
        self._connected_at = self._sent_at = self._due_at = self._alarm_at = -math.inf
        self.closing = self.suspended = False

    def wake(self, now: float) -> None:
        """The driver may have something new to send."""
        if self._exchange is None:
            self._due_at = now
        self._work(now)

    def _work(self, now: float) -> None:
        while self._due_at <= now and not self.suspended:
            if self._exchange:
                self._finish(self._exchange, now)
            elif self.closing and not self._bus.writes_pending(now):
                self.suspended = True
            elif exchange := self._bus.next_exchange(now):
                self._send(exchange, now)
            if self._exchange is None:
                self._due_at = self._bus.wake_at(now)
        self._set_alarm(now)

    def _set_alarm(self, now: float) -> None:
        """One that is too early stays, since it does no harm."""
        if self._due_at < math.inf and not (self.suspended or now < self._alarm_at <= self._due_at):
            self._alarm_at = self._due_at
            self._timeline.schedule(self._due_at, self._work)

    def _send(self, exchange: Exchange, now: float) -> None:
        self._exchange, self._outcome, self._sent_at, self._due_at = exchange, None, now, now + exchange.timeout_s
        if self._connection is None:
            self._connection, self._connected_at = Connection(), now
        if self._segment is None:
            refused = f"cannot connect to {self._bus.endpoint}: {os.strerror(errno.ECONNREFUSED)}"
            self._outcome, self._due_at = Failure("broken", refused), now
        elif not (self._line or self._segment.quirks):  # then nothing can hold a request up
            self._answered(exchange, self._segment.answer(exchange.unit, exchange.request, now))
        elif not self._garbled:
            arrives_at = now + self._line.request_s(exchange.request) if self._line else now
            sent = exchange.unit, exchange.request, arrives_at - self._connected_at, partial(self._answered, exchange)
            if self._line:
                self._timeline.schedule(arrives_at, self._segment.submit, *sent)
            else:
                self._segment.submit(now, *sent)

    def _answered(self, exchange: Exchange, answer: Answer) -> None:
        if exchange is not self._exchange:  # the driver has given up on it
            return
        (reply, late_s, kind, _), request, now = answer, exchange.request, self._timeline.now
        takes_s = late_s + (self._line.exchange_s(request) if self._line else now - self._sent_at)
        if kind == "reset":
            self._outcome = Failure("broken", f"the connection broke: {os.strerror(errno.ECONNRESET)}")
            self._due_at = now
        elif kind != "silence" and takes_s <= exchange.timeout_s:
            good = refusal(request, reply) if isinstance(reply, int) else reply
            self._outcome, self._due_at = mismatch(request) if kind == "wrong-echo" else good, self._sent_at + takes_s
        if now > self._sent_at:  # otherwise `_work` is still running
            self._set_alarm(now)

    def _finish(self, exchange: Exchange, now: float) -> None:
        outcome = silence(exchange.timeout_s) if self._outcome is None else self._outcome
        if self._connection and self._connection.ends_with(exchange.request, outcome, now):
            self._connection = None
        self._exchange = None
        self._bus.finish(outcome, now)
