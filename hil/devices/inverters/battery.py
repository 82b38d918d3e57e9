"""The registers in which an emulated inverter shows its battery."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from firmware_bridge.modbus.inverters import Capability
from firmware_bridge.modbus.points import Registers
from firmware_bridge.modbus.register_map import Limit
from hil.faults.inverter import BatteryFigures
from hil.plant.protocol import Plant
from hil.plant.simulation import Simulation
from hil.plant.spec import PlantSpec

DC_VOLTS = 800.0

Battery = Callable[[], Capability]


def plant_battery(plant: Plant, spec: PlantSpec, index: int) -> Battery | None:
    """An external simulator tells nothing of its batteries."""
    rated = spec.ders[index].battery
    if rated is None or not isinstance(plant, Simulation):
        return None

    def read() -> Capability:
        now = plant.storage(index)
        assert now
        return Capability(
            charge_w=1000 * now.charge_kw,
            discharge_w=1000 * now.discharge_kw,
            soc_pct=now.soc_pct,
            soc_min_pct=rated.min_soc_pct,
            soc_max_pct=rated.max_soc_pct,
            energy_wh=1000 * rated.energy_kwh,
        )

    return read


def endless_battery(rating_va: float) -> Battery:
    """For a map that always shows a battery, on a plant that has none."""
    half_full = Capability(charge_w=2 * rating_va, discharge_w=2 * rating_va, soc_pct=50.0, energy_wh=rating_va)
    return lambda: half_full


def falsified(true: Capability, fault: BatteryFigures) -> Capability:
    if fault.reads == "no-value":
        return replace(true, charge_w=math.nan, discharge_w=math.nan, soc_pct=math.nan)
    charge_w, discharge_w = fault.limit_factor * true.charge_w, fault.limit_factor * true.discharge_w
    return replace(true, charge_w=charge_w, discharge_w=discharge_w, soc_pct=fault.soc_pct)


def show(battery: Capability, gauges: Sequence[Limit], registers: Registers) -> None:
    """Each gauge is a point alone, or that times a voltage or a rating."""
    for gauge in gauges:
        (point, *others), value = gauge.factors, getattr(battery, gauge.name)
        point.store(value / others[0].decode(registers) if others else value, registers)
