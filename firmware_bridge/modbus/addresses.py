"""Where a site file says that a device or a status bit is."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from akooc._files.toml import Section
from firmware_bridge.modbus.endpoint import parse_endpoint
from firmware_bridge.modbus.points import TABLES


def _checked(url: str) -> str:
    parse_endpoint(url)
    return url


Url = Annotated[str, AfterValidator(_checked)]


class Bit(Section):
    """A coil, a discrete input, one bit of a register, or some of a register's values."""

    address: int = Field(ge=0, le=0xFFFF)  # on the wire, so counted from 0
    # What it is read from, with function 3, 4, 1 or 2.
    table: Literal["holding", "input", "coil", "discrete"] = "holding"
    bit: int = Field(0, ge=0, le=15)  # which bit of a register, from 0
    # or it is on while the register has one of these values
    values: tuple[Annotated[int, Field(ge=0, le=0xFFFF)], ...] = Field((), max_length=64)

    @property
    def place(self) -> int:
        """Where it stands in `Registers`."""
        return TABLES[self.table] + self.address

    def is_on(self, word: int) -> bool:
        return word in self.values if self.values else bool(word >> self.bit & 1)

    @model_validator(mode="after")
    def _one_meaning(self) -> Self:
        if self.table in ("coil", "discrete") and (self.bit or self.values):
            raise ValueError("a coil or a discrete input is one bit, so give only its address")
        if self.bit and self.values:
            raise ValueError("give bit or values, and not both")
        return self


class RegisterBit(Bit):
    """A status bit of a Modbus device."""

    url: Url  # the device's address, written as an inverter's is
    unit: int = Field(1, ge=0, le=255)  # the Modbus unit number
    timeout_s: float | None = Field(None, gt=0, le=10)  # the wait for a reply, for a unit that is no inverter or meter
