"""A blocking Modbus client for one endpoint.

pymodbus frames RTU, and decodes all but the very reply that a TCP request expects. Its own clients retry, wait on
the wall clock, hide why a connection failed and accept any write's echo, so the waiting and the checks are here.
"""

import logging
import math
import os
import select
import socket
import struct
import time
from typing import Any

import serial
from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU

from firmware_bridge.modbus.connection import SETTLE_S, Connection
from firmware_bridge.modbus.endpoint import Endpoint, Line
from firmware_bridge.modbus.messages import (
    BIT_READS,
    WRITE_ONE,
    Failure,
    Outcome,
    Request,
    Words,
    mismatch,
    refusal,
    silence,
)
from firmware_bridge.serial_port import open_port

ABORT = struct.pack("ii", 1, 0)  # SO_LINGER: closing resets the connection and drops what is unsent
_MAX_BUFFER = 1024  # four of the longest frames


# Every failure is reported through its outcome.
logging.getLogger("pymodbus").addHandler(logging.NullHandler())
logging.getLogger("pymodbus").propagate = False


class Client:
    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._own_line = endpoint.line if endpoint.scheme == "serial" else None  # not one behind a gateway
        self._framer = (FramerRTU if endpoint.rtu else FramerSocket)(DecodePDU(is_server=False))
        self._port: socket.socket | serial.Serial | None = None
        self._readable = select.poll()
        self._addresses: list[Any] = []
        self._peer: Any = None
        self._connection = Connection()
        self._resolve_at = math.inf  # once nothing has answered until then, so a slow name server holds nothing up
        self._transaction = 0
        self._frame = self._unread = self._early = b""
        self._echoes = False  # the line returns what is sent
        self._idle_at = 0.0
        self._asked = (0, Request(0, 0, 0), 0.0)
        self._unsent: Failure | None = None
        self.deadline = 0.0  # for the reply to the last request

    @property
    def descriptor(self) -> int | None:
        """That of an open Modbus TCP connection, on which `send` never waits."""
        return self._port.fileno() if self._port and not self._endpoint.rtu else None

    def ask(self, unit: int, request: Request, timeout_s: float, expires_at: float = math.inf) -> Outcome:
        """Send a request once, unless `expires_at` on the monotonic clock has passed, and wait for its reply."""
        self.send(unit, request, timeout_s, expires_at)
        return self.receive()

    def send(self, unit: int, request: Request, timeout_s: float, expires_at: float) -> None:
        """The first half of `ask`. It closes nothing, so another thread may be waiting on `descriptor`."""
        self._asked, self._unsent, self._early = (unit, request, timeout_s), None, b""
        try:
            descriptor = self._open(timeout_s)
        except OSError as error:
            verb = "open" if self._own_line else "connect to"
            self._unsent = Failure("broken", f"cannot {verb} {self._endpoint}: {error.strerror or error}")
            return
        self._transaction = self._framer.next_transaction_id(self._transaction)
        frame = self._frame = self._framer.encode(_pdu(request), unit, self._transaction)
        try:
            if self._endpoint.rtu:
                self._clear_line(descriptor)
            now = time.monotonic()
            self.deadline = now + timeout_s
            if now > expires_at:
                self._unsent = Failure("expired", "it waited too long")
            elif os.write(descriptor, frame) < len(frame):
                raise BlockingIOError("it takes no more data")
        except OSError as error:
            self._unsent = _broke(error)
        self.deadline = -math.inf if self._unsent else self.deadline

    def glance(self) -> Words | None:
        """Once `descriptor` is readable: the good reply, if just that has come. If not, `receive` must follow."""
        assert self._port
        try:
            self._early = _read(self._port.fileno())
        except OSError as error:
            self._unsent = _broke(error)
        if self._unsent or self._unread or (words := _as_expected(self._asked[1], self._frame, self._early)) is None:
            return None
        self._resolve_at = math.inf
        self._connection.ends_with(self._asked[1], words, 0.0)
        return words

    def receive(self) -> Outcome:
        try:
            outcome = self._unsent or self._receive(*self._asked)
        except OSError as error:
            outcome = _broke(error)
        if isinstance(outcome, Failure) and outcome.kind == "expired":
            return outcome
        now, failed = time.monotonic(), isinstance(outcome, Failure)
        self._resolve_at = min(self._resolve_at, now + SETTLE_S) if failed else math.inf
        if isinstance(self._port, socket.socket):
            if self._connection.ends_with(self._asked[1], outcome, now):
                self._port.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, ABORT)
                self.close()
        elif isinstance(outcome, Failure) and outcome.kind == "broken":
            self.close()
        return outcome

    def drain(self) -> None:
        """Take what came on `descriptor` unasked: a late reply, or the end of the connection."""
        assert self._port
        try:
            self._unread = (self._unread + _read(self._port.fileno()))[-_MAX_BUFFER:]
        except OSError:
            self.close()

    def close(self) -> None:
        port, self._port = self._port, None
        if port is not None:
            port.close()

    def _open(self, timeout_s: float) -> int:
        if self._port is None:
            line = self._own_line
            self._port = open_line(self._endpoint.host, line) if line else self._connect(timeout_s)
            self._readable, self._connection, self._unread = select.poll(), Connection(), b""
            self._readable.register(self._port.fileno(), select.POLLIN)
        return self._port.fileno()

    def _connect(self, timeout_s: float) -> socket.socket:
        if not self._addresses or time.monotonic() >= self._resolve_at:
            self._resolve()
        failure = OSError("the name has no address")
        for family, kind, protocol, _, address in self._addresses:
            connection = socket.socket(family, kind, protocol)
            try:
                connection.settimeout(timeout_s)
                connection.connect(address)
            except OSError as error:
                connection.close()
                failure = error
                continue
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.setblocking(False)
            self._peer = address
            return connection
        raise failure

    def _resolve(self) -> None:
        """The address that gave nothing is tried last. The old ones stand while the name server is away."""
        try:
            found = socket.getaddrinfo(self._endpoint.host, self._endpoint.port, type=socket.SOCK_STREAM)
            self._addresses = sorted(found, key=lambda each: each[4] == self._peer)
        except OSError:
            if not self._addresses:
                raise
        self._resolve_at = math.inf

    def _clear_line(self, descriptor: int) -> None:
        """Keep the pause between frames, and drop any late reply: RTU has nothing to tell it from the next one."""
        if (wait_s := self._idle_at - time.monotonic()) > 0:
            time.sleep(wait_s)
        for _ in range(16):
            if not self._readable.poll(0):
                return
            _read(descriptor)

    def _receive(self, unit: int, request: Request, timeout_s: float) -> Outcome:
        assert self._port
        descriptor, deadline, heard = self._port.fileno(), self.deadline, b""
        while self._early or self._readable.poll(max(0.0, 1000 * (deadline - time.monotonic()))):
            data, self._early = self._early or _read(descriptor), b""
            heard = (heard + data)[-_MAX_BUFFER:]
            if self._own_line:
                self._idle_at = time.monotonic() + self._own_line.pause_s
            data = self._past_echo(heard, request) if self._endpoint.rtu else (self._unread + data)[-2 * _MAX_BUFFER :]
            if not self._endpoint.rtu and (words := _as_expected(request, self._frame, data)) is not None:
                self._unread = b""
                return words
            try:
                used, reply = self._framer.handleFrame(data, unit, self._transaction)
            except ModbusException:
                return mismatch(request)
            self._unread = data[used:]
            if reply and self._connection.owes and not self._endpoint.rtu and reply.transaction_id != self._transaction:
                return mismatch(request)  # it numbers every reply 0, so this may be the late one
            if reply:
                self._echoes &= self._frame in heard
                return _outcome(request, reply)
            if time.monotonic() > deadline:
                break
        # On Modbus TCP a whole frame with an earlier number is a late reply, and no fault of the framing.
        if heard.replace(self._frame, b"") if self._endpoint.rtu else heard[2:4].strip(b"\0"):
            return Failure("silent", "what came back is not a reply; check the framing and line settings")
        return silence(timeout_s)

    def _past_echo(self, heard: bytes, request: Request) -> bytes:
        """Function 6's reply is the same as its echo, so it goes by what the other requests have shown."""
        _, echo, rest = heard.partition(self._frame)
        self._echoes |= bool(echo) and request.function != WRITE_ONE
        if self._echoes and (echo or self._frame.startswith(heard)):
            return rest
        return heard


