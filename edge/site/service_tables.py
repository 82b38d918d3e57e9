"""The site file's tables for running as a service. Relative paths are beside the site file."""

from ipaddress import ip_address
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import Field, StringConstraints, field_validator

from akooc._files.toml import Section

DEFAULT_LISTEN = "127.0.0.1:9480"

FileName = Annotated[str, StringConstraints(min_length=1, max_length=4096, pattern=r"^[^\x00]*$")]


class RecorderSettings(Section):
    directory: FileName = "recordings"  # made if absent; a relative path is beside the site file
    max_mb: float = Field(1000.0, ge=1.0, le=1e6)  # the cap on all the files together
    flush_s: float = Field(2.0, ge=0.1, le=30.0)  # the time between writes, and so about what a power cut loses


class StatusSettings(Section):
    listen: str = DEFAULT_LISTEN  # `HOST:PORT`, with an IPv6 host in brackets; a port in use is tried every second

    @field_validator("listen")
    @classmethod
    def _is_an_address(cls, listen: str) -> str:
        split_address(listen)
        return listen


class ScadaSettings(StatusSettings):
    listen: str = "127.0.0.1:5502"  # `HOST:PORT`; the systemd unit cannot take a port under 1024
    # the IP addresses that may give orders; with none, it is read-only
    writers: tuple[str, ...] = Field((), max_length=32)
    heartbeat_s: float = Field(10.0, ge=0.5, le=3600.0)  # the master's orders expire after this long with no heartbeat

    @field_validator("writers")
    @classmethod
    def _are_addresses(cls, writers: tuple[str, ...]) -> tuple[str, ...]:
        for writer in writers:
            if not is_one_address(writer):
                raise ValueError(f"'{writer}' is not one master's IP address, such as 192.0.2.7; list each by itself")
        return writers


class OrderSettings(Section):
    """What an order may ask for, and where orders are taken. The ranges can only be narrowed."""

    allow_control: bool = False  # allows `mode=control` at a site that starts in shadow mode
    # an existing folder for the socket and the kept orders; relative to the site file
    directory: FileName | None = None
    frequency_min_hz: float | None = None  # the lowest target; by default 1 % under nominal, and never above nominal
    frequency_max_hz: float | None = None  # the highest target; by default 1 % over nominal, and never below nominal
    voltage_min_pu: float = Field(0.95, ge=0.95, le=1.0)  # the lowest target
    voltage_max_pu: float = Field(1.05, ge=1.0, le=1.05)  # the highest target

    def frequency_range_hz(self, nominal_hz: float) -> tuple[float, float]:
        low, high = self.frequency_min_hz, self.frequency_max_hz
        return nominal_hz * 99 / 100 if low is None else low, nominal_hz * 101 / 100 if high is None else high


class ProcessSettings(Section):
    """Where priority, CPUs or locking are not allowed, the controller names the fix and runs without them."""

    # The `SCHED_FIFO` priority. The systemd unit allows up to 80. Stay under 50, where a real-time kernel runs the
    # network's interrupts. The recorder and the servers run one below.
    priority: int | None = Field(None, ge=1, le=99)
    cpus: tuple[Annotated[int, Field(ge=0, le=4095)], ...] = ()  # the CPUs to run on, from 0; by default, all
    lock_memory: bool = False  # never page out; it needs an unlimited allowance, which the systemd unit gives
    watchdog_device: FileName | None = None  # resets the board when cycles stop; if it cannot be opened, nothing starts


def is_one_address(text: str) -> bool:
    """Whether it is the IP address of one machine."""
    try:
        return not ip_address(text).is_unspecified
    except ValueError:
        return False


def split_address(address: str) -> tuple[str, int]:
    """The host and port of `HOST:PORT`, with an IPv6 host in brackets."""
    try:
        parts = urlsplit(f"//{address}")
        if parts.hostname and parts.port and parts.netloc == address and "@" not in address:
            parts.hostname.encode("idna")
            return parts.hostname, parts.port
    except ValueError:
        pass
    raise ValueError(f"'{address}' is not HOST:PORT, such as {DEFAULT_LISTEN} or [::1]:9480")


def beside(site_path: Path, name: str) -> Path:
    return site_path.absolute().parent / name
