"""One island as the steering sees it, and the room that its DERs have."""

from typing import NamedTuple

import numpy as np

from edge.site.file import Site
from edge.site.fleet import Flags, Floats, Labels, Powers
from edge.site.guards import Steering
from firmware_bridge.modbus.inverters import Capability


class Room(NamedTuple):
    """Active power, as rows of the lowest and the highest for each DER."""

    most: Floats  # what it can give, and so what its setpoint may be
    sparing: Floats  # what is good for its battery
    charge_pct: Floats  # one row; NaN where it is not stated
    left: Floats  # how much of the taper is left before it is full, and before it is empty, from 0 to 1


class Island(NamedTuple):
    """Arrays have one entry for each of its DERs that takes setpoints."""

    ders: Labels
    rating: Floats
    stiffness: Powers  # setpoint for each rad/s, and as the imaginary part for each unit of voltage
    fallback: Powers
    power: Powers
    in_force: Powers
    voltage: Floats
    free: Flags  # it follows the load: it is in service, and has no fixed power
    room: Room


def room_of(site: Site, stated: list[Capability | None]) -> Room:
    most, charge_pct, left = [], [], []
    for der, said in zip(site.ders, stated, strict=True):
        said, (low, high) = said or Capability(), der.p_range_kw
        charge, discharge = (min(watts, said.apparent_va) for watts in (said.charge_w, said.discharge_w))
        most.append((min(max(1000 * low, -charge), discharge), max(min(1000 * high, discharge), -charge)))
        if said.soc_pct is None or not site.steering.batteries:
            charge_pct.append(np.nan)
            left.append((np.inf, np.inf))
            continue
        full = min(site.steering.full_pct, (said.soc_max_pct or np.inf) - Steering.inside_pct)
        empty = max(site.steering.empty_pct, (said.soc_min_pct or -np.inf) + Steering.inside_pct)
        charge_pct.append(said.soc_pct)
        left.append((full - said.soc_pct, said.soc_pct - empty))
    limits, taper = np.array(most).T / site.base_va, np.clip(np.array(left).T / Steering.taper_pct, 0.0, 1.0)
    # A range that excludes zero is the site's own choice, and is not tapered toward it.
    return Room(limits, np.clip(Steering.room * taper * limits, *limits), np.array(charge_pct), taper)
