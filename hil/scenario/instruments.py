"""What is true of the instrument at a place, be it a PMU, a meter or an inverter that reads itself."""

import math
from typing import NamedTuple

from edge.site.file import Site
from edge.site.meters import Measurement
from firmware_bridge.modbus.device import load_device
from firmware_bridge.modbus.meter_map import listed_map
from firmware_bridge.modbus.meter_profile import load_meter_profile
from hil.devices.meters.settings import INVERTER, Instrument
from hil.devices.pmus.settings import PmuDevice
from hil.scenario.file import Scenario


class Misreading(NamedTuple):
    """What the controller gets over what is true, after the site file's corrections."""

    voltage: float
    current: float
    turn_deg: float  # of the current against the voltage, from 0 to 180


def instrument(scenario: Scenario, name: str) -> PmuDevice | Instrument:
    return scenario.instruments.get(name) or scenario.pmus.device(name)


def misreading(device: PmuDevice | Instrument, site: Site, point: Measurement) -> Misreading:
    true = device.wiring if isinstance(device, PmuDevice) else device
    claimed = {meter.name: meter for meter in site.modbus_meters}[point.meter] if point.meter else point
    turn_deg = 180 * (claimed.reverse_current != true.reversed_current) + point.current_shift_deg
    turn_deg -= point.voltage_shift_deg
    if isinstance(device, PmuDevice):
        turn_deg += device.wiring.current_shift_deg - device.wiring.voltage_shift_deg
    return Misreading(
        claimed.voltage_ratio * true.voltage_ratio,
        claimed.current_ratio * true.current_ratio,
        abs(math.remainder(turn_deg, 360)),
    )


def reading_steps(scenario: Scenario, site: Site, name: str) -> dict[str, float]:
    """Of `p`, `q`, `frequency` and `voltage`, in W, var, Hz and V, for those whose registers have a fixed step."""
    if (device := scenario.instruments.get(name)) is None:
        return {}
    if device.by == INVERTER:
        inverter = next(each for each in site.inverters() if each.name == name)
        points = load_device(inverter, site.control.period_s).expected_map().readings
    else:
        points = listed_map(load_meter_profile(device.by)).readings
    return {key: abs(p.scale) for key, p in points.items() if p.type != "float32" and p.scale_factor is None}
