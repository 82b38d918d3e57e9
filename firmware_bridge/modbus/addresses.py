"""Where a site file says that a device or a status bit is."""

from typing import Annotated

from pydantic import AfterValidator, Field

from akooc._files.toml import Section
from firmware_bridge.modbus.endpoint import parse_endpoint


def _checked(url: str) -> str:
    parse_endpoint(url)
    return url


Url = Annotated[str, AfterValidator(_checked)]


class RegisterBit(Section):
    """A status bit that is read from a holding register."""

    url: Url  # the device's address, written as an inverter's is
    unit: int = Field(1, ge=0, le=255)  # the Modbus unit number
    address: int = Field(ge=0, le=0xFFFF)  # the register's address
    bit: int = Field(0, ge=0, le=15)  # which bit, from 0
    timeout_s: float | None = Field(None, gt=0, le=10)  # the wait for a reply, for a unit that is not also an inverter
