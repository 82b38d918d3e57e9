"""One device's registers in SI units, whether a profile listed them or SunSpec discovery found them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from firmware_bridge.modbus.inverters import Inverter
from firmware_bridge.modbus.messages import WRITE_MANY, Request
from firmware_bridge.modbus.points import Flag, Point, Text, plan_reads, plan_writes


@dataclass(frozen=True, slots=True)
class Setting:
    """A value that a register must hold."""

    name: str
    point: Point
    value: float
    verify: bool = True  # it can be read back
    flash: bool = False
    after_setpoint: bool = False
    hint: str = ""  # the likely cause of a refusal

    def holds(self, registers: Mapping[int, int]) -> bool:
        return self.point.bits(registers) == self.point.bits_of(self.value, registers)


@dataclass(frozen=True, slots=True)
class Axis:
    """P* in watts or Q* in vars. A frequency or voltage setpoint differs only in its point's scale and offset."""

    command: Point
    in_force: Point | None
    enables: tuple[Setting, ...] = ()  # unless all hold, the device runs on its own setpoint
    mode: Setting | None = None  # unless it holds, the device follows some other register
    timer: Point | None = None  # the reversion time, in seconds
    off: Setting | None = None  # gives the device back its own setpoint


@dataclass(frozen=True, slots=True)
class Heartbeat:
    point: Point
    interval_s: float
    values: tuple[int, ...] = ()  # written in turn; a counter if there are none


@dataclass(frozen=True, slots=True)
class Limit:
    """One source for a field of `Capability`: the product of some points."""

    name: str
    factors: tuple[Point, ...]
    optional: bool = False  # a device may well lack it
    zero_needs: Point | None = None  # unless this is above 0, a 0 means "no value"
    switch: Flag | None = None  # it applies only while this holds
    by_dc_voltage: bool = False  # that is its second factor
    bank: Flag | None = None  # it is one battery bank's, which is connected while this holds

    @property
    def points(self) -> list[Point]:
        flags = [flag.point for flag in (self.switch, self.bank) if flag]
        return [*self.factors, *filter(None, [self.zero_needs]), *flags]


@dataclass(frozen=True)
class RegisterMap:
    axes: tuple[Axis, ...] = ()  # P and Q, or none
    sequence: Point | None = None
    commit: Setting | None = None  # makes what was written act
    startup: tuple[Setting, ...] = ()
    heartbeat: Heartbeat | None = None
    readings: Mapping[str, Point] = field(default_factory=dict)  # p, q, frequency, voltage
    running: tuple[Flag, ...] = ()  # it runs unless one is false
    forming: Flag | None = None
    limits: tuple[Limit, ...] = ()
    has_limits: Flag | None = None  # unless it holds, they are not read
    modes: Mapping[str, Point] = field(default_factory=dict)  # SunSpec's that only commissioning looks at
    islanded: Flag | None = None
    uptime: Point | None = None
    signature: tuple[Setting, ...] = ()
    identity: Mapping[str, Text] = field(default_factory=dict)  # manufacturer, model, serial
    ratings: Mapping[str, Point] = field(default_factory=dict)  # va, p, voltage, frequency
    write_function: int = WRITE_MANY
    read_gap: int = 0
    fences: tuple[int, ...] = ()  # addresses that no read crosses
    models: tuple[int, ...] = ()  # SunSpec's
    lacks: tuple[str, ...] = ()  # what control needs and the device does not have

    def reads(self, points: Iterable[Point | Text | None]) -> tuple[Request, ...]:
        return plan_reads(filter(None, points), self.read_gap, self.fences)

    @property
    def command_points(self) -> list[Point]:
        """What is polled to learn the state of the commands."""
        points = [self.sequence, self.uptime, *(axis.in_force for axis in self.axes)]
        points += [setting.point for setting in self.startup if setting.verify]
        written = [axis.command for axis in self.axes] + [setting.point for setting in self.startup]
        points += [Point(point.scale_factor) for point in written if point.scale_factor is not None]
        return [point for point in points if point]

    @cached_property
    def poll(self) -> tuple[Request, ...]:
        flags = [flag.point for flag in (*self.running, self.forming, self.has_limits) if flag]
        return self.reads([*self.command_points, *self.readings.values(), *flags])

    @cached_property
    def limit_reads(self) -> tuple[Request, ...]:
        return self.reads(point for limit in self.limits for point in limit.points)

    @cached_property
    def ping(self) -> tuple[Request, ...]:
        """For a map with nothing to poll: a read to which even a refusal shows that the device is there."""
        return () if self.poll or not self.axes else self.reads([self.axes[0].command])

    @cached_property
    def value_writes(self) -> list[Request]:
        """The shape of the requests that carry P* and Q*, the lower address first, and then the sequence number."""
        values = sorted((axis.command.address, axis.command.words(0)) for axis in self.axes)
        if self.sequence:
            values.append((self.sequence.address, (0,)))
        return plan_writes(values, self.write_function)

    @property
    def setpoint_writes(self) -> list[Request]:
        return self.value_writes + self.commit_writes

    @cached_property
    def commit_writes(self) -> list[Request]:
        """A request of its own, since a device may act on one request's registers in any order."""
        if self.commit is None:
            return []
        point = self.commit.point
        return plan_writes([(point.address, point.encode(self.commit.value, {}))], self.write_function)

    def too_narrow(self, inverter: Inverter, registers: Mapping[int, int]) -> list[str]:
        """Setpoint registers that cannot hold all that the site file allows."""
        lacks, rating_va = [], inverter.rating_va
        wanted = (("P", "kW", inverter.lowest.p_w), ("Q", "kvar", inverter.lowest.q_var))
        for axis, (name, unit, lowest) in zip(self.axes, wanted, strict=False):
            low, high = axis.command.span(registers)
            holder = f"its {axis.command.type} at register {axis.command.address} ends at"
            if high < 0.999 * rating_va:
                goal = f"the rating of {rating_va / 1000:g} kVA"
                lacks.append(f"a {name} setpoint that reaches {goal}: {holder} {high / 1000:.4g} {unit}")
            if low > lowest + 0.001 * rating_va:
                key = f"{name}_min_{unit}".lower()
                goal = f"{key} = {lowest / 1000:g}: {holder} {low / 1000 + 0.0:.4g} {unit}"
                lacks.append(f"a {name} setpoint that reaches down to {goal}; correct its type, or raise {key}")
        return lacks
