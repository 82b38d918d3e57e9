"""Where a site file says that a status bit is read."""

from typing import Self

from pydantic import model_validator

from akooc._files.toml import Section
from firmware_bridge.modbus.addresses import RegisterBit


class DigitalBit(Section):
    """A status bit that is read from a PMU's digital channel, or from every PMU that has the channel."""

    pmu: str | None = None  # without it, every PMU that has the channel is read, and all fresh copies must be on
    station: str | None = None  # needed if the stream has several
    channel: str  # the digital channel's name


class Signal(Section):
    """One status bit, from either a PMU or a Modbus device."""

    digital: DigitalBit | None = None  # a PMU's digital channel
    modbus: RegisterBit | None = None  # a coil, a discrete input or a bit of a register
    invert: bool = False  # the bit has the opposite sense

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.digital is None) == (self.modbus is None):
            raise ValueError("give exactly one of digital and modbus")
        return self


class RunningBit(Signal):
    """It is on while the set's breaker is closed, and may come on earlier, as the engine starts.

    Where several PMUs have the channel, the set counts as stopped only if all fresh copies are off.
    """
