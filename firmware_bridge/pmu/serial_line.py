"""A PMU on a serial port."""

import contextlib
import os
import termios

import serial

from firmware_bridge.pmu.address import SerialAddress

_READ_BYTES = 1 << 14


class SerialTransport:
    datagrams = False

    def __init__(self, address: SerialAddress) -> None:
        self._address = address
        self._port: serial.Serial | None = None

    def open(self) -> bool:
        line = self._address
        try:
            # Opening also discards what the port holds from before.
            self._port = serial.Serial(
                line.device, line.baud, parity=line.parity, stopbits=line.stop_bits, timeout=0, exclusive=True
            )
        except serial.SerialException as error:
            if isinstance(error.__context__, BlockingIOError):
                raise OSError("another program has the port open") from None
            raise OSError(os.strerror(error.errno) if error.errno else "this is not a serial port") from None
        except (ValueError, termios.error):
            raise OSError(f"the port refuses {line.baud} baud with parity {line.parity}") from None
        return True

    def read(self, now: float) -> list[bytes]:
        assert self._port
        data = self._port.read(_READ_BYTES)
        return [data] if data else []

    def write(self, data: bytes) -> None:
        assert self._port
        os.write(self._port.fileno(), data)  # pyserial's own write spins while the port's buffer is full

    def fileno(self) -> int | None:
        return self._port.fileno() if self._port else None

    def close(self) -> None:
        if self._port:
            with contextlib.suppress(OSError):
                self._port.close()
            self._port = None
