"""The drivers on the monotonic clock, with one thread for each connection or serial line."""

import threading
import time
from collections.abc import Sequence

from firmware_bridge.errors import LinkError
from firmware_bridge.modbus.bus import Bus, Buses
from firmware_bridge.modbus.client import Client
from firmware_bridge.modbus.inverters import Inverter, Inverters, InverterStatus, RegisterBit, Setpoint

CLOSE_S = 0.5  # the longest wait for last setpoints to leave


def open_inverters(inverters: Sequence[Inverter], bits: Sequence[RegisterBit], period_s: float) -> Inverters:
    """Start polling. Times given to the result are `time.monotonic()`. Raises InputError before it opens anything."""
    return _Links(Buses(inverters, bits, period_s))


class _Links:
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
                if worker.bus.wake_at(now) < worker.asleep_until:
                    worker.wake.notify()

    def status(self, now: float) -> tuple[InverterStatus, ...]:
        for worker in self._workers:
            if worker.error:
                raise LinkError(f"the driver for {worker.bus.endpoint} stopped: {worker.error!r}") from worker.error
        with self._lock:
            return self._buses.status(now)

    def bits(self, now: float) -> tuple[bool | None, ...]:
        with self._lock:
            return self._buses.bits(now)

    def close(self) -> None:
        with self._lock:
            for worker in self._workers:
                worker.closing = True
                worker.wake.notify()
        deadline = time.monotonic() + CLOSE_S
        for worker in self._workers:
            worker.join(max(0.0, deadline - time.monotonic()))


class _Worker(threading.Thread):
    def __init__(self, bus: Bus, lock: threading.Lock) -> None:
        super().__init__(name=f"modbus {bus.endpoint}", daemon=True)
        self.bus = bus
        self.wake = threading.Condition(lock)
        self.asleep_until = 0.0
        self.closing = False
        self.error: Exception | None = None

    def run(self) -> None:
        client = Client(self.bus.endpoint)
        try:
            while self._exchange(client):
                pass
        except Exception as error:  # the cycle must hear of it, or the last status would stand for ever
            self.error = error
        finally:
            client.close()

    def _exchange(self, client: Client) -> bool:
        with self.wake:
            while True:
                now = time.monotonic()
                if self.closing and not self.bus.writes_pending(now):
                    return False
                if exchange := self.bus.next_exchange(now):
                    break
                self.asleep_until = self.bus.wake_at(now)
                self.wake.wait(self.asleep_until - now)
        outcome = client.ask(*exchange)
        with self.wake:
            self.bus.finish(outcome, time.monotonic())
        return True
