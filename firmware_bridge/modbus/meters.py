"""What the controller needs from its meters and genset controllers."""

from typing import Protocol

from pydantic import Field

from akooc._files.toml import Section
from firmware_bridge.modbus.addresses import Url
from firmware_bridge.modbus.inverters import Inverters, Readings
from firmware_bridge.value import value


class MeterSettings(Section):
    """A power meter or a genset's controller. It is only ever read, and may share a line or gateway with inverters."""

    name: str = Field(min_length=1, max_length=100)  # its name in a `measurement`, and in messages
    url: Url  # its address, written as an inverter's is
    unit: int = Field(1, ge=0, le=255)  # the Modbus unit number
    profile: str  # its register map: a built-in name, or a path from the site file
    reverse_current: bool = False  # it reads a negative power while its source generates
    # Multiplies its voltage and powers, where the meter has not been given its voltage transformers' ratio.
    voltage_ratio: float = Field(1.0, ge=1e-6, le=1e6)
    current_ratio: float = Field(1.0, ge=1e-6, le=1e6)  # multiplies its powers, likewise
    refresh_s: float | None = Field(None, ge=0.01, le=60)  # replaces the profile's value
    timeout_s: float | None = Field(None, gt=0, le=10)  # replaces the profile's value


@value
class MeterStatus:
    readings: Readings | None  # the last that it gave, with the site's corrections
    problem: str | None  # why it is offline


class Devices(Inverters, Protocol):
    def meter_status(self, now: float) -> tuple[MeterStatus, ...]:
        """In the order of the site's `[[meter]]` tables."""
