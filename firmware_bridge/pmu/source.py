"""What the controller needs from a stream of PMU frames."""

from ipaddress import ip_address
from typing import Literal, Protocol, Self

from pydantic import Field, field_validator, model_validator

from akooc._files.toml import Section
from firmware_bridge.c37118.frames import DataFrame
from firmware_bridge.pmu.address import NetworkAddress, parse_url


class PmuSettings(Section):
    """A `[[pmu]]` table: one stream, from a PMU or a concentrator."""

    name: str
    url: str
    stream_id: int = Field(1, ge=0, le=0xFFFF)
    senders: tuple[str, ...] = Field((), max_length=16)  # makes a udp:// URL the place to listen for spontaneous data
    config_frame: Literal[2, 3] = 2  # the kind to ask for first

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
