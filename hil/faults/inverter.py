"""Faults of an inverter's Modbus interface. The emulated inverter plays them, so they are alike on both clocks."""

from typing import ClassVar, Literal

from pydantic import Field, PositiveFloat

from hil.faults.base import Fault


class InverterFault(Fault):
    where = "inverter"
    aimed_at = "der"


class RequestFault(InverterFault):
    """It strikes each request with a probability."""

    severity: ClassVar = {"probability": (0.2, 1.0)}

    probability: float = Field(1.0, gt=0, le=1)  # the chance for each request
    writes_only: bool = False  # reads are spared


class Silent(RequestFault, kind="inverter-silent", words="Modbus requests to {} get no answer"):
    """An inverter neither acts on requests nor answers them."""


class Late(RequestFault, kind="inverter-late", words="Modbus answers from {} come late"):
    """An inverter acts on requests at once, and answers delay_s late."""

    severity: ClassVar = {"delay_s": (0.01, 0.5)}

    delay_s: float = Field(0.2, gt=0, le=60)  # how late


class Refuses(RequestFault, kind="inverter-exception", words="Modbus requests to {} are refused"):
    """An inverter refuses requests with a Modbus exception code."""

    code: int = Field(4, ge=1, le=255)  # the exception's code


class Reset(RequestFault, kind="inverter-reset", words="The Modbus connection to {} is reset"):
    """An inverter resets its TCP connection at each request. On a serial line it stays silent."""


class HalfWrite(InverterFault, kind="inverter-half-write", words="Only the P setpoint acts in {}"):
    """An inverter takes the P half of each setpoint, and refuses the Q half or drops it unannounced."""

    acknowledges: bool = False  # it acknowledges the half that it drops


class Ignores(InverterFault, kind="inverter-ignores", words="Setpoints are acknowledged by {}, but ignored"):
    """An inverter acknowledges setpoints and reads them back, but does not act on them."""


class OtherWriter(InverterFault, kind="inverter-other-writer", words="A second Modbus client writes to {}"):
    """Another Modbus client writes every interval_s: the setpoint that it first found, plus a wavering p_kw."""

    drawn = False  # what the other does to the plant is not the controller's doing

    p_kw: float = Field(2.0, ge=-1e6, le=1e6)  # what it adds
    interval_s: float = Field(0.1, ge=0.01, le=3600)  # the time between writes; it sends no heartbeat


class BatteryFigures(InverterFault, kind="battery-figures", words="The figures for the battery of {} go wrong"):
    """An inverter's figures for its battery are wrong, read "no value", or are refused with exception 4."""

    severity: ClassVar = {"soc_pct": (0.0, 100.0), "limit_factor": (0.0, 2.0)}

    reads: Literal["wrong", "no-value", "refused"] = "wrong"  # what becomes of them; the battery itself is sound
    soc_pct: float = Field(0.0, ge=0, le=600)  # the wrong state of charge
    limit_factor: float = Field(1.0, ge=0, le=1000)  # the wrong limits on charge and discharge, over the true ones


class Reboot(InverterFault, kind="inverter-reboot", words="The communications card of {} reboots"):
    """An inverter's communications card is silent for duration_s, and returns with default registers and setpoints."""

    duration_s: PositiveFloat | None = 1.0  # how long it is silent
