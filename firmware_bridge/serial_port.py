"""Opening a serial port, for a PMU or for Modbus."""

import os
import termios
from contextlib import suppress

import serial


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
