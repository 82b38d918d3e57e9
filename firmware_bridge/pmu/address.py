"""The URLs that name a PMU's link."""

from dataclasses import dataclass
from urllib.parse import parse_qsl, unquote, urlsplit

_DEFAULT_PORTS = {"tcp": 4712, "udp": 4713}
_FORMS = "tcp://HOST:PORT, udp://HOST:PORT or serial:///dev/ttyUSB0?baud=115200"


@dataclass(frozen=True, slots=True)
class NetworkAddress:
    scheme: str
    host: str
    port: int
    local_port: int = 0  # for a UDP device that answers to a fixed port


@dataclass(frozen=True, slots=True)
class SerialAddress:
    device: str
    baud: int = 115200
    parity: str = "N"
    stop_bits: int = 1


def parse_url(url: str) -> NetworkAddress | SerialAddress:
    """Raises ValueError with the cause."""
    try:
        parts = urlsplit(url.strip())
    except ValueError:
        raise ValueError(f"'{url}' is not of the form {_FORMS}") from None
    options = dict(parse_qsl(parts.query.lower(), keep_blank_values=True))
    address: NetworkAddress | SerialAddress
    if parts.scheme == "serial" and (parts.netloc or parts.path):
        parity = options.pop("parity", "n")
        if parity not in ("n", "e", "o", "none", "even", "odd"):
            raise ValueError(f"'{url}': parity must be N, E or O")
        baud, stop_bits = _whole(url, options, "baud", 115200, 4_000_000), _whole(url, options, "stop_bits", 1, 2)
        address = SerialAddress(unquote(parts.netloc + parts.path), baud, parity[0].upper(), stop_bits)
        known = "baud, parity and stop_bits"
    elif parts.scheme in _DEFAULT_PORTS and parts.path in ("", "/") and (parts.hostname or parts.scheme == "udp"):
        try:
            port = parts.port
        except ValueError:
            port = 0
        if port == 0:
            raise ValueError(f"'{url}': the port must be a number from 1 to 65535")
        local_port = _whole(url, options, "local_port", 0, 0xFFFF) if parts.scheme == "udp" else 0
        host = parts.hostname or "0.0.0.0"
        address = NetworkAddress(parts.scheme, host, port or _DEFAULT_PORTS[parts.scheme], local_port)
        known = "local_port" if parts.scheme == "udp" else "none"
    else:
        raise ValueError(f"'{url}' is not of the form {_FORMS}")
    if options:
        raise ValueError(f"'{url}': unknown option '{next(iter(options))}'; {parts.scheme} takes {known}")
    return address


def _whole(url: str, options: dict[str, str], key: str, default: int, highest: int) -> int:
    text = options.pop(key, None)
    if text is None:
        return default
    if not (text.isdecimal() and len(text) < 10 and 1 <= int(text) <= highest):
        raise ValueError(f"'{url}': {key} must be a whole number from 1 to {highest}")
    return int(text)
