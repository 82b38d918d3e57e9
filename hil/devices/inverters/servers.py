"""The emulated Modbus devices on real sockets, ptys and serial ports."""

import asyncio
import contextlib
import math
import os
import socket
import tty
from collections.abc import AsyncIterator, Callable
from functools import partial
from typing import Any

from pymodbus import FramerType
from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerRTU
from pymodbus.pdu import DecodePDU, ExceptionResponse, ModbusPDU
from pymodbus.server import ModbusTcpServer
from pymodbus.server.requesthandler import ServerRequestHandler
from pymodbus.simulator import SimData, SimDevice

from akooc._files.errors import LinkError
from firmware_bridge.modbus.client import ABORT, open_line
from firmware_bridge.modbus.endpoint import Line
from firmware_bridge.modbus.messages import (
    BIT_READS,
    ILLEGAL_FUNCTION,
    ILLEGAL_VALUE,
    MAX_READ,
    READ_HOLDING,
    READ_INPUT,
    WRITE_MANY,
    WRITE_ONE,
    Request,
)
from hil.devices.inverters.emulator import Answer
from hil.devices.inverters.segment import Segment

Sync = Callable[[], float]

_STALE_BYTES_S = 0.05  # after this silence, an unfinished frame is dropped
_MAX_BITS = 2000  # in one read
_QUEUE_LOOK_S = 0.05
_TIMER_LATE_S = 0.001  # the event loop's timers round up to a millisecond


class _Responder:
    """Answers one connection's or line's requests. A late reply never delays the request's effect, or reorders it."""

    def __init__(
        self, segment: Segment, sync: Sync, line: Line | None, send: Callable[[ModbusPDU | None], None]
    ) -> None:
        self._segment, self._sync, self._line, self._send = segment, sync, line, send  # sending None is a reset
        self._loop = asyncio.get_running_loop()
        self._connected_at = self._loop.time()

    def receive(self, pdu: ModbusPDU) -> None:
        request = _request(pdu)
        if isinstance(request, int):
            if pdu.dev_id in self._segment.units or self._segment.model.transport == "tcp":
                self._send(_reply(pdu, Answer("reply", request)))
        elif self._line:
            reply_at = self._loop.time() + self._line.exchange_s(request) - self._line.pause_s - _TIMER_LATE_S
            self._loop.call_later(self._line.request_s(request), self._answer, pdu, request, reply_at)
        else:
            self._answer(pdu, request, self._loop.time())

    def _answer(self, pdu: ModbusPDU, request: Request, reply_at: float) -> None:
        connected_s = self._loop.time() - self._connected_at
        self._segment.submit(pdu.dev_id, request, self._sync(), connected_s, partial(self._answered, pdu, reply_at))
        self._serve()

    def _serve(self) -> None:
        if self._segment.next_at < math.inf:
            self._segment.serve(now := self._sync())
            self._loop.call_later(min(self._segment.next_at - now, _QUEUE_LOOK_S), self._serve)

    def _answered(self, pdu: ModbusPDU, reply_at: float, answer: Answer) -> None:
        reply_at = reply_at if self._line else self._loop.time()
        if answer.pending:
            answer.pending.add_done_callback(partial(self._relayed, pdu, reply_at, answer.late_s))
        elif answer.kind == "reset":
            self._send(None)
        elif answer.kind != "silence" and (answer.late_s or self._line):
            self._loop.call_at(reply_at + answer.late_s, self._send, _reply(pdu, answer))
        elif answer.kind != "silence":
            self._send(_reply(pdu, answer))

    def _relayed(self, pdu: ModbusPDU, reply_at: float, late_s: float, answered: "asyncio.Future[Answer]") -> None:
        if not answered.cancelled():
            self._answered(pdu, reply_at, answered.result()._replace(late_s=late_s))


def _request(pdu: ModbusPDU) -> Request | int:
    """The request, or the exception code for one that no device here takes."""
    function, values = pdu.function_code, tuple(pdu.registers)
    if function in (READ_HOLDING, READ_INPUT, *BIT_READS):
        most = _MAX_BITS if function in BIT_READS else MAX_READ
        return Request(function, pdu.address, pdu.count) if 1 <= pdu.count <= most else ILLEGAL_VALUE
    if function not in (WRITE_ONE, WRITE_MANY):
        return ILLEGAL_FUNCTION
    whole = values and (function == WRITE_ONE or len(values) == pdu.count)
    return Request(function, pdu.address, len(values), values) if whole else ILLEGAL_VALUE


def _reply(pdu: ModbusPDU, answer: Answer) -> ModbusPDU:
    if isinstance(answer.reply, int):
        return ExceptionResponse(pdu.function_code, answer.reply, pdu.dev_id, pdu.transaction_id)
    return DecodePDU.pdu_table[pdu.function_code][1](
        dev_id=pdu.dev_id,
        transaction_id=pdu.transaction_id,
        address=pdu.address ^ (answer.kind == "wrong-echo"),
        registers=answer.reply or pdu.registers,
        bits=list(map(bool, answer.reply)),
    )


