"""The drivers on the monotonic clock, with one thread for each connection or serial line."""

import math
import os
import select
import threading
import time
from collections.abc import Sequence
from dataclasses import replace

from firmware_bridge.modbus.bus import Bus, Buses
from firmware_bridge.modbus.client import Client
from firmware_bridge.modbus.inverters import Inverter, InverterStatus, RegisterBit, Setpoint
from firmware_bridge.modbus.messages import Outcome

CLOSE_S = 0.5  # the longest wait for last setpoints to leave
STUCK_S = 0.3  # for which a thread must be seen to be overdue; after a stall of the whole process it soon catches up
LOST_S = 60.0  # a thread that is stuck for this long is not waiting for a name server
_GRAIN_S = 2.0**-15  # of the time of a reply; finer digits would only swell a recording


def open_inverters(inverters: Sequence[Inverter], bits: Sequence[RegisterBit], period_s: float) -> "Links":
    """Start polling. Times given to the result are `time.monotonic()`. Raises InputError before it opens anything."""
    return Links(Buses(inverters, bits, period_s))


class Links:
    """`Inverters`. Those of a thread that has died or is stuck are offline."""

    def __init__(self, buses: Buses) -> None:
        self._buses = buses
        self._lock = threading.Lock()  # never held during I/O
        self._workers = [_Worker(bus, self._lock) for bus in buses.buses]
        for worker in self._workers:
            worker.start()

    def offer(self, setpoints: Sequence[Setpoint | None], now: float) -> None:
        with self._lock:
            self._buses.offer(setpoints, now)
            for worker in self._workers:
                worker.offered(time.monotonic())

    def status(self, now: float) -> tuple[InverterStatus, ...]:
        with self._lock:
            statuses = self._buses.status(now)
            failed = {unit: why for worker in self._workers if (why := worker.check(now)) for unit in worker.bus.units}
        if not failed:
            return statuses
        return tuple(
            replace(status, online=False, problem=failed[unit]) if unit in failed else status
            for unit, status in zip(self._buses.inverters, statuses, strict=True)
        )

    def lost(self) -> str | None:
        """Why a thread will not return, so that only a restart brings its devices back."""
        return next((worker.lost for worker in self._workers if worker.lost), None)

    def bits(self, now: float) -> tuple[bool | None, ...]:
        with self._lock:
            return self._buses.bits(now)

    def close(self) -> None:
        with self._lock:
            for worker in self._workers:
                worker.closing = True
                worker.ring()
        deadline = time.monotonic() + CLOSE_S
        for worker in self._workers:
            worker.join(max(0.0, deadline - time.monotonic()))


class _Worker(threading.Thread):
    """Waking a thread costs more than a request does. So while this one is parked on an open TCP connection, the
    cycle itself sends the setpoint, which cannot block, and it is the reply that wakes the thread.
    """

    def __init__(self, bus: Bus, lock: threading.Lock) -> None:
        super().__init__(name=f"modbus {bus.endpoint}", daemon=True)
        self.bus = bus
        self.closing = False
        self.lost: str | None = None
        self._back_by = self._overdue_since = math.inf
        self._reply_s = max(unit.timeout_s for unit in bus.units)
        self._lock, self._client = lock, Client(bus.endpoint)
        self._bell, self._bell_push = os.pipe()
        self._parked_until: float | None = None
        self._in_flight = False  # a request that the cycle sent

    def check(self, now: float) -> str | None:
        """Why its devices are not being served. The caller holds the lock."""
        self._overdue_since = min(self._overdue_since, now) if now > self._back_by else math.inf
        if self.lost or now - self._overdue_since < STUCK_S:
            return self.lost
        stuck = f"the driver for {self.bus.endpoint} is stuck"
        self.lost = stuck if now - self._overdue_since > LOST_S else None
        return stuck

    def offered(self, now: float) -> None:
        """The caller holds the lock."""
        if self._parked_until is None:
            return
        if self._in_flight:
            due = self._client.deadline <= now
        else:
            due = self.bus.wake_at(now) < self._parked_until
            if due and self._client.descriptor is not None and (exchange := self.bus.next_exchange(now)):
                self._client.send(*exchange)
                self._in_flight = True
                # Without a reply, the next offer or the next poll's timer ends the wait. That is too late for a
                # unit that holds up others.
                due = len(self.bus.units) > 1
        if due:
            self.ring()

    def ring(self) -> None:
        """The caller holds the lock."""
        if self._parked_until is not None:
            self._parked_until = None
            os.write(self._bell_push, b"\0")

    def run(self) -> None:
        try:
            self._work()
        except Exception as error:  # the cycle must hear of it, or the last status would stand for ever
            self.lost = f"the driver for {self.bus.endpoint} stopped: {error!r}"
        finally:
            with self._lock:
                self._parked_until = None
            self._client.close()
            os.close(self._bell)
            os.close(self._bell_push)

    def _work(self) -> None:
        bus, client = self.bus, self._client
        outcome: Outcome | None = None
        while True:
            with self._lock:
                now = time.monotonic()
                if outcome is not None:
                    bus.finish(outcome, now - now % _GRAIN_S)
                if self.closing and not bus.writes_pending(now):
                    return
                exchange = bus.next_exchange(now)
                wake_at = self._parked_until = None if exchange else bus.wake_at(now)
                # An exchange may take its timeout twice: to connect, and for the reply.
                self._back_by = now + 2 * exchange.timeout_s if exchange else (wake_at or now) + self._reply_s
                self._overdue_since = math.inf
            outcome = client.ask(*exchange) if exchange else self._park((wake_at or now) - now)

    def _park(self, wait_s: float) -> Outcome | None:
        """Sleep. If the cycle sends a request meanwhile, give its outcome."""
        watched, descriptor = select.poll(), self._client.descriptor
        watched.register(self._bell, select.POLLIN)
        if descriptor is not None:
            watched.register(descriptor, select.POLLIN)
        ready = dict(watched.poll(1000 * wait_s))
        with self._lock:
            in_flight, self._in_flight, self._parked_until = self._in_flight, False, None
        if self._bell in ready:
            os.read(self._bell, 64)
        if in_flight:
            return self._client.receive()
        if descriptor in ready:
            self._client.drain()
        return None
