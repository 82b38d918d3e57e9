"""One island as the allocator sees it, and the room that its DERs have."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edge.sensing.monitor import Board, Monitors
from edge.site import guards
from edge.site.file import Site
from edge.site.fleet import Flags, Floats, Labels
from edge.site.orders import DerOrders
from firmware_bridge.modbus.inverters import Capability

ROOM = 0.95  # of a rating or a stated limit, up to which power is planned; the rest allows for sensor error
TAPER_PCT = 5.0  # of charge, over which a battery's power falls to zero; about an estimate's error
INSIDE_PCT = 2.0  # the taper ends this far inside the battery's own range, so that its own limit never acts


class Room(NamedTuple):
    """Active power, as rows of the lowest and the highest for each DER."""

    most: Floats  # what it can give, and so what its setpoint may be
    sparing: Floats  # what is good for its battery
    charge_pct: Floats  # one row; NaN where it is not stated
    left: Floats  # how much of the taper is left before it is full, and before it is empty, from 0 to 1


class Island(NamedTuple):
    """Arrays have a column for each of its DERs that takes setpoints, and some have a row for each axis."""

    ders: Labels
    orders: list[DerOrders]
    free: Flags  # it follows the load: it is in service, and has no fixed power
    rating: Floats
    stiffness: Floats  # the inverse of the droops
    power: Floats
    deviation: Floats
    in_force: Floats
    home: Floats  # the setpoints with which the island would share its load as on droop alone
    room: Room

    @property
    def on_droop_alone(self) -> float:
        """The frequency at which its DERs would then give this power, in rad/s from nominal."""
        return float((self.home[0] - self.power[0]).sum() / self.stiffness[0].sum())


def room_of(site: Site, stated: Sequence[Capability | None]) -> Room:
    most, charge_pct, left = [], [], []
    for der, said in zip(site.ders, stated, strict=True):
        said, (low, high) = said or Capability(), der.p_range_kw
        charge, discharge = (min(watts, said.apparent_va) for watts in (said.charge_w, said.discharge_w))
        most.append((min(max(1000 * low, -charge), discharge), max(min(1000 * high, discharge), -charge)))
        soc_pct = said.soc_pct if said.soc_pct is not None and site.steering.batteries else np.nan
        full = min(site.steering.full_pct, (said.soc_max_pct or np.inf) - INSIDE_PCT)
        empty = max(site.steering.empty_pct, (said.soc_min_pct or -np.inf) + INSIDE_PCT)
        charge_pct.append(soc_pct)
        left.append((full - soc_pct, soc_pct - empty))
    limits, taper = np.array(most).T / site.base_va, np.fmin(np.array(left).T / TAPER_PCT, 1.0).clip(0.0)
    # A range that excludes zero is the site's own choice, and is not tapered toward it.
    return Room(limits, np.clip(ROOM * taper * limits, *limits), np.array(charge_pct), taper)


class LimitNotice:
    """Tells the operator when a device's own figure keeps it from what the law proposes."""

    def __init__(self, site: Site, board: Board) -> None:
        self._ders, self._base_kw = site.ders, site.base_va / 1000
        self._monitors = [Monitors(board, der.name) for der in site.ders]

    def check(self, stated: Sequence[Capability | None], room: Room, proposed: Floats, controlled: Flags) -> Flags:
        """Say which DERs are limited."""
        limited = np.zeros(len(stated), dtype=bool)
        for i, said in enumerate(stated):
            if not said:
                continue
            der, (p_kw, q_kvar) = self._ders[i], (proposed[:, i] * self._base_kw * controlled[i]).tolist()
            side, q_side = int(p_kw > 0), int(q_kvar > 0)
            tapers, site_kw = room.left[side, i] < 1, abs(der.p_range_kw[side])
            most_kw = abs((room.sparing if tapers else room.most)[side, i]) * self._base_kw
            most_kvar = min((said.absorb_var, said.inject_var)[q_side], said.apparent_va) / 1000
            over_kw = min(abs(p_kw), site_kw) - most_kw
            over_kvar = min(abs(q_kvar), abs(der.q_range_kvar[q_side])) - most_kvar
            if over_kvar > over_kw:
                cause = f"it says that it can {('absorb', 'give')[q_side]} only {most_kvar:.0f} kvar"
            elif tapers:
                cause = f"its battery is nearly {('full', 'empty')[side]}, at {room.charge_pct[i]:.0f} %"
            else:
                cause = f"it says that it can {('take', 'give')[side]} only {most_kw:.0f} kW"
            limited[i] = self._monitors[i].check(guards.LIMITED, max(over_kw, over_kvar) / der.rating_kva, cause)
        return limited