class _Handler(ServerRequestHandler):
    """pymodbus's data store cannot stay silent, reset a connection or keep writes in order, so this goes past it."""

    def __init__(self, server: ModbusTcpServer, segment: Segment, sync: Sync) -> None:
        super().__init__(server, None, None, None)  # type: ignore[no-untyped-call]
        self._responder = _Responder(segment, sync, segment.line, self._send)
        self._echoes = "line-echo" in segment.quirks

    def data_received(self, data: bytes) -> None:
        if self._echoes and self.transport:
            self.transport.write(data)  # type: ignore[attr-defined]
        super().data_received(data)

    def handle_later(self, pdu: ModbusPDU, addr: tuple[Any, ...] | None) -> None:
        self._responder.receive(pdu)

    def _send(self, reply: ModbusPDU | None) -> None:
        if self.transport and reply:
            self.pdu_send(reply)
        elif self.transport:
            self.transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, ABORT)
            self.close()


class _Server(ModbusTcpServer):
    def __init__(self, segment: Segment, sync: Sync, host: str, port: int) -> None:
        framer = FramerType.SOCKET if segment.model.transport == "tcp" else FramerType.RTU
        super().__init__(SimDevice(0, [SimData(0)]), framer=framer, address=(host, port))
        self._segment, self._sync = segment, sync

    def callback_new_connection(self) -> _Handler:
        return _Handler(self, self._segment, self._sync)


@contextlib.asynccontextmanager
async def serve_socket(segment: Segment, sync: Sync, host: str, port: int) -> AsyncIterator[None]:
    server = _Server(segment, sync, host, port)
    if not await server.listen():
        raise LinkError(
            f"cannot serve Modbus on {host}:{port}: the port is in use or not allowed, or the address is not local"
        )
    try:
        port = server.transport.sockets[0].getsockname()[1]  # type: ignore[attr-defined]
        segment.place(f"[{host}]:{port}" if ":" in host else f"{host}:{port}")
        yield
    finally:
        await server.shutdown()  # type: ignore[no-untyped-call]


@contextlib.asynccontextmanager
async def serve_line(segment: Segment, sync: Sync) -> AsyncIterator[None]:
    """Serve RTU on a real port, or else on a pty, which has no wire time of its own."""
    model, line = segment.model, segment.line
    assert line
    with contextlib.ExitStack() as stack:
        if model.serial_port:
            try:
                descriptor = stack.enter_context(open_line(model.serial_port, line)).fileno()
            except OSError as error:
                raise LinkError(f"cannot serve Modbus on {model.serial_port}: {error}") from None
            segment.place(model.controller_port or "/dev/ttyUSB0")
        else:
            descriptor, far_end = os.openpty()
            stack.callback(os.close, descriptor)
            stack.callback(os.close, far_end)  # held open, so that the line outlives a controller
            tty.setraw(far_end)
            os.set_blocking(descriptor, False)
            segment.place(os.ttyname(far_end), parity=False)  # a pty refuses it
        stack.callback(_SerialEnd(descriptor, segment, sync, None if model.serial_port else line).close)
        yield


class _SerialEnd:
    def __init__(self, descriptor: int, segment: Segment, sync: Sync, wire: Line | None) -> None:
        self._descriptor: int | None = descriptor
        self._framer = FramerRTU(DecodePDU(is_server=True))
        self._responder = _Responder(segment, sync, wire, self._send)
        self._loop = asyncio.get_running_loop()
        self._data, self._heard_at, self._echoes = b"", 0.0, "line-echo" in segment.quirks
        self._loop.add_reader(descriptor, self._read, descriptor)

    def close(self) -> None:
        if self._descriptor is not None:
            self._loop.remove_reader(self._descriptor)
        self._descriptor = None

    def _read(self, descriptor: int) -> None:
        try:
            new = os.read(descriptor, 1024)
        except BlockingIOError:
            return
        except OSError:
            new = b""
        if not new:  # the adapter was unplugged
            self.close()
        if self._echoes:
            self._write(new)
        now = self._loop.time()
        self._data = (self._data[-256:] if now - self._heard_at < _STALE_BYTES_S else b"") + new
        self._heard_at = now
        while self._data:
            try:
                used, pdu = self._framer.handleFrame(self._data, 0, 0)
            except ModbusException:
                used, pdu = len(self._data), None
            self._data = self._data[used:]
            if pdu is None:
                break
            self._responder.receive(pdu)

    def _send(self, reply: ModbusPDU | None) -> None:
        if reply:
            self._write(self._framer.buildFrame(reply))

    def _write(self, data: bytes) -> None:
        if self._descriptor is not None:
            with contextlib.suppress(OSError):  # nobody is reading
                os.write(self._descriptor, data)
