"""Who carries what. The law decides an island's total, and offsets that sum to zero move power within it."""

import math

import numpy as np

from edge.sensing.debounce import Debounce
from edge.site.events import Event, EventName, Events
from edge.site.file import Site
from edge.site.fleet import Flags, Floats, Powers
from edge.site.guards import Steering as Guard
from edge.site.orders import DerOrders
from edge.steering.island import Island


class Sharing:
    def __init__(self, site: Site) -> None:
        fleet, count = site.fleet(), len(site.ders)
        self._names, self._base_kw = [der.name for der in site.ders], site.base_va / 1000
        self._weight = fleet.rating if site.steering.share_by == "rating" else 1 / fleet.frequency_droop
        self._most_pu = site.steering.der_voltage_pct / 100
        self.by_rating = not np.allclose(fractions := self._weight * fleet.frequency_droop, fractions[0])
        self._unmet = [Debounce(Guard.unmet_s, 0.0) for _ in site.ders]
        self._unloaded = [Debounce(Guard.running_s, 0.0) for _ in site.ders]
        self.offset, self._trim, self._out_s = np.zeros(count), np.zeros(count), np.zeros(count)
        self._moving: Flags = np.zeros(count, dtype=bool)  # by an order
        self.own: Powers = np.zeros(count, dtype=complex)

    @property
    def withdrawn(self) -> Flags:
        return self._out_s > 0

    def reset(self) -> None:
        self.offset, self._trim, self._out_s = (np.zeros_like(self.offset) for _ in range(3))

    def update(
        self, now: float, seconds: float, island: Island, orders: list[DerOrders], target: complex, moved: complex
    ) -> Events:
        """`target` is the island's, which has just `moved` by so much."""
        ders, rating, power, stiffness = island.ders, island.rating, island.power, island.stiffness
        out = ~island.free & [not order.in_service for order in orders]
        self._out_s[ders] = np.where(out, Guard.return_s, self._out_s[ders] - seconds).clip(0.0)
        if self._out_s[ders].all():  # the last ones left go back to the law at once, or nothing would follow the load
            self._out_s[ders] = 0.0
        withdrawn, usual = self._out_s[ders] > 0, stiffness.real / stiffness.real.sum()
        charges = island.room.charge_pct[np.isfinite(island.room.charge_pct)]
        by_order = withdrawn.any() or any(order != DerOrders() for order in orders)
        needed = (
            self.by_rating
            or by_order
            or (charges.size and (np.ptp(charges) > Guard.even_pct or island.room.left.min() < 1))
        )
        offset = self.offset[ders]
        if not needed and (np.abs(offset) < 1e-3 * rating).all():
            self.offset[ders] = self._trim[ders] = 0.0
            return ()

        # Where the setpoints will take each DER. Measured power alone would show that late on slow equipment.
        setpoints, total = island.in_force.real, power.real.sum()
        implied = setpoints - usual * (setpoints.sum() - total)
        if not self._moving[ders].any():  # or the inverters' lag would pass for an error of theirs, and be overshot
            self._trim[ders] += min(seconds / Guard.trim_s, 1.0) * (power.real - implied - self._trim[ders])
        ordered = np.array([(order.p_kw or 0.0) * order.in_service for order in orders]) / self._base_kw
        shares, q_moves = np.array([order.share for order in orders]), _handed_over(power, rating, out)
        wanted = self._split(island, ordered, shares, target.real, q_moves)
        error = wanted - implied - self._trim[ders]
        # A setpoint that is at its limit can go no further, and an offset that pushed on would wind up.
        low, high = island.room.most + Guard.at_limit * rating * [[1], [-1]]
        movable = usual * np.where(error > 0, setpoints < high, setpoints > low)
        error *= movable > 0
        error -= movable / max(movable.sum(), 1e-9) * error.sum()
        self._moving[ders] = by_order & (np.abs(error) > Guard.moving * rating)
        gain, most = min(seconds / Guard.move_s, 0.5), Guard.move * rating * seconds
        nudge = error * gain / max(1.0, float((np.abs(error) * gain / most).max()))
        offset = offset + nudge - seconds / Guard.fade_s * (usual * offset.sum() if needed else offset)

        if withdrawn.any():
            q_error = np.where(out, q_moves, rating / rating.sum() * power.imag.sum() - power.imag)
            # To take its Q away must not brown out the loads beside it.
            band = 1 + min(target.imag, 0.0) - self._most_pu, 1 + max(target.imag, 0.0) + self._most_pu
            q_error = np.clip(q_error, *((edge - island.voltage) * stiffness.imag for edge in band))
            following = stiffness.real * moved.real + 1j * stiffness.imag * moved.imag
            self.own[ders] = own = island.in_force + following + nudge + 1j * np.clip(gain * q_error, -most, most)
            # So that the law finds it at its share when it comes back.
            shift = stiffness.real * target.real
            level = (setpoints + nudge - shift - offset)[~withdrawn].sum() / max(usual[~withdrawn].sum(), 1e-9)
            offset = np.where(withdrawn, own.real - shift - usual * level, offset)
        self.offset[ders] = np.clip(offset, -2 * rating, 2 * rating)
        return self._tell(now, island, orders, ordered)

    def _split(self, island: Island, ordered: Floats, share: Floats, rate: float, q_moves: Floats) -> Floats:
        """Each DER's active power. A battery's ease gives way to an order, and an order to the ratings.

        Reactive power moves the more slowly, so room is kept for what has yet to come.
        """
        free, room, total = island.free, island.room, island.power.real.sum()
        rest, weight = total - ordered[~free].sum(), self._weight[island.ders] * share * free
        if (stated := np.isfinite(room.charge_pct) & free).any():
            above = np.where(stated, room.charge_pct - np.average(room.charge_pct[stated], weights=weight[stated]), 0.0)
            weight = weight * np.clip(1 + math.copysign(Guard.balance, rest) * above, 0.0, 2.0)
        low, high = room.most - island.stiffness.real * rate  # it is the setpoint that has to fit
        low, high = np.maximum(low, room.most[0]), np.minimum(high, room.most[1])
        able = ready = np.clip(_beside(island.power.imag, Guard.room, island.rating), low, high)
        if by_order := not free.all():
            q = np.maximum(np.abs(island.power.imag), np.abs(island.power.imag + q_moves))
            ready = np.clip(_beside(q, Guard.by_order, island.rating), low, high)
        sparing = np.clip(room.sparing, *ready)
        power = np.where(free, np.clip(rest * weight / weight.sum(), *sparing), np.clip(ordered, low, high))
        for limits, among in ((sparing, free), (ready, free), (able, ~free), (able, free & by_order)):
            lacking = total - power.sum()
            spare = np.maximum((limits[int(lacking > 0)] - power) * np.sign(lacking), 0.0) * among
            power = power + spare * lacking / max(spare.sum(), abs(lacking), 1e-9)
        return power

    def _tell(self, now: float, island: Island, orders: list[DerOrders], ordered: Floats) -> Events:
        events = []
        for k, (i, order) in enumerate(zip(island.ders.tolist(), orders, strict=True)):
            power, rating, unloaded = complex(island.power[k]), island.rating[k], self._unloaded[i]
            if unloaded.update(
                now, not order.in_service and abs(power) < Guard.unloaded[int(unloaded.raised)] * rating
            ):
                events.append(Event(EventName.DER_UNLOADED, self._names[i], "it may be switched off"))
            off = order.p_kw is not None and abs(power.real - ordered[k]) > Guard.unmet[2] * rating
            if self._unmet[i].update(now, off if order.in_service else not unloaded.raised):
                events.append(Event(EventName.ORDER_UNMET, self._names[i], _why_unmet(order, power, rating)))
        return tuple(events)


def _why_unmet(order: DerOrders, power: complex, rating: float) -> str:
    if order.in_service:
        return "it cannot give the ordered power, for its own limits or the others'"
    if abs(power.real) < Guard.unloaded[0] * rating:
        return "do not switch it off: it keeps reactive power, for its voltage or the limit of its Q setpoint"
    return "do not switch it off: it keeps load that the others have no room for"


def _beside(q: Floats, loading: float, rating: Floats) -> Floats:
    """Rows of the lowest and the highest active power that fit beside `q`. Half the rating always does."""
    most = np.sqrt(np.maximum((loading * rating) ** 2 - q**2, rating**2 / 4))
    return np.array([-most, most])


def _handed_over(power: Powers, rating: Floats, out: Flags) -> Floats:
    """How each DER's reactive power has yet to change. Those that are `out` keep the part of it that does not fit."""
    if not out.any():
        return np.zeros_like(rating)
    total, theirs, others = power.sum(), rating[out].sum(), rating[~out].sum()
    part = np.clip(1 - Guard.by_order * others / max(abs(total), 1e-9), 0.0, theirs / rating.sum())
    moves = out * (part * total.imag * rating / theirs - power.imag)
    return moves - ~out * moves.sum() * rating / others
