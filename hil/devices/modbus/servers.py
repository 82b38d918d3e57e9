"""The emulated Modbus devices on real sockets, ptys and serial ports.

pymodbus finds the frames. Its servers cannot stay silent, reset a connection or keep writes in order.
"""

import asyncio
import logging
import struct
from collections.abc import Callable
from contextlib import AsyncExitStack
from functools import partial

import numpy as np
from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from firmware_bridge.modbus import messages
from firmware_bridge.modbus.endpoint import Line
from firmware_bridge.modbus.messages import BIT_READS, ILLEGAL_FUNCTION, ILLEGAL_VALUE, WRITE_MANY, WRITE_ONE, Request
from firmware_bridge.serial_port import open_port
from hil.devices.modbus.device import Answer
from hil.devices.modbus.segment import Segment
from hil.devices.ports import Send, host_and_port, opening, serve_line, serve_pty, serve_tcp
from hil.devices.timeline import Sync

_STALE_BYTES_S = 0.05  # after this silence, an unfinished RTU frame is dropped
_LONGEST_FRAME = 260
_TIMER_LATE_S = 0.001  # the event loop's timers round up to a millisecond
_LARGEST = {  # the registers or bits of one request, by its function
    **dict.fromkeys(BIT_READS, 2000),
    **dict.fromkeys((messages.READ_HOLDING, messages.READ_INPUT), messages.MAX_READ),
    **dict.fromkeys((WRITE_ONE, WRITE_MANY), messages.MAX_WRITE),
}

logging.getLogger("pymodbus").addHandler(logging.NullHandler())  # it would print a line for each bad frame


async def serve_socket(stack: AsyncExitStack, segment: Segment, sync: Sync, host: str, port: int) -> None:
    with opening(f"Modbus on {host_and_port(host, port)}"):
        segment.place(await serve_tcp(stack, host, port, partial(_Client, segment, sync, segment.line)))


def serve_serial(stack: AsyncExitStack, segment: Segment, sync: Sync) -> None:
    """On a real port, or else on a pty, which has no wire time of its own, and refuses parity."""
    link = segment.link
    with opening(f"Modbus on {link.serial_port or 'a pty'}"):
        if link.serial_port:
            port = stack.enter_context(open_port(link.serial_port, link.baud, link.parity, 1))
            serve_line(stack, port.fileno(), partial(_Client, segment, sync, None))
            segment.place(link.controller_port or "/dev/ttyUSB0")
        else:
            segment.place(serve_pty(stack, partial(_Client, segment, sync, segment.line)), parity=False)


class _Client:
    """One connection or line. A late reply never delays the request's effect, or reorders it."""

    def __init__(
        self, segment: Segment, sync: Sync, wire: Line | None, send: Send, reset: Callable[[], None] | None
    ) -> None:
        """The time that the bytes would take on `wire` is added."""
        self._segment, self._sync, self._wire, self._send, self._reset = segment, sync, wire, send, reset
        self._framer = (FramerRTU if segment.line else FramerSocket)(DecodePDU(is_server=True))
        self._loop = asyncio.get_running_loop()
        self._connected_at = self._heard_at = self._loop.time()
        self._unread = b""

    def __call__(self, data: bytes) -> None:
        now = self._loop.time()
        if "line-echo" in self._segment.quirks:
            self._send(data)
        stale = self._segment.line and now > self._heard_at + _STALE_BYTES_S
        self._unread, self._heard_at = data if stale else self._unread[-_LONGEST_FRAME:] + data, now
        while self._unread and (frame := self._framer.decode(self._unread))[0]:
            used, unit, transaction, pdu = frame
            self._unread = self._unread[used:]
            if pdu:
                self._take(unit, transaction, pdu, now)

    def _take(self, unit: int, transaction: int, pdu: bytes, now: float) -> None:
        request, wire = _request(pdu), self._wire
        if isinstance(request, int):
            if unit in self._segment.units or not self._segment.line:
                self._reply(unit, transaction, pdu, now, Answer(request))
        elif wire:
            due_at = now + wire.exchange_s(request) - wire.pause_s - _TIMER_LATE_S
            reply = partial(self._reply, unit, transaction, pdu, due_at)
            self._loop.call_later(wire.request_s(request), self._submit, unit, request, reply)
        else:
            self._submit(unit, request, partial(self._reply, unit, transaction, pdu, now))

    def _submit(self, unit: int, request: Request, reply: Callable[[Answer], None]) -> None:
        self._segment.submit(self._sync(), unit, request, self._loop.time() - self._connected_at, reply)

    def _reply(self, unit: int, transaction: int, pdu: bytes, due_at: float, answer: Answer) -> None:
        if answer.pending:
            again = partial(self._reply, unit, transaction, pdu, due_at)
            answer.pending.add_done_callback(
                lambda done: done.cancelled() or again(done.result()._replace(late_s=answer.late_s))
            )
        elif answer.kind == "reset" and self._reset:
            self._reset()
        elif answer.kind != "silence":
            frame = self._framer.encode(_reply_to(pdu, answer), unit, transaction)
            if wait_s := max(0.0, due_at - self._loop.time()) + answer.late_s:
                self._loop.call_later(wait_s, self._send, frame)
            else:
                self._send(frame)


def _request(pdu: bytes) -> Request | int:
    """The request, or the exception code for one that no device here takes."""
    if (function := pdu[0]) not in _LARGEST:
        return ILLEGAL_FUNCTION
    if len(pdu) < 5:
        return ILLEGAL_VALUE
    address, size = struct.unpack_from(">HH", pdu, 1)
    if function == WRITE_ONE:
        return Request(function, address, 1, (size,))
    if not 1 <= size <= _LARGEST[function] or (function == WRITE_MANY and len(pdu) != 6 + 2 * size):
        return ILLEGAL_VALUE
    return Request(function, address, size, struct.unpack_from(f">{size}H", pdu, 6) if function == WRITE_MANY else ())


def _reply_to(pdu: bytes, answer: Answer) -> bytes:
    function, reply = pdu[0], answer.reply
    if isinstance(reply, int):
        return bytes((function | 0x80, reply))
    if not reply:  # to a write, which is echoed
        return pdu[:2] + bytes((pdu[2] ^ (answer.kind == "wrong-echo"),)) + pdu[3:5]
    if function in BIT_READS:
        data = np.packbits(reply, bitorder="little").tobytes()
    else:
        data = struct.pack(f">{len(reply)}H", *reply)
    return bytes((function, len(data))) + data
