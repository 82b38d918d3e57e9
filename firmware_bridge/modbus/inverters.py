"""What the controller needs from its inverters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

from pydantic import Field

from akooc._files.toml import Section
from firmware_bridge.modbus.addresses import Url
from firmware_bridge.value import value


class InverterSettings(Section):
    """A `[der.inverter]` table. Inverters with one address and different units share a connection or a line."""

    # `tcp://HOST[:502]` for Modbus TCP, `rtu+tcp://HOST:PORT` for RTU frames through a transparent converter, or
    # `serial:///dev/ttyUSB0?baud=19200` for RTU, which also takes `&parity=` (N, E or O; N), `&stop_bits=` (1) and
    # `&turnaround_ms=` (5). Add `?baud=` to a gateway's or converter's URL, so that timeouts and the line's budget
    # allow for the line behind it.
    url: Url
    unit: int = Field(1, ge=0, le=255)  # the Modbus unit number
    profile: str = "akooc"  # its register map: a built-in name, or a path from the site file
    min_interval_s: float | None = Field(None, ge=0, le=60)  # replaces the profile's value
    request_gap_s: float | None = Field(None, ge=0, le=5)  # replaces the profile's value
    timeout_s: float | None = Field(None, gt=0, le=10)  # replaces the profile's value
    reversion_s: float | None = Field(None, ge=0.05, le=3600)  # replaces the profile's reversion time
    refresh_s: float | None = Field(None, gt=0, le=60)  # replaces the profile's value


@value
class Setpoint:
    """The droop's reference powers P* and Q*. Generation is positive."""

    p_w: float
    q_var: float


# Offered in place of None by a controller that is meant to be in control, and has no setpoint for this inverter now.
# The driver then looks after one that an earlier controller left holding a setpoint, or about to trip.
STAND_BY = Setpoint(math.nan, math.nan)


@dataclass(frozen=True, slots=True)
class Inverter:
    """One device, with what it takes to express a setpoint in percent, or as a frequency and a voltage."""

    name: str
    settings: InverterSettings
    rating_va: float
    nominal_hz: float
    nominal_v: float  # line to line
    hz_per_w: float
    v_per_var: float
    fallback: Setpoint  # what it runs on without the controller
    lowest: Setpoint = field(default=Setpoint(0.0, 0.0))  # that the site file allows


@dataclass(frozen=True, slots=True)
class Resolution:
    """How finely a Modbus device measures. A step is that of its register, and zero for a float."""

    refresh_s: float  # the time between new values; it repeats the last ones meanwhile
    step_hz: float = 0.0
    step_v: float = 0.0  # line to line
    step_va: float = 0.0  # the coarser of P and Q


@value
class Readings:
    """A device's own measurements. NaN where it has none."""

    at: float
    p_w: float
    q_var: float
    frequency_hz: float
    voltage_v: float  # line to line
    running: bool  # False only if the device says that it has tripped or stopped
    resolution: Resolution = Resolution(1.0)


@dataclass(frozen=True, slots=True)
class Capability:
    """What a device says that it can give now: the least of its ratings, its settings and its battery's limits.

    It is not yet checked. A figure is NaN if the device should have it, and gave no value or an impossible one.
    """

    charge_w: float = math.inf  # all five are sizes, and infinite where it does not say
    discharge_w: float = math.inf
    absorb_var: float = math.inf
    inject_var: float = math.inf
    apparent_va: float = math.inf
    soc_pct: float | None = None
    soc_min_pct: float | None = None
    soc_max_pct: float | None = None
    energy_wh: float | None = None  # of a full battery
    at: float = math.inf  # when it was read; infinite if that is not known
    problem: str | None = None  # why a figure is NaN


@value
class InverterStatus:
    online: bool  # it answers, and has not been refusing writes
    problem: str | None = None  # why it is not online
    setpoint: Setpoint | None = None  # in force, by the last whole write or read-back; None if unknown
    written_at: float | None = None  # when the last whole setpoint was acknowledged
    readings: Readings | None = None
    pace_s: float = 0.0  # the shortest time between its setpoints
    restarts: int = 0  # times it was found to have rebooted or lost its start-up writes
    writes: int = 0
    failures: int = 0
    lacks: tuple[str, ...] = ()  # what control needs and it has not; it goes offline once it is offered a setpoint
    foreign_writes: int = 0  # polls that found a write by another client
    capability: Capability | None = None  # read about once a second; None if it states none


class Inverters(Protocol):
    """All of a site's Modbus devices. No method waits for I/O."""

    def offer(self, setpoints: Sequence[Setpoint | None], now: float) -> None:
        """Replace each device's pending setpoint. None and `STAND_BY` withdraw it.

        Start-up writes and heartbeats follow offers alone, so a device that is offered nothing gets no write of any
        kind, and one whose controller stalls reverts. One that would hold or trip is ramped to its fallback instead.
        """

    def hand_back(self, now: float) -> bool:
        """For a stop, after each offer: ramp out those that would hold or trip, and say whether that is over."""

    def status(self, now: float) -> tuple[InverterStatus, ...]: ...

    def bits(self, now: float) -> tuple[bool | None, ...]:
        """The watched `RegisterBit`s, in order. None where a bit could not be read lately."""

    def close(self) -> None: ...
