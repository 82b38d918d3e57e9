"""The controller's Modbus drivers, run against the emulated inverters on the simulated clock."""

import errno
import math
import os
from collections.abc import Callable, Sequence

from edge.site.file import Site
from firmware_bridge.modbus.bus import Bus, Buses, Exchange
from firmware_bridge.modbus.endpoint import parse_endpoint
from firmware_bridge.modbus.inverters import InverterStatus, Setpoint
from firmware_bridge.modbus.messages import Failure, Outcome, mismatch, refusal, silence
from hil.devices.inverters.segment import Segment


class LockstepInverters:
    def __init__(self, site: Site, segments: Sequence[Segment], now: float, changed: Callable[[], None]) -> None:
        self._buses = Buses(site.inverters(), site.register_bits, site.control.period_s)
        served = {parse_endpoint(segment.url): segment for segment in segments}
        self._wires = [_Wire(bus, served.get(bus.endpoint), now) for bus in self._buses.buses]
        self._changed = changed
        self.next_at = now

    def offer(self, setpoints: Sequence[Setpoint | None], now: float) -> None:
        self._buses.offer(setpoints, now)
        for wire in self._wires:
            wire.look(now)
        self._note_next()
        self._changed()

    def status(self, now: float) -> tuple[InverterStatus, ...]:
        return self._buses.status(now)

    def bits(self, now: float) -> tuple[bool | None, ...]:
        return self._buses.bits(now)

    def close(self) -> None:
        for wire in self._wires:
            wire.closing = True

    def advance(self, now: float) -> None:
        for wire in self._wires:
            while wire.next_at <= now:
                wire.step(now)
        self._note_next()

    def _note_next(self) -> None:
        self.next_at = min([wire.next_at for wire in self._wires])


class _Wire:
    """Carries one bus's exchanges. TCP takes no time; a serial line takes that of its bytes."""

    def __init__(self, bus: Bus, segment: Segment | None, now: float) -> None:
        self._bus, self._segment, self._line = bus, segment, segment.line if segment else None
        self._outbound: Exchange | None = None
        self._inbound: Outcome | None = None
        self._sent_at = self.next_at = now
        self.closing = False

    def look(self, now: float) -> None:
        if self._outbound is None and self._inbound is None:
            self.next_at = max(now, self._bus.wake_at(now))

    def step(self, now: float) -> None:
        if self._inbound is not None:
            self._bus.finish(self._inbound, now)
            self._inbound = None
            self.look(now)
        elif self._outbound:
            self._inbound, reply_at = self._deliver(self._outbound, now)
            self._outbound, self.next_at = None, max(now, reply_at)
        elif self.closing and not self._bus.writes_pending(now):
            self.next_at = math.inf
        elif exchange := self._bus.next_exchange(now):
            self._outbound, self._sent_at = exchange, now
            self.next_at = now + self._line.request_s(exchange.request) if self._line else now
        else:
            self.look(now)

    def _deliver(self, exchange: Exchange, now: float) -> tuple[Outcome, float]:
        unit, request, timeout_s, _ = exchange
        endpoint, line = self._bus.endpoint, self._line
        if self._segment is None:
            return Failure("broken", f"cannot connect to {endpoint}: {os.strerror(errno.ECONNREFUSED)}"), now
        if line and endpoint.scheme == "serial" and endpoint.line and endpoint.line.byte_s != line.byte_s:
            return silence(timeout_s), self._sent_at + timeout_s
        kind, reply, late_s = self._segment.answer(unit, request, now)
        if kind == "reset":
            return Failure("broken", f"the connection broke: {os.strerror(errno.ECONNRESET)}"), now
        takes_s = late_s + (line.exchange_s(request) if line else 0.0)
        if kind == "silence" or takes_s > timeout_s:
            return silence(timeout_s), self._sent_at + timeout_s
        outcome = (
            mismatch(request) if kind == "wrong-echo" else refusal(request, reply) if isinstance(reply, int) else reply
        )
        return outcome, self._sent_at + takes_s
