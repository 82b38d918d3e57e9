"""What surrounds every frame's body: sync, type, size, id, time stamp and CRC. Also the two trivial bodies."""

import struct
from binascii import crc_hqx
from enum import IntEnum

from akooc._files.text import one_line

HEAD = struct.Struct(">BBHHII")  # sync, type and version, size, id, SOC, FRACSEC
MIN_SIZE = HEAD.size + 2
MAX_SIZE = 0xFFFF
SYNC = 0xAA


class FrameError(ValueError):
    """A frame has a good CRC but makes no sense, or values do not fit a frame."""


class FrameType(IntEnum):
    DATA = 0
    HEADER = 1
    CFG1 = 2
    CFG2 = 3
    COMMAND = 4
    CFG3 = 5


class Command(IntEnum):
    OFF = 1
    ON = 2
    HEADER = 3
    CFG1 = 4
    CFG2 = 5
    CFG3 = 6


def seal(unsealed: bytes) -> bytes:
    """Append the CRC."""
    return unsealed + crc_hqx(unsealed, 0xFFFF).to_bytes(2)


def wrap(kind: FrameType, stream_id: int, body: bytes, soc: int = 0) -> bytes:
    size = MIN_SIZE + len(body)
    if size > MAX_SIZE:
        raise FrameError(f"a frame holds {MAX_SIZE} bytes, and this one needs {size}")
    version = 2 if kind is FrameType.CFG3 else 1  # the 2011 edition marks only the frame that it added
    return seal(HEAD.pack(SYNC, kind << 4 | version, size, stream_id, soc, 0) + body)


def type_of(frame: bytes) -> int:
    return frame[1] >> 4


def stream_id_of(frame: bytes) -> int:
    return frame[4] << 8 | frame[5]


def body_of(frame: bytes) -> bytes:
    return frame[HEAD.size : -2]


def encode_command(stream_id: int, command: Command, soc: int = 0) -> bytes:
    return wrap(FrameType.COMMAND, stream_id, command.to_bytes(2), soc)


def decode_command(frame: bytes) -> Command | None:
    """None for a reserved or vendor's code."""
    try:
        return Command(int.from_bytes(body_of(frame)[:2]))
    except ValueError:
        return None


def encode_header(stream_id: int, text: str, soc: int = 0) -> bytes:
    return wrap(FrameType.HEADER, stream_id, text.encode(), soc)


def decode_header(frame: bytes) -> str:
    return decode_text(b" ".join(body_of(frame).split()))


def decode_text(raw: bytes) -> str:
    """A device's text without its padding, and safe to print."""
    raw = raw.partition(b"\0")[0]
    try:
        text = raw.decode()
    except UnicodeDecodeError:
        text = raw.decode("latin-1")
    return one_line(text.strip())
