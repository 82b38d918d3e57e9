"""One island as the allocator sees it, and the room that its DERs have."""

import math

from edge.allocation.course import Course
from edge.sensing.measured import Measured, Snapshot
from edge.sensing.monitor import Board, Monitors
from edge.sensing.nameplate import Pair, clip
from edge.site import guards
from edge.site.file import Der, Site
from edge.site.orders import DerOrders
from firmware_bridge.modbus.inverters import Capability
from firmware_bridge.value import value

ROOM = 0.95  # of a rating or a stated limit, up to which power is planned; the rest allows for sensor error
TAPER_PCT = 5.0  # of charge, over which a battery's power falls to zero; about an estimate's error
INSIDE_PCT = 2.0  # the taper ends this far inside the battery's own range, so that its own limit never acts


class Room:
    """The active power that one DER has room for. Each pair is of the lowest and the highest."""

    def __init__(self, site: Site, der: Der, board: Board) -> None:
        self._steering, self._der, self._base_kw = site.steering, der, site.base_va / 1000
        self._monitors = Monitors(board, der.name)
        self.update(None)

    def update(self, stated: Capability | None) -> None:
        self.stated, said, steering = stated, stated or Capability(), self._steering
        charge, discharge = (min(watts, said.apparent_va) / 1000 for watts in (said.charge_w, said.discharge_w))
        low, high = (clip(kw, -charge, discharge) / self._base_kw for kw in self._der.p_range_kw)
        self.most = low, high  # what it can give, and so what its setpoint may be
        self.charge_pct = said.soc_pct if steering.batteries else None
        self.left = 1.0, 1.0  # how much of the taper is left before it is full, and before it is empty, from 0 to 1
        if self.charge_pct is not None:
            full = min(steering.full_pct, (said.soc_max_pct or math.inf) - INSIDE_PCT) - self.charge_pct
            empty = self.charge_pct - max(steering.empty_pct, (said.soc_min_pct or -math.inf) + INSIDE_PCT)
            self.left = clip(full / TAPER_PCT, 0.0, 1.0), clip(empty / TAPER_PCT, 0.0, 1.0)
        # What is good for its battery. A range that excludes zero is the site's choice, and is not tapered toward it.
        self.sparing = clip(ROOM * self.left[0] * low, low, high), clip(ROOM * self.left[1] * high, low, high)

    def limits(self, proposed: complex) -> bool:
        """Whether the device's own figures keep it from this setpoint. The operator is told."""
        if not (said := self.stated):
            return False
        der, p_kw, q_kvar = self._der, proposed.real * self._base_kw, proposed.imag * self._base_kw
        side, q_side, cause = p_kw > 0, q_kvar > 0, ""
        tapers = self.left[side] < 1
        most_kw = abs((self.sparing if tapers else self.most)[side]) * self._base_kw
        most_kvar = min((said.absorb_var, said.inject_var)[q_side], said.apparent_va) / 1000
        over_kw = min(abs(p_kw), abs(der.p_range_kw[side])) - most_kw
        over_kvar = min(abs(q_kvar), abs(der.q_range_kvar[q_side])) - most_kvar
        if over_kvar > max(over_kw, 0):
            cause = f"it says that it can {('absorb', 'give')[q_side]} only {most_kvar:.0f} kvar"
        elif over_kw > 0 and tapers:
            cause = f"its battery is nearly {('full', 'empty')[side]}, at {self.charge_pct:.0f} %"
        elif over_kw > 0:
            cause = f"it says that it can {('take', 'give')[side]} only {most_kw:.0f} kW"
        return self._monitors.check(guards.LIMITED, max(over_kw, over_kvar) / der.rating_kva, cause)


@value
class Member:
    """A DER that takes setpoints."""

    index: int
    order: DerOrders
    free: bool  # it follows the load: it is in service, and has no fixed power
    rating: float
    stiffness: Pair  # the inverse of its droops
    seen: Measured
    in_force: complex
    home: complex  # the setpoint with which its island would share the load as on droop alone
    room: Room
    course: Course


class Island:
    """Its members in one cycle, and their totals."""

    def __init__(self, members: list[Member], left_out: float, held: tuple[bool, bool], seen: Snapshot) -> None:
        self.left_out = left_out  # the stiffness in frequency of the DERs that run in it and take no setpoints
        self.held, self.seconds = held, min(seen.elapsed_s, guards.CLEAR_S)  # a longer step would overshoot
        self.haste = haste(seen.refresh_s)
        self.spare = 0.0  # of a rating: how much further orders may go. Where it is negative, they go back
        self.members, self.free = members, [der for der in members if der.free]
        self.rating, self.power = sum([der.rating for der in members]), sum([der.seen.power for der in members], 0j)
        self.stiffness = sum([der.stiffness[0] for der in members]), sum([der.stiffness[1] for der in members])

    def deviations(self, setpoints: complex) -> Pair:
        """The frequency and the voltage at which its DERs give their power, if their setpoints have this sum."""
        return (setpoints - self.power).real / self.stiffness[0], (setpoints - self.power).imag / self.stiffness[1]

    @property
    def on_droop_alone(self) -> Pair:
        return self.deviations(sum([der.home for der in self.members]))

    def toward(self, ordered: float, now: float, plain: float, rating: float) -> float:
        """The next stop on the way from the `plain` value to the one ordered, in whatever unit a `rating` moves it."""
        side = math.copysign(1.0, ordered - plain)
        return plain + side * clip(side * (now - plain) + self.spare * rating, 0.0, abs(ordered - plain))

    def beyond_shares(self, powers: list[float]) -> list[float]:
        """What is left of each active power, once their sum is taken out in the shares that the droops give."""
        level = sum(powers) / self.stiffness[0]
        return [power - level * der.stiffness[0] for power, der in zip(powers, self.members, strict=True)]


def haste(refresh_s: float) -> float:
    """A loop that is closed over slow readings must be as much slower."""
    return guards.CLEAR_S / (guards.CLEAR_S + refresh_s)
