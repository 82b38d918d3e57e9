"""The registers in which an emulated inverter shows its battery."""

from collections.abc import Callable, Sequence

from firmware_bridge.modbus.inverters import Capability
from firmware_bridge.modbus.points import Registers
from firmware_bridge.modbus.register_map import Limit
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


def show(battery: Capability, gauges: Sequence[Limit], registers: Registers) -> None:
    """Each gauge is a point alone, or that times a voltage or a rating."""
    for gauge in gauges:
        (point, *others), value = gauge.factors, getattr(battery, gauge.name)
        point.store(value / others[0].decode(registers) if others else value, registers)
