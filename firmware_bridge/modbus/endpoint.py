"""Where Modbus devices are reached, and how long a request occupies a serial line."""

from dataclasses import dataclass, field
from typing import Literal
from urllib.parse import parse_qsl, unquote, urlsplit

from akooc._files.errors import InputError
from firmware_bridge.modbus.messages import WRITE_MANY, WRITE_ONE, Request

_FORMS = "tcp://HOST[:PORT], rtu+tcp://HOST:PORT or serial:///dev/PORT?baud=RATE"
_LINE_OPTIONS = ("baud", "parity", "stop_bits", "turnaround_ms")


@dataclass(frozen=True, slots=True)
class Line:
    """An RS-485 line with 8 data bits."""

    baud: int
    parity: str = "N"
    stop_bits: int = 1
    turnaround_s: float = 0.005  # what a device takes to begin its reply

    @property
    def byte_s(self) -> float:
        return (9 + (self.parity != "N") + self.stop_bits) / self.baud

    @property
    def pause_s(self) -> float:
        """The silence that ends a frame: 3.5 characters, and a fixed time above 19200 baud."""
        return 0.00175 if self.baud > 19200 else 3.5 * self.byte_s

    def request_s(self, request: Request) -> float:
        return frame_sizes(request)[0] * self.byte_s + self.pause_s

    def exchange_s(self, request: Request) -> float:
        return sum(frame_sizes(request)) * self.byte_s + 2 * self.pause_s + self.turnaround_s


def frame_sizes(request: Request) -> tuple[int, int]:
    """The bytes in an RTU request and in its reply."""
    if request.function == WRITE_MANY:
        return 9 + 2 * request.size, 8
    return 8, 8 if request.function == WRITE_ONE else 5 + request.read_bytes


@dataclass(frozen=True, slots=True)
class Endpoint:
    """One connection or serial port. URLs that name the same one compare equal."""

    scheme: Literal["tcp", "rtu+tcp", "serial"]
    host: str  # or the serial port's path
    port: int = 0
    line: Line | None = field(default=None, compare=False)  # also the line behind a gateway, if the URL gives it

    @property
    def rtu(self) -> bool:
        return self.scheme != "tcp"

    def exchange_s(self, request: Request) -> float:
        return self.line.exchange_s(request) if self.line else 0.0

    def __str__(self) -> str:
        if self.scheme == "serial":
            return f"serial://{self.host}"
        return f"{self.scheme}://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"


def parse_endpoint(url: str) -> Endpoint:
    try:
        return _parse(url.strip())
    except ValueError as error:
        raise InputError(f"'{url}' is not a Modbus address: {error}") from None


def _parse(url: str) -> Endpoint:
    parts = urlsplit(url)
    if parts.scheme not in ("tcp", "rtu+tcp", "serial") or "://" not in url:
        raise ValueError(f"use {_FORMS}")
    line = _line(dict(parse_qsl(parts.query, keep_blank_values=True)))
    if parts.scheme == "serial":
        path = unquote(parts.netloc + parts.path)
        if not path or "\0" in path or line is None:
            raise ValueError("give the port and its rate, as in serial:///dev/ttyUSB0?baud=19200")
        return Endpoint("serial", path, line=line)
    if not parts.hostname or parts.path.strip("/") or parts.username or parts.port == 0:
        raise ValueError(f"use {_FORMS}")
    parts.hostname.encode("idna")  # raises for an empty or overlong label
    if parts.scheme == "tcp":
        return Endpoint("tcp", parts.hostname, parts.port or 502, line)
    if parts.port is None:
        raise ValueError("RTU over TCP has no usual port, so give the converter's")
    return Endpoint("rtu+tcp", parts.hostname, parts.port, line)


def _line(options: dict[str, str]) -> Line | None:
    if not options:
        return None
    for name in options:
        if name not in _LINE_OPTIONS:
            raise ValueError(f"'{name}' is not one of its options, which are {', '.join(_LINE_OPTIONS)}")
    baud, stop_bits = options.get("baud", ""), options.get("stop_bits", "1")
    parity = options.get("parity", "N").upper()
    turnaround = options.get("turnaround_ms", "5")
    if not baud.isdecimal() or not 300 <= int(baud) <= 4_000_000:
        raise ValueError("baud must be a whole number from 300 to 4000000")
    if parity not in ("N", "E", "O", "NONE", "EVEN", "ODD"):
        raise ValueError("parity must be N, E or O")
    if stop_bits not in ("1", "2"):
        raise ValueError("stop_bits must be 1 or 2")
    if not turnaround.replace(".", "", 1).isdecimal() or float(turnaround) > 1000:
        raise ValueError("turnaround_ms must be a number from 0 to 1000")
    return Line(int(baud), parity[0], int(stop_bits), float(turnaround) / 1000)
