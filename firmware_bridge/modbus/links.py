"""The drivers on the monotonic clock. They have no thread: they work while their owner is in `offer` or `wait`."""

import math
import select
import time
from collections.abc import Collection, Sequence
from contextlib import suppress
from operator import attrgetter

from firmware_bridge.modbus.bus import Bus, Buses
from firmware_bridge.modbus.client import Client, Steps
from firmware_bridge.modbus.inverters import Setpoint
from firmware_bridge.modbus.messages import Failure

CLOSE_S = 0.5  # the longest wait for last setpoints to leave
OPENING_S = 0.3  # for which a look-up or a serial port may keep a request waiting, so that its devices go offline
_GRAIN_S = 2.0**-15  # of the time of a reply; finer digits would only swell a recording
_PRECISE_S = 0.005  # epoll counts whole milliseconds, which is too coarse for shorter waits: the pauses of a line
_DUE_AT = attrgetter("due_at")


class Links:
    """`Devices`. No step blocks, so a dead or slow device delays only those that share its connection or line."""

    def __init__(self, buses: Buses) -> None:
        self._buses = buses
        self.status, self.meter_status, self.bits = buses.status, buses.meter_status, buses.bits
        self.hand_back, self.left_raised = buses.hand_back, buses.left_raised
        self._wires = [_Wire(bus) for bus in buses.buses]
        self._epoll = select.epoll()
        self._by_descriptor: dict[int, _Wire] = {}
        self._lost: str | None = None

    def offer(self, setpoints: Sequence[Setpoint | None], now: float) -> None:
        self._buses.offer(setpoints, now)
        for wire in self._wires:
            self._serve(wire)

    def wait(self, until: float, others: Collection[int] = ()) -> None:
        """Serve the devices until that time, or until one of the `others` descriptors is readable."""
        for descriptor in others:
            self._epoll.register(descriptor, select.EPOLLIN)
        try:
            while not self._turn(until):
                pass
        finally:
            for descriptor in others:
                self._epoll.unregister(descriptor)

    def sleep(self, duration_s: float) -> None:
        self.wait(time.monotonic() + duration_s)

    def lost(self) -> str | None:
        """Why a driver has stopped, so that only a restart brings its devices back."""
        return self._lost

    def close(self) -> None:
        deadline = time.monotonic() + CLOSE_S
        for wire in self._wires:
            wire.closing = True
        while (now := time.monotonic()) < deadline and any(wire.has_work(now) for wire in self._wires):
            self._turn(deadline)
        for wire in self._wires:
            self._drop(wire)

    def _turn(self, until: float) -> bool:
        """Sleep once, and serve what is due. Says whether the wait is over."""
        due_at = min(map(_DUE_AT, self._wires), default=math.inf)
        wait_s, over = max(0.0, min(due_at, until) - time.monotonic()), False
        if 0 < wait_s < _PRECISE_S:
            select.select([self._epoll], [], [], wait_s)
            wait_s = 0.0
        for descriptor, _ in self._epoll.poll(wait_s):
            if wire := self._by_descriptor.get(descriptor):
                self._serve(wire, ready=True)
            else:
                over = True
        now = time.monotonic()
        if due_at <= now:
            for wire in self._wires:
                if wire.due_at <= now:
                    self._serve(wire)
        return over or now >= until

    def _serve(self, wire: "_Wire", ready: bool = False) -> None:
        try:
            wire.due_at = wire.steps.send(ready)
        except Exception as error:  # the cycle goes on, to ramp the other inverters out
            self._lost = f"the driver for {wire.bus.endpoint} stopped: {error!r}"
            for unit in wire.bus.units:
                unit.give_up(Failure("broken", self._lost), 0.0, time.monotonic())
            self._drop(wire)
        if wire.client.watch is not wire.watched:
            self._watch(wire)

    def _drop(self, wire: "_Wire") -> None:
        if wire.in_flight:
            wire.client.reset()
        wire.client.close()
        self._watch(wire)
        self._wires = [other for other in self._wires if other is not wire]

    def _watch(self, wire: "_Wire") -> None:
        if wire.watched:
            del self._by_descriptor[wire.watched[0]]
            with suppress(OSError):  # one that is closed has left by itself
                self._epoll.unregister(wire.watched[0])
        wire.watched = wire.client.watch
        if wire.watched:
            self._by_descriptor[wire.watched[0]] = wire
            self._epoll.register(*wire.watched)


class _Wire:
    """Carries one bus's exchanges."""

    def __init__(self, bus: Bus) -> None:
        self.bus, self.client = bus, Client(bus.endpoint, OPENING_S)
        self.watched: tuple[int, int] | None = None
        self.in_flight = self.closing = False
        self.steps = self._work()
        self.due_at = next(self.steps)

    def has_work(self, now: float) -> bool:
        return self.in_flight or self.bus.writes_pending(now)

    def _work(self) -> Steps[None]:
        """It is sent whether its descriptor is ready."""
        bus, client = self.bus, self.client
        yield -math.inf
        while True:
            now = time.monotonic()
            done = self.closing and not bus.writes_pending(now)
            if not done and (exchange := bus.next_exchange(now)):
                self.in_flight = True
                outcome = yield from client.exchange(*exchange)
                self.in_flight = False
                # A reply that is found past its deadline, as after a stall, must not pass for a new one.
                ended_at = max(now, min(time.monotonic(), self.due_at))
                bus.finish(outcome, ended_at - ended_at % _GRAIN_S)
            elif (yield math.inf if done else bus.idle_until):
                client.drain()
