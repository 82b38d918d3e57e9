"""What one cycle takes in."""

from typing import NamedTuple

from edge.site.events import Events
from edge.site.fleet import Flags, Floats, Powers
from edge.site.orders import NO_ORDERS, Orders
from firmware_bridge.modbus.inverters import InverterStatus
from firmware_bridge.value import value


@value
class Sample:
    """One PMU's values, as positive sequence with the site's corrections applied, but not yet checked."""

    time_s: float  # the PMU's time stamp
    arrived_at: float  # on the controller's monotonic clock
    voltage_v: complex  # line to neutral
    current_a: complex  # out of the DER; NaN if the site names no current channel
    frequency_hz: float
    valid: bool
    synchronised: bool
    configuration: int  # counts the changes to this station's configuration


@value
class Inputs:
    """All that a cycle depends on, so that the same inputs always give the same setpoints."""

    now: float
    late_s: float
    stopping: bool
    samples: tuple[Sample | None, ...]  # by DER; None before the first frame
    pmu_problems: tuple[str | None, ...]  # by DER
    inverters: tuple[InverterStatus, ...]
    signals: tuple[bool | None, ...]  # in the order of `Site.signals`
    orders: Orders = NO_ORDERS  # the same object until they change
    meters: tuple[Sample | str | None, ...] = ()  # in the order of `Site.meters`; text says why there is no sample


class Course(NamedTuple):
    """How the steering shifts the site that the law is shown. Arrays have one entry for each DER."""

    target: Powers  # from nominal: the rate in rad/s, and as the imaginary part the voltage
    offset: Floats  # active power that it carries on top of what the law gives it
    withdrawn: Flags  # from the law, since it is out of service
    own: Powers  # the setpoints of those
    proven: Flags  # its frequency has followed far where full batteries or the tie led it, so nothing else holds it


@value
class Sent:
    """What a cycle did, which is all that the next one knows of it."""

    power: Powers  # the setpoints, or the last that each DER had
    engaged: Flags  # the DERs that get them; in shadow mode, that would
    controlling: bool = False
    events: Events = ()
    written: bool = False  # some setpoint went to an inverter
    course: Course | None = None  # None while there is nothing to steer
