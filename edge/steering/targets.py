"""An island's target frequency and voltage: each ramps toward a goal, as far as its bounds let it."""

import math
from collections.abc import Iterable

import numpy as np

from edge.site.events import Event
from edge.site.guards import Steering as Guard
from edge.steering.island import Island
from edge.steering.sources import ROOM, Bound


def reach(island: Island, axis: int, most: float) -> tuple[float, float]:
    """The lowest and the highest target for which the setpoints have room, within `most` of nominal."""
    free = island.free
    if axis:
        beside_p = np.sqrt(np.maximum(island.rating**2 - island.in_force.real**2, 0.0))
        limits, power, stiffness = np.array([-beside_p, beside_p]), island.power.imag, island.stiffness.imag
    else:
        limits, power, stiffness = island.room.most, island.power.real, island.stiffness.real
    low, high = (Guard.room * limits - power)[:, free].sum(axis=1) / stiffness[free].sum()
    return max(min(low, 0.0), -most), min(max(high, 0.0), most)


def moved(
    target: float, speed: float, bounds: Iterable[Bound], within: tuple[float, float], axis: int, seconds: float
) -> tuple[float, Event | None]:
    """The target after this cycle, and the cause of any bound that held it back."""
    cause, ramp = None, Guard.ramp[axis]
    low, high = ((end - target) / Guard.near_s for end in within)
    for bound in (*sorted(bounds, key=lambda bound: bound.rank), Bound(ROOM, low, high)):
        if not bound.low <= speed <= bound.high:
            speed, cause = min(max(speed, bound.low), bound.high), bound.cause or cause
    return target + math.copysign(min(abs(speed), ramp), speed) * min(seconds, Guard.near_s), cause


def voltage_speed(island: Island, gap: float, most: float) -> float:
    """To close a `gap` in the voltage elsewhere, with no DER further than `most` from nominal."""
    low, high = 1 - most - island.voltage.min(), 1 + most - island.voltage.max()
    return float(Guard.voltage_gain * (min(max(gap, low), high) if low < high else (low + high) / 2))
