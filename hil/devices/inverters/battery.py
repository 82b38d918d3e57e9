"""The registers in which an emulated inverter shows its battery."""

from collections.abc import Callable, Sequence

from firmware_bridge.modbus.inverters import Capability
from firmware_bridge.modbus.points import Registers
from firmware_bridge.modbus.register_map import Limit

DC_VOLTS = 800.0

Battery = Callable[[], Capability]


def show(battery: Capability, gauges: Sequence[Limit], registers: Registers) -> None:
    """Each gauge is a point alone, or that times a voltage or a rating."""
    for gauge in gauges:
        (point, *others), value = gauge.factors, getattr(battery, gauge.name)
        point.store(value / others[0].decode(registers) if others else value, registers)
