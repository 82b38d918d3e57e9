"""The Modbus TCP server for a SCADA master, and the watch on that master's heartbeat."""

import logging
import math
import select
import socket
import struct
import time
from collections.abc import Callable, Sequence
from ipaddress import ip_address

from akooc._files.errors import InputError
from akooc._files.text import printable
from edge.orders.handler import OrderHandler
from edge.orders.registers import ORDERS_AT, OrderRegisters, state_registers
from edge.site.file import Site
from edge.site.service_tables import ScadaSettings
from edge.status.bounded import NEXT_PASS, Client, Server, Steps, tcp_listener
from edge.status.summary import Status

_log = logging.getLogger("akooc")

_HEADER = struct.Struct(">HHHB")  # transaction, protocol, the length of what follows, and unit
_READS, _WRITE_ONE, _WRITE_MANY = (3, 4), 6, 16
_MAX_READ, _MAX_WRITE = 125, 123
_ILLEGAL_FUNCTION, _ILLEGAL_ADDRESS, _ILLEGAL_VALUE, _DEVICE_FAILURE = 1, 2, 3, 4
_REUSE_S = 0.05
_TELL_EVERY_S = 5.0  # of refusals, so that they cannot flood the log


class ScadaServer(Server):
    timeout_s = 3600.0

    def __init__(self, site: Site, settings: ScadaSettings, orders: OrderHandler, status: Status) -> None:
        super().__init__()
        self._site, self._settings, self._orders, self._status = site, settings, orders, status
        self._writers = set(map(ip_address, settings.writers))
        self._registers = OrderRegisters(site)
        self._told_overruled: set[str] = set()
        self._state: dict[int, list[int]] = {}
        self._state_at = self._told_at = -math.inf
        self._heartbeat: int | None = None
        # After a restart, a master that had given orders has time to reconnect.
        self._silent_s = 0.0 if orders.table.scada.given or orders.table.overruled else math.inf
        self._looked_at = time.monotonic()
        self.silence: str | None = None  # why its orders have expired
        if self._writers:
            self.sleep_s = min(0.25, settings.heartbeat_s / 10)

    @property
    def _master_alive(self) -> bool:
        return self._silent_s <= self._settings.heartbeat_s

    def open(self) -> socket.socket:
        listener = tcp_listener(self._settings.listen)
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        _log.info("SCADA server at %s, %s", self._settings.listen, "taking orders" if self._writers else "read-only")
        return listener

    def favours(self, client: Client) -> bool:
        return ip_address(client.address[0]) in self._writers

    def serve(self, ready: set[int], pause: Callable[[], None]) -> None:
        """A long gap between passes is a stall of our own, in which the master could not have been heard."""
        now, table = time.monotonic(), self._orders.table
        self._silent_s += min(now - self._looked_at, 2 * self.sleep_s)
        self._looked_at = now
        if not self._master_alive:
            self._registers.written_kw.clear()
            if table.scada.given:
                self.silence = f"no heartbeat for {self._settings.heartbeat_s:g} s"
            if table.scada.given or table.overruled:
                self._orders.change(table.expired())
        super().serve(ready, pause)

    def converse(self, client: Client) -> Steps:
        while True:
            yield from client.receive(_HEADER.size)
            transaction, protocol, length, unit = _HEADER.unpack_from(client.received)
            if protocol or not 2 <= length <= 254:
                return  # this is not Modbus, and no later frame could be found
            end = _HEADER.size + length - 1
            yield from client.receive(end)
            request, client.received = client.received[_HEADER.size : end], client.received[end:]
            try:
                answer = self._answer(request, client)
            except Exception as error:  # a request must not be able to end control
                answer = self._refused(client, f"an internal error: {error!r}", _DEVICE_FAILURE)
            reply = bytes((request[0] | 0x80, answer)) if isinstance(answer, int) else answer
            yield from client.send(_HEADER.pack(transaction, 0, len(reply) + 1, unit) + reply)
            yield NEXT_PASS if client.received else select.POLLIN

    def _answer(self, request: bytes, client: Client) -> bytes | int:
        """The reply, or the code of an exception."""
        function, address, count = request[0], int.from_bytes(request[1:3]), int.from_bytes(request[3:5])
        if function in _READS and len(request) == 5 and 1 <= count <= _MAX_READ:
            words = self._read(address)[:count]
            return struct.pack(f">BB{count}H", function, 2 * count, *words) if len(words) == count else _ILLEGAL_ADDRESS
        if function == _WRITE_ONE and len(request) == 5:
            return self._write(address, [count], client) or request  # its value stands in the count's place
        if function == _WRITE_MANY and 1 <= count <= _MAX_WRITE and len(request[6:]) == 2 * count == request[5]:
            return self._write(address, struct.unpack(f">{count}H", request[6:]), client) or request[:5]
        return _ILLEGAL_VALUE if function in (*_READS, _WRITE_ONE, _WRITE_MANY) else _ILLEGAL_FUNCTION

    def _read(self, address: int) -> list[int]:
        """From there to the end of its block."""
        orders = self._orders
        if 0 <= address - ORDERS_AT < self._registers.size:
            return self._registers.read(orders.table.scada.values, self._heartbeat or 0)[address - ORDERS_AT :]
        if (now := time.monotonic()) - self._state_at >= _REUSE_S:
            self._state_at, summary = now, self._status.summary(now)
            self._state = state_registers(self._site, summary, orders.in_force, orders.resync, self._master_alive)
        first = max(start for start in self._state if start <= address)
        return self._state[first][address - first :]

    def _write(self, address: int, words: Sequence[int], client: Client) -> int | None:
        if not self.favours(client):
            return self._refused(client, "this address is not in scada.writers", _ILLEGAL_FUNCTION)
        if not 0 <= address - ORDERS_AT <= self._registers.size - len(words):
            return _ILLEGAL_ADDRESS
        written, table = dict(enumerate(words, address - ORDERS_AT)), self._orders.table
        # A beat counts even if the orders beside it are refused. A gateway goes on repeating a dead master's last one.
        if written.get(0, self._heartbeat) != self._heartbeat:
            self._heartbeat, self._silent_s, self.silence = written[0], 0.0, None
        try:
            powers = self._registers.powers(written)
            settings = self._registers.settings(written, {**table.overruled, **table.scada.values})
            if settings or powers:
                if not self._master_alive:
                    return self._refused(client, "the heartbeat must be changing first", _ILLEGAL_FUNCTION)
                self._orders.change(table.give_by_scada(settings, f"SCADA ({client.address[0]})"))
        except LookupError:
            return self._refused(client, "write both halves of a power together", _ILLEGAL_ADDRESS)
        except InputError as error:
            return self._refused(client, str(error), _ILLEGAL_VALUE)
        self._registers.written_kw |= powers
        overruled = self._orders.table.overruled.keys()
        for key in sorted((settings.keys() & overruled) - self._told_overruled):
            _log.warning("SCADA: %s was overruled on site, so it acts again only once the master changes it", key)
        self._told_overruled = (self._told_overruled | settings.keys()) & overruled
        return None

    def _refused(self, client: Client, why: str, code: int) -> int:
        if (now := time.monotonic()) - self._told_at >= _TELL_EVERY_S:
            self._told_at = now
            _log.warning("SCADA: refused a request from %s: %s", client.address[0], printable(why, 300))
        return code
