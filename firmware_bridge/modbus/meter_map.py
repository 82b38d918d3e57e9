"""One meter's registers in SI units, whether its profile lists them or SunSpec discovery found them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from firmware_bridge.modbus import sunspec
from firmware_bridge.modbus.messages import MAX_READ, Request
from firmware_bridge.modbus.meter_profile import MeterProfile
from firmware_bridge.modbus.points import TABLES, Point, plan_reads
from firmware_bridge.modbus.sunspec_models import Model

SUNSPEC_MODELS = (203, 213, 204, 214, 202, 212, 201, 211)  # in order of preference
SUNSPEC_LAST = 45  # the offset of the last register that any of them is read at


@dataclass(frozen=True, slots=True)
class MeterMap:
    readings: Mapping[str, Point]  # p, frequency, voltage and perhaps q
    poll: tuple[Request, ...]


def listed_map(profile: MeterProfile) -> MeterMap:
    readings = {name: each.point(TABLES[each.table], profile.word_order) for name, each in profile.readings if each}
    return _planned(readings, profile, profile.read_gap)


def sunspec_map(model: Model, profile: MeterProfile, between_lines: bool = True) -> MeterMap:
    return _planned(sunspec.readings(model, between_lines), profile, MAX_READ)


def _planned(readings: Mapping[str, Point], profile: MeterProfile, gap: int) -> MeterMap:
    readings = {name: replace(point, no_values=profile.no_values(point.type)) for name, point in readings.items()}
    states = [Point(status.place) for status in (profile.running, profile.breaker) if status]
    return MeterMap(readings, plan_reads([*readings.values(), *states], gap, largest=profile.largest_read))
