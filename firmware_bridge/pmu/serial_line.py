"""A PMU on a serial port."""

import contextlib
import os

import serial

from firmware_bridge.pmu.address import SerialAddress
from firmware_bridge.serial_port import open_port

_READ_BYTES = 1 << 14


class SerialTransport:
    datagrams = False

    def __init__(self, address: SerialAddress) -> None:
        self._address = address
        self._port: serial.Serial | None = None

    def open(self) -> bool:
        line = self._address
        self._port = open_port(line.device, line.baud, line.parity, line.stop_bits)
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
