"""One meter's registers in SI units, whether its profile lists them or SunSpec discovery found them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from firmware_bridge.modbus.messages import MAX_READ, Request
from firmware_bridge.modbus.meter_profile import MeterProfile
from firmware_bridge.modbus.points import TABLES, Point, plan_reads
from firmware_bridge.modbus.profile import AnyQuantity, Voltage
from firmware_bridge.modbus.sunspec_models import Model

SUNSPEC_MODELS = (203, 213, 204, 214, 202, 212, 201, 211)  # in order of preference
SUNSPEC_LAST = 45  # the offset of the last register that any of them is read at

# Offsets from a model's ID register, as in the SunSpec Alliance's definitions: of the value and of its scale factor.
_INTEGERS = {"to_neutral": (7, 15), "voltage": (11, 15), "frequency": (16, 17), "p": (18, 22), "q": (28, 32)}
_FLOATS = {"to_neutral": 10, "voltage": 18, "frequency": 26, "p": 28, "q": 44}
_TO_LINE = {1: 1.0, 2: 2.0, 3: math.sqrt(3), 4: math.sqrt(3)}  # by a model's last digit: single, split, wye, delta
_PREFIXES = {"k": 1e3, "M": 1e6}


@dataclass(frozen=True, slots=True)
class MeterMap:
    readings: Mapping[str, Point]  # p, frequency, voltage and perhaps q
    poll: tuple[Request, ...]


def listed_map(profile: MeterProfile) -> MeterMap:
    readings = {name: _point(quantity, profile) for name, quantity in profile.readings if quantity}
    return _planned(readings, profile, profile.read_gap)


def sunspec_points(model: Model) -> dict[str, Point]:
    """The readings, and the voltage `to_neutral`, which is scaled to line to line."""
    at = model.address
    if model.id < 210:
        points = {name: Point(at + own, "int16", scale_factor=at + power) for name, (own, power) in _INTEGERS.items()}
    else:
        points = {name: Point(at + own, "float32") for name, own in _FLOATS.items()}
    return points | {"to_neutral": replace(points["to_neutral"], scale=_TO_LINE[model.id % 10])}


def sunspec_map(model: Model, profile: MeterProfile, between_lines: bool = True) -> MeterMap:
    points = sunspec_points(model)
    to_neutral = points.pop("to_neutral")
    return _planned(points if between_lines else points | {"voltage": to_neutral}, profile, MAX_READ)


def _planned(readings: Mapping[str, Point], profile: MeterProfile, gap: int) -> MeterMap:
    states = [Point(status.place) for status in (profile.running, profile.breaker) if status]
    return MeterMap(readings, plan_reads([*readings.values(), *states], gap, largest=profile.largest_read))


def _point(quantity: AnyQuantity, profile: MeterProfile) -> Point:
    scale = quantity.scale * _PREFIXES.get(quantity.unit[0], 1.0)
    if isinstance(quantity, Voltage) and quantity.line_to_neutral:
        scale *= math.sqrt(3)
    table = TABLES[quantity.table]
    return Point(
        table + quantity.address,
        quantity.type,
        -scale if quantity.invert else scale,
        scale_factor=None if quantity.scale_factor is None else table + quantity.scale_factor,
        low_word_first=(quantity.word_order or profile.word_order) == "low-first",
    )
