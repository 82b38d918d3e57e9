"""The drivers on the monotonic clock, with one thread for each connection or serial line.

Waking a thread costs more than a request does. So while all goes well on an open TCP connection, its thread is parked:
the cycle sends the setpoint, and one switchboard takes every reply and sends the polls. Neither can block. Whatever
may have to wait, such as a connect or the rest of a reply, goes back to the connection's own thread. So does
everything while the switchboard is overdue, so that one stuck driver stops no other.
"""

import math
import os
import select
import threading
import time
from collections.abc import Sequence
from dataclasses import replace

from firmware_bridge.modbus.bus import Bus, Buses, Exchange
from firmware_bridge.modbus.client import Client
from firmware_bridge.modbus.inverters import InverterStatus, Setpoint
from firmware_bridge.modbus.messages import Outcome
from firmware_bridge.modbus.meters import MeterStatus

CLOSE_S = 0.5  # the longest wait for last setpoints to leave
STUCK_S = 0.3  # for which a thread must be seen to be overdue; after a stall of the whole process it soon catches up
LOST_S = 60.0  # a thread that is stuck for this long is not waiting for a name server
_GRAIN_S = 2.0**-15  # of the time of a reply; finer digits would only swell a recording


class Links:
    """`Devices`, on `time.monotonic()`. It polls at once. Those of a thread that has died or is stuck are offline."""

    def __init__(self, buses: Buses) -> None:
        self._buses = buses
        self._lock = threading.Lock()  # never held during I/O that may wait
        self._board = _Switchboard(self._lock)
        self._workers = [_Worker(bus, self._lock, self._board) for bus in buses.buses]
        for thread in (self._board, *self._workers):
            thread.start()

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

    def meter_status(self, now: float) -> tuple[MeterStatus, ...]:
        with self._lock:
            return self._buses.meter_status(now)

    def bits(self, now: float) -> tuple[bool | None, ...]:
        with self._lock:
            return self._buses.bits(now)

    def close(self) -> None:
        with self._lock:
            for worker in self._workers:
                worker.closing = True
                worker.bell.notify()
            self._board.closing = True
            self._board.ring()
        deadline = time.monotonic() + CLOSE_S
        for worker in self._workers:
            worker.join(max(0.0, deadline - time.monotonic()))


class _Switchboard(threading.Thread):
    def __init__(self, lock: threading.Lock) -> None:
        super().__init__(name="modbus", daemon=True)
        self.closing = self.overdue = self._rung = False
        self.wakes_at = -math.inf
        self._lock, self._watched = lock, select.poll()
        self._parked: dict[int, _Worker] = {}  # by descriptor
        self._bell, self._bell_push = os.pipe()
        self._watched.register(self._bell, select.POLLIN)

    def take(self, worker: "_Worker", descriptor: int) -> None:
        """The caller holds the lock."""
        self._parked[descriptor] = worker
        self._watched.register(descriptor, select.POLLIN)
        self.ring()

    def release(self, descriptor: int) -> None:
        """The caller holds the lock. A socket does not close while it is polled, so the board must not be asleep."""
        self._watched.unregister(descriptor)
        del self._parked[descriptor]

    def ring(self) -> None:
        """The caller holds the lock."""
        if not self._rung:
            self._rung = True
            os.write(self._bell_push, b"\0")

    def run(self) -> None:
        while self._parked or not self.closing:
            wait_s = 0.0 if self.closing else min(max(self.wakes_at - time.monotonic(), 0.0), LOST_S)
            ready, now = dict(self._watched.poll(1000 * wait_s)), time.monotonic()
            for descriptor, worker in self._parked.copy().items():
                if descriptor in ready or worker.due_at <= now or self.closing:
                    worker.serve(descriptor in ready)
            with self._lock:
                if self._bell in ready:
                    self._rung = not os.read(self._bell, 1)
                self.overdue = False
                self.wakes_at = min([worker.due_at for worker in self._parked.values()], default=math.inf)
        with self._lock:
            self._rung = True
            os.close(self._bell)
            os.close(self._bell_push)


