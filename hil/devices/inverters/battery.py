"""The registers in which an emulated inverter shows its battery."""

import math
from collections.abc import Sequence
from dataclasses import replace

from firmware_bridge.modbus.inverters import Capability
from firmware_bridge.modbus.points import Registers
from firmware_bridge.modbus.register_map import Limit
from hil.devices.inverters.response import PowerStage
from hil.faults.inverter import BatteryFigures
from hil.plant.simulation import Simulation


def battery_of(stage: PowerStage) -> Capability | None:
    """An external simulator tells nothing of its batteries."""
    plant = stage.context.plant
    return plant.storage(stage.index) if isinstance(plant, Simulation) else None


def endless_battery(rating_va: float) -> Capability:
    """For a map that always shows a battery, on a plant that has none."""
    return Capability(charge_w=2 * rating_va, discharge_w=2 * rating_va, soc_pct=50.0, energy_wh=rating_va)


def show_battery(
    battery: Capability, fault: BatteryFigures | None, gauges: Sequence[Limit], registers: Registers
) -> None:
    """Each gauge is a point alone, or that times a voltage or a rating."""
    if fault:
        factor, soc_pct = (math.nan, math.nan) if fault.reads == "no-value" else (fault.limit_factor, fault.soc_pct)
        charge_w, discharge_w = factor * battery.charge_w, factor * battery.discharge_w
        battery = replace(battery, charge_w=charge_w, discharge_w=discharge_w, soc_pct=soc_pct)
    for gauge in gauges:
        (point, *others), value = gauge.factors, getattr(battery, gauge.name)
        point.store(value / others[0].decode(registers) if others else value, registers)