def open_line(path: str, line: Line) -> serial.Serial:
    return open_port(path, line.baud, line.parity, line.stop_bits)


def _broke(error: OSError) -> Failure:
    return Failure("broken", f"the connection broke: {error.strerror or error}")


def _read(descriptor: int) -> bytes:
    data = os.read(descriptor, _MAX_BUFFER)
    if not data:
        raise ConnectionError("the other end closed it")
    return data


def _pdu(request: Request) -> bytes:
    function, address, size, values = request
    if function == WRITE_ONE:
        return struct.pack(">BHH", function, address, *values)
    if values:
        return struct.pack(f">BHHB{size}H", function, address, size, 2 * size, *values)
    return struct.pack(">BHH", function, address, size)


def _as_expected(request: Request, frame: bytes, data: bytes) -> Words | None:
    """The outcome, if `data` is one good reply to the TCP `frame` and nothing else."""
    if request.values:
        return () if data == b"%b\0\6%b" % (frame[:4], frame[6:12]) else None
    size = request.read_bytes
    whole = len(data) == 9 + size and data[:9] == b"%b\0%c%b%c" % (frame[:4], 3 + size, frame[6:8], size)
    if whole and request.function in BIT_READS:
        return tuple([data[9 + bit // 8] >> bit % 8 & 1 for bit in range(request.size)])
    return struct.unpack_from(f">{request.size}H", data, 9) if whole else None


def _outcome(request: Request, reply: ModbusPDU) -> Outcome:
    if reply.function_code & 0x7F != request.function:
        return mismatch(request)
    if reply.isError():
        return refusal(request, reply.exception_code) if reply.exception_code else mismatch(request)
    if request.function in BIT_READS:
        whole = len(reply.bits) == 8 * request.read_bytes
        return tuple(map(int, reply.bits[: request.size])) if whole else mismatch(request)
    if not request.values:
        return tuple(reply.registers) if len(reply.registers) == request.size else mismatch(request)
    echoed = tuple(reply.registers) == request.values if request.function == WRITE_ONE else reply.count == request.size
    return () if echoed and reply.address == request.address else mismatch(request)
