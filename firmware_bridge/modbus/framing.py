"""Requests and replies as bytes, on Modbus TCP and on RTU. Each framing follows one request at a time."""

import struct
from functools import cache

from firmware_bridge.modbus.messages import BIT_READS, WRITE_ONE, Outcome, Request, mismatch, refusal

MAX_BUFFER = 1024  # four of the longest frames
_HEADER = struct.Struct(">HHH")  # on TCP: the request's number, the protocol, which is 0, and the length
_SHORTEST = 9  # of its replies
_EXCEPTION = 0x80  # added to the function's number


class TcpFraming:
    """Of one connection. A late reply is told by its number."""

    def __init__(self) -> None:
        self._request, self._body = Request(0, 0, 0), bytes(6)
        self._number, self._unread = 0, b""
        self._open = self._owes = False  # no reply has come: to the last request, and to an earlier one
        self._lost_step = False  # since the last request

    @property
    def garbled(self) -> bool:
        return self._lost_step or any(self._unread[2:4])

    def frame(self, unit: int, request: Request) -> bytes:
        self._request, self._body, self._number = request, _encode(unit, request), self._number % 0xFFFF + 1
        self._owes |= self._open
        self._open, self._lost_step = True, False
        return _HEADER.pack(self._number, 0, len(self._body)) + self._body

    def reply(self, data: bytes) -> Outcome | None:
        """None until the reply is whole."""
        self._unread += data
        while len(self._unread) >= _SHORTEST:
            number, protocol, length = _HEADER.unpack_from(self._unread)
            end = max(_HEADER.size + length, _SHORTEST)  # some devices count an exception's reply one short
            if protocol:
                self._unread, self._lost_step = b"", True
            if len(self._unread) < end:
                break
            body, self._unread = self._unread[_HEADER.size : end], self._unread[end:]
            if number in (self._number, 0) and self._body[0] in (body[0], 0):
                self._open = False
                if self._owes and not number:  # it numbers every reply 0, so this may be the late one
                    return mismatch(self._request)
                return _decode(self._request, self._body, body)
        return None


class RtuFraming:
    """Of one line, which may return what is sent on it. Nothing tells a late reply from the next one."""

    def __init__(self) -> None:
        self._request, self._sent, self._heard = Request(0, 0, 0), bytes(8), b""
        self._echoes = False

    @property
    def garbled(self) -> bool:
        return bool(self._heard.replace(self._sent, b""))

    def frame(self, unit: int, request: Request) -> bytes:
        body = _encode(unit, request)
        self._request, self._sent, self._heard = request, body + _crc(body), b""
        return self._sent

    def reply(self, data: bytes) -> Outcome | None:
        """None until the reply is whole. Noise before it is passed over."""
        self._heard = (self._heard + data)[-MAX_BUFFER:]
        rest, (unit, function) = self._past_echo(), self._sent[:2]
        for start in range(len(rest) - 4):
            if unit in (rest[start], 0) and rest[start + 1] & ~_EXCEPTION == function:
                size = 5 if rest[start + 1] & _EXCEPTION else 8 if self._request.values else 5 + rest[start + 2]
                frame = rest[start : start + size]
                if len(frame) < size:
                    return None
                if frame[-2:] == _crc(frame[:-2]):
                    self._echoes &= self._sent in self._heard
                    return _decode(self._request, self._sent, frame[:-2])
        return None

    def _past_echo(self) -> bytes:
        """Function 6's reply is the same as its echo, so it goes by what the other requests have shown."""
        _, echo, rest = self._heard.partition(self._sent)
        self._echoes |= bool(echo) and self._request.function != WRITE_ONE
        return rest if self._echoes and (echo or self._sent.startswith(self._heard)) else self._heard


def _encode(unit: int, request: Request) -> bytes:
    function, address, size, values = request
    if function == WRITE_ONE:
        return struct.pack(">BBHH", unit, function, address, *values)
    if values:
        return struct.pack(f">BBHHB{size}H", unit, function, address, size, 2 * size, *values)
    return struct.pack(">BBHH", unit, function, address, size)


def _decode(request: Request, sent: bytes, reply: bytes) -> Outcome:
    """Both begin with the unit and the function."""
    function, _, size, values = request
    if reply[1] == function | _EXCEPTION and reply[2]:
        return refusal(request, reply[2])
    if values:
        return () if reply[1:6] == sent[1:6] else mismatch(request)
    if reply[1] != function or reply[2] != request.read_bytes or len(reply) < 3 + reply[2]:
        return mismatch(request)
    if function in BIT_READS:
        return tuple([reply[3 + bit // 8] >> bit % 8 & 1 for bit in range(size)])
    return struct.unpack_from(f">{size}H", reply, 3)


def _crc(data: bytes) -> bytes:
    crc = 0xFFFF
    for byte in data:
        crc = crc >> 8 ^ _crc_of_byte(crc & 0xFF ^ byte)
    return crc.to_bytes(2, "little")


@cache
def _crc_of_byte(crc: int) -> int:
    for _ in range(8):
        crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
    return crc
