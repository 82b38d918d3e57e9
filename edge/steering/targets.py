"""An island's target frequency and voltage: each ramps toward a goal, as far as its bounds let it."""

import math
from collections.abc import Iterable

import numpy as np

from edge.site.events import Event
from edge.site.file import Site
from edge.site.fleet import Floats
from edge.site.guards import Steering as Guard
from edge.steering.island import Island
from edge.steering.places import Around
from edge.steering.sources import ROOM, Bound, battery_bounds


def rate_speed(site: Site, island: Island, around: Around, target: float, goal: float) -> tuple[float, Event | None]:
    """How fast the target frequency is to move, and the cause of any bound that holds it back."""
    widest = max(site.steering.frequency_pct / 100, Guard.resync_pu if around.attempt else 0.0)
    most = max(math.tau * site.nominal_hz * widest, abs(goal))
    reach = _reach(island, island.room.most, island.power.real, island.stiffness.real, most)
    speed = (goal - target) / Guard.near_s
    if around.attempt:
        loading = island.power.real.sum() / island.rating.sum()
        speed = (around.attempt.rate(loading, target, *reach) - target) / Guard.near_s
    elif abs(target) < Guard.wary[0] and speed * target >= 0:
        speed = min(max(speed, -Guard.wary[1]), Guard.wary[1])
    bounds = [*battery_bounds(site, island, target), *(bound for each in around.gensets for bound in each.bounds)]
    return _bounded(speed, bounds, target, reach, Guard.ramp[0])


def voltage_speed(site: Site, island: Island, around: Around, target: float, goal: float) -> float:
    """With a load bus or a tie, the target moves until the gap there has closed."""
    most, bounds = site.steering.der_voltage_pct / 100, []
    speed = back = (goal - target) / Guard.near_s
    gap = around.attempt.voltage_gap if around.attempt else around.bus_pu and 1 + goal - around.bus_pu
    if gap is not None:
        low, high = 1 - most - island.voltage.min(), 1 + most - island.voltage.max()
        speed = Guard.voltage_gain * (min(max(gap, low), high) if low < high else (low + high) / 2)
        for genset in () if around.attempt else around.gensets:  # it may take the target back to the ordered one
            low, high = (Guard.voltage_gain * room for room in genset.voltage_room)
            bounds.append(Bound(0, min(low, back), max(high, back)))
    beside_p = np.sqrt(np.maximum(island.rating**2 - island.in_force.real**2, 0.0))
    limits = np.array([-beside_p, beside_p])
    reach = _reach(island, limits, island.power.imag, island.stiffness.imag, max(most, abs(goal)))
    return _bounded(speed, bounds, target, reach, Guard.ramp[1])[0]


def _reach(island: Island, limits: Floats, power: Floats, stiffness: Floats, most: float) -> tuple[float, float]:
    """The lowest and the highest target for which the setpoints have room, within `most` of nominal."""
    low, high = ((Guard.room * limits - power) @ island.free / (stiffness @ island.free)).tolist()
    return max(min(low, 0.0), -most), min(max(high, 0.0), most)


def _bounded(
    speed: float, bounds: Iterable[Bound], target: float, reach: tuple[float, float], ramp: float
) -> tuple[float, Event | None]:
    cause, (low, high) = None, ((end - target) / Guard.near_s for end in reach)
    for bound in (*sorted(bounds, key=lambda bound: bound.rank), Bound(ROOM, low, high)):
        if not bound.low <= speed <= bound.high:
            speed, cause = min(max(speed, bound.low), bound.high), bound.cause or cause
    return min(max(speed, -ramp), ramp), cause
