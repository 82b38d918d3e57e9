"""What the controller needs from a stream of PMU frames."""

from ipaddress import ip_address
from typing import Literal, Protocol, Self

from pydantic import Field, field_validator, model_validator

from akooc._files.toml import Section
from firmware_bridge.c37118.frames import DataFrame
from firmware_bridge.pmu.address import NetworkAddress, parse_url


class PmuSettings(Section):
    """A `[[pmu]]` table: one stream, from a PMU or a concentrator.

    Multicast, commands on TCP with data on UDP, and the new frames of the 2024 edition are not supported. A link that
    breaks, or brings no data for 2 s (or three frames, if that is longer), is made anew, with at most 0.5 s between
    tries. No step of that blocks the cycle.
    """

    name: str  # what `measurement.pmu` refers to
    # `tcp://HOST[:4712]`, `udp://HOST[:4713][?local_port=N]` or
    # `serial:///dev/ttyUSB0[?baud=115200&parity=N&stop_bits=1]`. On UDP only that host's datagrams count. Give
    # `local_port` if the device answers to a fixed port.
    url: str
    # The stream's id, which may differ from its stations' ids. Without it, commands go to id 1 and the first stream to
    # speak is taken.
    stream_id: int = Field(1, ge=0, le=0xFFFF)
    # IP addresses. They make a URL such as `udp://0.0.0.0:4713` the place to listen for spontaneous data, which streams
    # may share. Data is read once the device has sent its configuration, which may take a minute.
    senders: tuple[str, ...] = Field((), max_length=16)
    # Ask first for CFG-2 or CFG-3. The other is tried after 1 s. Only CFG-3 has names over 16 bytes, and angle offsets.
    config_frame: Literal[2, 3] = 2

    @field_validator("url")
    @classmethod
    def _well_formed(cls, url: str) -> str:
        parse_url(url)
        return url

    @field_validator("senders")
    @classmethod
    def _addresses(cls, senders: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(str(ip_address(sender.strip())) for sender in senders)

    @model_validator(mode="after")
    def _senders_fit(self) -> Self:
        address = parse_url(self.url)
        udp = isinstance(address, NetworkAddress) and address.scheme == "udp"
        if self.senders and not udp:
            raise ValueError("senders is for spontaneous UDP, so it needs a udp:// URL")
        if udp and isinstance(address, NetworkAddress) and address.host in ("0.0.0.0", "::") and not self.senders:
            raise ValueError(f"to listen on {self.url}, name the IP addresses of the senders")
        return self


class PmuSource(Protocol):
    @property
    def problem(self) -> str | None:
        """Why no frames are coming, if that is known."""

    def poll(self, now: float) -> list[DataFrame]:
        """The frames that arrived since the last call. Never blocks or raises; also drives reconnection."""

    def fileno(self) -> int | None:
        """What to wait on for more frames. It may change with each poll."""

    def close(self) -> None: ...
