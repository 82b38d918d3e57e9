"""Who carries what. The law decides an island's total, and offsets that sum to zero move power within it."""

import math

import numpy as np

from edge.allocation.island import ROOM, Island
from edge.sensing.monitor import Board, Monitors
from edge.site import guards
from edge.site.file import Site
from edge.site.fleet import Floats

BY_ORDER = 0.9  # of their ratings, up to which an order loads the others; a slow inverter overshoots that
MOVE = 0.25  # of a rating a second: how fast power moves from DER to DER; slow inverters can follow that
BALANCE = 0.05  # of its share, for each percent above the mean charge; so the charges even out within a cycle
MUCH_Q = (0.45, 0.75)  # of a rating; the first is full load at a power factor of 0.9. Balancing fades out between them
UNLOADED = 0.03  # of its rating; an inverter that carries less may be switched off


class Sharing:
    def __init__(self, site: Site, board: Board) -> None:
        fleet, self._base_kw, self._most_pu = site.fleet(), site.base_va / 1000, site.steering.der_voltage_pct / 100
        self._weight = fleet.rating if site.steering.share_by == "rating" else 1 / fleet.frequency_droop
        self.by_rating = not np.allclose(fractions := self._weight * fleet.frequency_droop, fractions[0])
        self._monitors = [Monitors(board, der.name) for der in site.ders]

    def split(self, island: Island, uneven: Floats, frequency: float) -> Floats:
        """Each DER's active power. A battery's ease gives way to an order, and an order to the ratings.

        `uneven` is what the setpoints of droop alone still leave of their own split, and `frequency` the target.
        """
        free, room, total = island.free, island.room, island.power[0].sum()
        ordered = np.array([(order.p_kw or 0.0) * order.in_service for order in island.orders]) / self._base_kw
        rest = total - ordered @ ~free
        weight = self._weight[island.ders] * [order.share for order in island.orders] * free
        if (stated := np.isfinite(room.charge_pct) & free).any():
            above = np.where(stated, room.charge_pct - np.average(room.charge_pct[stated], weights=weight[stated]), 0.0)
            # Moving P makes Q circulate, which fills the ratings and lowers the voltage at far loads.
            ease = np.interp(np.abs(island.power[1] / island.rating).max(), MUCH_Q, (1.0, 0.0))
            weight = weight * (1 + ease * np.clip(math.copysign(BALANCE, rest) * above, -1.0, 1.0))
        low, high = np.clip(room.most - island.stiffness[0] * frequency, *room.most)  # it is the setpoint that must fit
        # Reactive power beyond a DER's share gives way first, unless an order has put it there.
        q = island.power[1].sum() * island.stiffness[1] / island.stiffness[1].sum() if free.all() else island.power[1]
        able = ready = np.clip(_beside(q, ROOM, island.rating), low, high)
        if by_order := not free.all():  # reactive power moves the more slowly, so room is kept for what has yet to come
            q = np.maximum(np.abs(island.power[1]), np.abs(island.power[1] + _handed_over(island)))
            ready = np.clip(_beside(q, BY_ORDER, island.rating), low, high)
            self._tell(island, ordered)
        # To spare one battery takes another beyond its plain share only as far as its own Q leaves room.
        plain = abs(total) * self._weight[island.ders] / self._weight[island.ders].sum()
        at_ease = np.maximum(_beside(island.power[1], BY_ORDER, island.rating)[1], plain)
        sparing = np.clip(np.clip(room.sparing, -at_ease, at_ease), *ready)
        power = np.where(free, np.clip(rest * weight / weight.sum() + uneven, *sparing), np.clip(ordered, low, high))
        for limits, among in ((sparing, free), (ready, free), (able, ~free), (able, free & by_order)):
            lacking = float(total - power.sum())
            spare = np.maximum((limits[int(lacking > 0)] - power) * np.sign(lacking), 0.0) * among
            power = power + spare * lacking / (max(float(spare.sum()), abs(lacking)) or 1.0)
        return power + (total - power.sum()) * island.rating / island.rating.sum()

    def reactive_move(self, island: Island, voltage: float) -> Floats:
        """How the Q of a DER that is out of service has yet to change, without a brown-out of the loads beside it."""
        band = min(voltage, 0.0) - self._most_pu, max(voltage, 0.0) + self._most_pu
        return np.clip(_handed_over(island), *((edge - island.deviation[1]) * island.stiffness[1] for edge in band))

    def _tell(self, island: Island, ordered: Floats) -> None:
        for k, (i, order) in enumerate(zip(island.ders.tolist(), island.orders, strict=True)):
            p, q = island.power[:, k] / island.rating[k]
            idle = math.hypot(p, q) < UNLOADED * (1 + (guards.UNLOADED in self._monitors[i].raised))
            unloaded = self._monitors[i].check(guards.UNLOADED, idle and not order.in_service)
            if order.in_service:
                off = order.p_kw is not None and abs(p - ordered[k] / island.rating[k]) > 1 - ROOM
                self._monitors[i].check(
                    guards.UNMET, off, "it cannot give the ordered power, for its own limits or the others'"
                )
            else:
                kept = "reactive power, for its voltage or the limit of its Q setpoint"
                kept = kept if abs(p) < UNLOADED else "load that the others have no room for"
                self._monitors[i].check(guards.UNMET, not unloaded, f"do not switch it off: it keeps {kept}")


def paced(change: Floats, rating: Floats, seconds: float) -> Floats:
    """The part of a change in the DERs' powers to make in this cycle. All slow down together, which keeps its sum."""
    step = change * min(seconds / guards.CLEAR_S, 1 / 2)
    too_fast: float = (np.abs(step) / rating).max() / (MOVE * seconds)
    return step / max(too_fast, 1.0)


def _beside(q: Floats, loading: float, rating: Floats) -> Floats:
    """Rows of the lowest and the highest active power that fit beside `q`. Half the rating always does."""
    most = np.sqrt(np.maximum((loading * rating) ** 2 - q**2, (rating / 2) ** 2))
    return np.array([-most, most])


def _handed_over(island: Island) -> Floats:
    """How each DER's Q has yet to change. Those that are out of service keep the part of it that does not fit."""
    rating, out = island.rating, ~island.free & [not order.in_service for order in island.orders]
    if not out.any():
        return np.zeros_like(rating)
    (p, q), theirs, others = island.power.sum(axis=1).tolist(), float(rating @ out), float(rating @ ~out)
    part = min(1 - BY_ORDER * others / max(math.hypot(p, q), BY_ORDER * others), theirs / rating.sum())
    moves = out * (part * q * rating / theirs - island.power[1])
    return moves - ~out * moves.sum() * rating / others
