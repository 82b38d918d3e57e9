"""A serial port, for a PMU or for Modbus."""

import fcntl
import os
import select
import termios
from concurrent.futures import Future
from contextlib import suppress
from functools import partial

import serial

from firmware_bridge.transport import in_background, is_ready

_READ_BYTES = 4096  # all that the system hands over at once


def open_port(path: str, baud: int, parity: str, stop_bits: int) -> serial.Serial:
    """Non-blocking, locked against other programs, and emptied. Raises OSError with the cause in plain words."""
    try:
        port = serial.Serial(path, baud, parity=parity, stopbits=stop_bits, timeout=0, exclusive=True)
    except serial.SerialException as error:
        if isinstance(error.__context__, BlockingIOError):
            raise OSError("another program has the port open") from None
        raise OSError(os.strerror(error.errno) if error.errno else "this is not a serial port") from None
    except (ValueError, termios.error):
        raise OSError(f"the port refuses {baud} baud with parity {parity}") from None
    # Otherwise an FTDI adapter holds each reply for up to 16 ms. Many other ports have no such setting.
    with suppress(ValueError, NotImplementedError):
        port.set_low_latency_mode(True)
    return port


class SerialTransport:
    """A USB adapter that hangs can take many seconds to open or to close, so both are done in the background."""

    datagrams = False

    def __init__(self, path: str, baud: int, parity: str, stop_bits: int) -> None:
        self._open = partial(open_port, path, baud, parity, stop_bits)
        self._opening: Future[serial.Serial] | None = None
        self._port: serial.Serial | None = None

    def open(self) -> bool:
        self._opening = self._opening or in_background(self._open)
        if not self._opening.done():
            return False
        opened, self._opening = self._opening, None
        self._port = opened.result()
        return True

    def read(self, now: float) -> list[bytes]:
        assert self._port
        if not is_ready(self._port.fileno(), select.POLLIN):
            return []
        if not (data := os.read(self._port.fileno(), _READ_BYTES)):
            raise ConnectionError("the port has gone")
        return [data]

    def write(self, data: bytes) -> None:
        """pyserial's own write spins while the port's buffer is full."""
        assert self._port
        if os.write(self._port.fileno(), data) < len(data):
            raise BlockingIOError("it takes no more data")

    def fileno(self) -> int | None:
        return self._port.fileno() if self._port else None

    def close(self) -> None:
        if self._port:
            fcntl.flock(self._port.fileno(), fcntl.LOCK_UN)  # so that it can be opened again at once
            in_background(self._port.close)
            self._port = None

    reset = close
