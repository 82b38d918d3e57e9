"""What an inverter says of its own ratings, and whether a site file can be meant for it."""

import math
from dataclasses import dataclass

from firmware_bridge.modbus.inverters import Inverter
from firmware_bridge.modbus.messages import Conversation, Failure
from firmware_bridge.modbus.points import Registers, fetch
from firmware_bridge.modbus.register_map import RegisterMap

MISFIT = 0.1  # further off than this is a mistake, and no rounding or voltage schedule


@dataclass(frozen=True, slots=True)
class Nameplate:
    """None where the device or its profile does not say."""

    rating_va: float | None = None
    nominal_v: float | None = None
    nominal_hz: float | None = None


def read_nameplate(found: RegisterMap, registers: Registers) -> Conversation[Nameplate]:
    try:
        yield from fetch(found.reads(found.ratings.values()), registers)
    except Failure as failure:
        if failure.kind != "refused":
            raise
        return Nameplate()
    rated = {name: value for name, point in found.ratings.items() if (value := point.decode(registers)) > 0}
    return Nameplate(rated.get("va") or rated.get("p"), rated.get("voltage"), rated.get("frequency"))


def misfit(inverter: Inverter, plate: Nameplate) -> str | None:
    """A rating below the device's own is safe. A voltage may be stated from line to neutral."""
    wrong = []
    if plate.rating_va and inverter.rating_va > (1 + MISFIT) * plate.rating_va:
        wrong.append(f"{plate.rating_va / 1000:g} kVA, and rating_kva is {inverter.rating_va / 1000:g}")
    if plate.nominal_v and all(abs(k * plate.nominal_v / inverter.nominal_v - 1) > MISFIT for k in (1, math.sqrt(3))):
        wrong.append(f"{plate.nominal_v:g} V, and voltage_v is {inverter.nominal_v:g}")
    if plate.nominal_hz and abs(plate.nominal_hz / inverter.nominal_hz - 1) > MISFIT:
        wrong.append(f"{plate.nominal_hz:g} Hz, and nominal_hz is {inverter.nominal_hz:g}")
    return f"its nameplate says {'; '.join(wrong)}" if wrong else None
