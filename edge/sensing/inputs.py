"""What one cycle takes in."""

from dataclasses import dataclass
from typing import NamedTuple

from edge.sensing.nameplate import Pair
from edge.site.orders import NO_ORDERS, Orders
from firmware_bridge.modbus.inverters import InverterStatus, Resolution
from firmware_bridge.value import value


@value
class Sample:
    """One place's values, as positive sequence with the site's corrections applied, but not yet checked.

    A Modbus device has no angle and no clock. Its voltage is real, and both times are that of the reply.
    """

    time_s: float  # the PMU's time stamp
    arrived_at: float  # on the controller's monotonic clock
    voltage_v: complex  # line to neutral
    # Out of the DER; NaN if the site names no current channel. From Modbus, the real part is NaN without P, and the
    # imaginary part without Q.
    current_a: complex
    frequency_hz: float
    valid: bool
    synchronised: bool
    configuration: int  # counts the changes to this station's configuration
    resolution: Resolution | None = None  # of a Modbus device; None for a PMU

    @property
    def power_va(self) -> complex:
        """P + jQ. It keeps the P of a device that gives no Q, which any complex product or quotient would lose."""
        if self.resolution is None:
            return 3 * self.voltage_v * self.current_a.conjugate()
        return complex(3 * self.voltage_v.real * self.current_a.real, -3 * self.voltage_v.real * self.current_a.imag)


@value
class Inputs:
    """All that a cycle depends on, so that the same inputs always give the same setpoints."""

    now: float
    late_s: float
    stopping: bool
    samples: tuple[Sample | None, ...]  # by DER; None before the first frame or reply
    pmu_problems: tuple[str | None, ...]  # by DER, of whatever measures it
    inverters: tuple[InverterStatus, ...]
    signals: tuple[bool | None, ...]  # in the order of `Site.signals`
    orders: Orders = NO_ORDERS  # the same object until they change
    meters: tuple[Sample | str | None, ...] = ()  # in the order of `Site.meters`; text says why there is no sample


@dataclass(slots=True)
class Command:
    """What one DER was last sent, and to what end."""

    setpoint: complex  # for a DER that gets none, the last that it had
    engaged: bool = False  # it gets that setpoint; in shadow mode, it would
    target: Pair = (0.0, 0.0)  # the frequency in rad/s and the voltage, from nominal, at which the setpoint aims
    offset: float = 0.0  # the active power that it carries on top of what the law gives it
    restoring: bool = False  # its frequency is mostly restored, toward a target that stands still


class Sent(NamedTuple):
    """What a cycle did, which is all that the next one knows of it."""

    ders: list[Command]
    controlling: bool = False
    written: bool = False  # some setpoint went to an inverter