class _Worker(threading.Thread):
    def __init__(self, bus: Bus, lock: threading.Lock, board: _Switchboard) -> None:
        super().__init__(name=f"modbus {bus.endpoint}", daemon=True)
        self.bus, self._lock, self.bell = bus, lock, threading.Condition(lock)
        self.closing = self._in_flight = self._being_served = self._stopped = False
        self._parked: int | None = None  # the descriptor that the switchboard watches
        self.lost: str | None = None
        self.due_at = -math.inf  # of the next request, or the end of the wait for a reply
        self._back_by = self._overdue_since = math.inf
        self._reply_s = max(unit.timeout_s for unit in bus.units)
        self._client, self._board = Client(bus.endpoint), board

    def check(self, now: float) -> str | None:
        """Why its devices are not being served. The caller holds the lock."""
        self._overdue_since = min(self._overdue_since, now) if now > self._back_by else math.inf
        if now - self._overdue_since > STUCK_S / 3 and self._parked is not None and not self._being_served:
            self._board.overdue = True
            self._unpark()
        if self.lost or now - self._overdue_since < STUCK_S:
            return self.lost
        stuck = f"the driver for {self.bus.endpoint} is stuck"
        self.lost = stuck if now - self._overdue_since > LOST_S else None
        return stuck

    def offered(self, now: float) -> None:
        """The caller holds the lock."""
        if self._parked is None:
            if self.bus.wake_at(now) < self.due_at:
                self.bell.notify()
            return
        if not (self._in_flight or self._stopped or self._client.descriptor is None):
            back_by = self._back_by
            self._send(self._turn(None))
            self._back_by = max(self._back_by, back_by)
        # A reply wakes the switchboard. Without one, the next offer or the next poll's timer ends the wait. That is
        # too late for a unit that holds up others.
        may_wait = self._in_flight and len(self.bus.units) == 1 and self.due_at > now
        if self.due_at < self._board.wakes_at and not may_wait:
            self._board.ring()

    def serve(self, readable: bool) -> None:
        """The switchboard's part."""
        with self._lock:
            if self._parked is None:
                return
            self._being_served = True
        try:
            stays = self._stays_parked(readable)
        except Exception as error:
            stays = False
            self._lose(error)
        if not stays:
            with self._lock:
                self._unpark()
        self._being_served = False

    def _unpark(self) -> None:
        assert self._parked is not None
        self._board.release(self._parked)
        self._parked = None
        self.bell.notify()

    def _stays_parked(self, readable: bool) -> bool:
        client, awaited = self._client, self._in_flight
        reply = client.glance() if readable and awaited else None
        with self._lock:
            if self._in_flight and reply is None:
                return not (self.closing or (readable and awaited)) and time.monotonic() < self.due_at
            if readable and not awaited:
                client.drain()
            if client.descriptor is None:
                return False
            self._send(self._turn(reply))
            return not self.closing

    def run(self) -> None:
        try:
            self._work()
        except Exception as error:
            self._lose(error)
        finally:
            self._client.close()

    def _lose(self, error: Exception) -> None:
        """The cycle must hear of it, or the last status would stand for ever."""
        self.lost, self._stopped = f"the driver for {self.bus.endpoint} stopped: {error!r}", True

    def _work(self) -> None:
        client = self._client
        outcome: Outcome | None = None
        while True:
            with self._lock:
                if not (exchange := self._turn(outcome)):
                    if self._done(time.monotonic()):
                        return
                    self._wait()
                if self._stopped:
                    return
                in_flight, self._in_flight = self._in_flight, False
            outcome = client.ask(*exchange) if exchange else client.receive() if in_flight else None

    def _done(self, now: float) -> bool:
        return self.closing and not self.bus.writes_pending(now)

    def _turn(self, outcome: Outcome | None) -> Exchange | None:
        """Finish one exchange, and begin the next if it is due."""
        bus, now = self.bus, time.monotonic()
        if outcome is not None:
            bus.finish(outcome, now - now % _GRAIN_S)
        exchange = None if self._done(now) else bus.next_exchange(now)
        self.due_at = -math.inf if exchange else bus.wake_at(now)
        # An exchange may take its timeout twice: to connect, and for the reply.
        self._back_by = now + 2 * exchange.timeout_s if exchange else self.due_at + self._reply_s
        self._overdue_since = math.inf
        return exchange

    def _send(self, exchange: Exchange | None) -> None:
        self._in_flight = exchange is not None
        if exchange:
            self._client.send(*exchange)
            self.due_at = self._client.deadline

    def _wait(self) -> None:
        if self.closing or self._board.overdue or (descriptor := self._client.descriptor) is None:
            self.bell.wait(min(self.due_at - time.monotonic(), LOST_S))
        else:
            self._parked = descriptor
            self._board.take(self, descriptor)
            self.bell.wait_for(lambda: self._parked is None)
