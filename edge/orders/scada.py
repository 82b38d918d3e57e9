"""The Modbus TCP server for a SCADA master. pymodbus frames, decodes and encodes; the pace is `BoundedServer`'s."""

import logging
import math
import socket
import time
from collections.abc import Callable, Sequence, Set
from ipaddress import ip_address
from typing import Any

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU, ExceptionResponse, ModbusPDU
from pymodbus.pdu import register_message as messages

from akooc._files.errors import InputError
from akooc._files.text import printable
from edge.cycle.lull import Lull
from edge.orders.desk import Desk
from edge.orders.registers import ORDERS_AT, OrderRegisters, state_registers
from edge.site.file import Site
from edge.site.service_tables import ScadaSettings
from edge.status.bounded import BoundedServer, Client, tcp_listener
from edge.status.summary import Summary

_log = logging.getLogger("akooc")

_HEADER_BYTES = 6  # up to the end of the length, which counts what follows
_LENGTHS = range(2, 255)
_MAX_READ, _MAX_WRITE = 125, 123
_READS = {3: messages.ReadHoldingRegistersResponse, 4: messages.ReadInputRegistersResponse}
_WRITE_ONE, _WRITE_MANY = 6, 16
_REUSE_S = 0.05
_TELL_EVERY_S = 5.0  # of refusals, so that they cannot flood the log


class ScadaServer(BoundedServer):
    timeout_s = 3600.0
    persistent = True

    def __init__(
        self, site: Site, settings: ScadaSettings, desk: Desk, summary: Callable[[float], Summary], lull: Lull
    ) -> None:
        super().__init__("scada", lull)
        self._site, self._address, self._desk, self._summary = site, settings.listen, desk, summary
        self._writers = set(map(ip_address, settings.writers))
        self._framer = FramerSocket(DecodePDU(is_server=True))
        self._orders = OrderRegisters(site)
        self._told_overruled: set[str] = set()
        self._state: dict[int, list[int]] = {}
        self._state_at = self._told_at = -math.inf

    def _open(self) -> socket.socket:
        listener = tcp_listener(self._address)
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        _log.info("SCADA server at %s, %s", self._address, "taking orders" if self._writers else "read-only")
        return listener

    def _favours(self, address: Any) -> bool:
        return ip_address(address[0]) in self._writers

    def _reply(self, client: Client) -> bytes | None:
        if len(client.request) < _HEADER_BYTES:
            return None
        length = int.from_bytes(client.request[4:_HEADER_BYTES])
        if client.request[2:4] != b"\0\0" or length not in _LENGTHS:
            raise ConnectionAbortedError  # this is not Modbus, and no later frame could be found
        if len(client.request) < (end := _HEADER_BYTES + length):
            return None
        (_, unit, transaction, frame), client.request = self._framer.decode(client.request[:end]), client.request[end:]
        try:
            answer = self._answer(frame, client)
        except Exception as error:  # a request must not be able to end control
            answer = self._refused(client, f"an internal error: {error!r}", ExcCodes.DEVICE_FAILURE)
        response = answer if isinstance(answer, ModbusPDU) else ExceptionResponse(frame[0], answer)
        response.dev_id, response.transaction_id = unit, transaction
        return self._framer.buildFrame(response)

    def _answer(self, frame: bytes, client: Client) -> ModbusPDU | ExcCodes:
        if (function := frame[0]) not in (*_READS, _WRITE_ONE, _WRITE_MANY):
            return ExcCodes.ILLEGAL_FUNCTION
        try:
            request = self._framer.decoder.decode(frame)
        except ModbusException:
            return ExcCodes.ILLEGAL_VALUE
        address, count, words = request.address, request.count, request.registers
        if function in _READS:
            if not 1 <= count <= _MAX_READ:
                return ExcCodes.ILLEGAL_VALUE
            words = self._read(address, count)
            return _READS[function](registers=words) if len(words) == count else ExcCodes.ILLEGAL_ADDRESS
        if function == _WRITE_ONE:
            return self._write(address, words, client) or messages.WriteSingleRegisterResponse(
                address=address, registers=words
            )
        if not (1 <= count <= _MAX_WRITE and frame[5] == len(frame[6:]) == 2 * count):
            return ExcCodes.ILLEGAL_VALUE
        return self._write(address, words, client) or messages.WriteMultipleRegistersResponse(
            address=address, count=count
        )

    def _read(self, address: int, count: int) -> list[int]:
        desk = self._desk
        if 0 <= address - ORDERS_AT < self._orders.size:
            if not desk.master_alive:
                self._orders.written_kw.clear()
            return self._orders.read(desk.book.scada.values, desk.heartbeat)[address - ORDERS_AT :][:count]
        if (now := time.monotonic()) - self._state_at >= _REUSE_S:
            self._state = state_registers(self._site, self._summary(now), desk.in_force, desk.resync, desk.master_alive)
            self._state_at = now
        first = max(start for start in self._state if start <= address)
        return self._state[first][address - first : address - first + count]

    def _write(self, address: int, words: Sequence[int], client: Client) -> ExcCodes | None:
        if not client.favoured:
            return self._refused(client, "this address is not in scada.writers", ExcCodes.ILLEGAL_FUNCTION)
        if not 0 <= (first := address - ORDERS_AT) <= self._orders.size - len(words):
            return ExcCodes.ILLEGAL_ADDRESS
        desk, origin = self._desk, f"SCADA ({client.address[0]})"
        # A beat counts even if the orders beside it are refused.
        if not (desk.beat(words[0]) if first == 0 else desk.master_alive):
            self._orders.written_kw.clear()
        try:
            powers = self._orders.powers(first, words)
            settings = self._orders.settings(first, words, {**desk.book.overruled, **desk.book.scada.values})
            if (settings or powers) and not desk.give_by_scada(settings, origin):
                return self._refused(client, "the heartbeat must be changing first", ExcCodes.ILLEGAL_FUNCTION)
        except LookupError:
            return self._refused(client, "write both halves of a power together", ExcCodes.ILLEGAL_ADDRESS)
        except InputError as error:
            return self._refused(client, str(error), ExcCodes.ILLEGAL_VALUE)
        self._orders.written_kw |= powers
        self._tell_overruled(settings.keys())
        return None

    def _tell_overruled(self, written: Set[str]) -> None:
        overruled = set(self._desk.book.overruled)
        for key in sorted((written & overruled) - self._told_overruled):
            _log.warning("SCADA: %s was overruled on site, so it acts again only once the master changes it", key)
        self._told_overruled = (self._told_overruled | written) & overruled

    def _refused(self, client: Client, why: str, code: ExcCodes) -> ExcCodes:
        if (now := time.monotonic()) - self._told_at >= _TELL_EVERY_S:
            self._told_at = now
            _log.warning("SCADA: refused a request from %s: %s", client.address[0], printable(why, 300))
        return code
