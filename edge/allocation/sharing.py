"""Who carries what. The law decides an island's total, and offsets that sum to zero move power within it."""

import math

from edge.allocation.island import ROOM, Island, Member
from edge.estimation.model import BAND, Model
from edge.sensing.monitor import Board, Monitors
from edge.sensing.nameplate import Pair, clip
from edge.site import guards
from edge.site.file import Site

BY_ORDER = 0.9  # of their ratings, up to which an order loads the others; a slow inverter overshoots that
MOVE = 0.25  # of a rating a second: how fast power moves from DER to DER; slow inverters can follow that
BALANCE = 0.05  # of its share, for each percent above the mean charge; so the charges even out within a cycle
MUCH_Q = (0.45, 0.75)  # of a rating; the first is full load at a power factor of 0.9. Balancing fades out between them
UNLOADED = 0.03  # of its rating; an inverter that carries less may be switched off
_NOTHING = 1e-12  # a rounding error


class Sharing:
    def __init__(self, site: Site, board: Board) -> None:
        fleet, self._base_kw, self._most_pu = site.fleet(), site.base_va / 1000, site.steering.der_voltage_pct / 100
        weights = fleet.rating if site.steering.share_by == "rating" else 1 / fleet.frequency_droop
        fractions, self._weights = (weights * fleet.frequency_droop).tolist(), weights.tolist()
        self.by_rating = not math.isclose(min(fractions), max(fractions), rel_tol=1e-5)
        self._monitors = [Monitors(board, der.name) for der in site.ders]

    def move_offsets(self, island: Island, model: Model) -> None:
        """Toward the split of the load that is wanted."""
        members, first, by_order = island.members, island.members[0].course, len(island.free) < len(island.members)
        uneven = island.beyond_shares([island.held[0] * der.home.real for der in members])
        split = self._split(island, uneven, first.aim[0] * first.parts[0])
        offsets, gaps = island.beyond_shares([der.course.offset for der in members]), []
        for der, power, own, offset in zip(members, split, uneven, offsets, strict=True):
            # An order is met more exactly by what the model knows of each inverter's own error.
            error, most = model.settled[0][der.index] * BAND[0] * der.stiffness[0], (1 - BY_ORDER) * der.rating
            gaps.append(power - own - offset - by_order * clip(error, -most, most))
            if by_order:
                self._tell(der)
        moves = paced(island.beyond_shares(gaps), members, island.haste * island.seconds)
        for der, offset, move in zip(members, offsets, moves, strict=True):
            der.course.offset = offset + move

    def _split(self, island: Island, uneven: list[float], frequency: float) -> list[float]:
        """Each DER's active power. A battery's ease gives way to an order, and an order to the ratings.

        `uneven` is what the setpoints of droop alone still leave of their own split, and `frequency` the target.
        """
        members, total = island.members, island.power.real
        by_order = len(island.free) < len(members) and island.spare > 0
        plain = total / sum([self._weights[der.index] for der in members])

        def toward(der: Member, power: float) -> float:
            return island.toward(power, der.seen.power.real, plain * self._weights[der.index], der.rating)

        ordered = {der.index: toward(der, self._ordered(der)) for der in members if not der.free}
        shares = self._shares(island, total - sum(ordered.values()))
        shares |= {der.index: toward(der, shares[der.index]) for der in island.free if der.order.share != 1}
        powers, turns = [], []
        for der, own, coming in zip(members, uneven, _handed_over(island), strict=True):
            lift, q = der.stiffness[0] * frequency, der.seen.power.imag
            # Reactive power beyond a DER's share gives way first, unless an order has put it there.
            kept = q if by_order else island.power.imag * der.stiffness[1] / island.stiffness[1]
            (low, high), most = setpoint_room(kept, der), _beside(kept, ROOM, der)
            fits = _within(low - lift, high - lift, der.room.most)  # it is the setpoint that must fit
            able = ready = _within(-most, most, fits)
            if by_order:  # reactive power moves the more slowly, so room is kept for what has yet to come
                most = _beside(max(abs(q), abs(q + coming)), BY_ORDER, der)
                ready = _within(-most, most, fits)
            # To spare one battery takes another beyond its plain share only as far as its own Q leaves room.
            at_ease = max(_beside(q, BY_ORDER, der), abs(plain) * self._weights[der.index])
            sparing = _within(*_within(*der.room.sparing, (-at_ease, at_ease)), ready)
            powers.append(clip(shares[der.index] + own, *sparing) if der.free else clip(ordered[der.index], *fits))
            turns.append((sparing, ready, None, able if by_order else None) if der.free else (None, None, able, None))
        for ranges in zip(*turns, strict=True):  # what is lacking is taken up within these, in turn
            if abs(lacking := total - sum(powers)) < _NOTHING:
                return powers
            side, sign = lacking > 0, math.copysign(1.0, lacking)
            spare = [max((each[side] - p) * sign, 0.0) if each else 0.0 for each, p in zip(ranges, powers, strict=True)]
            part = lacking / max(sum(spare), abs(lacking))
            powers = [p + part * each for p, each in zip(powers, spare, strict=True)]
        lacking = (total - sum(powers)) / island.rating
        return [p + lacking * der.rating for p, der in zip(powers, members, strict=True)]

    def _ordered(self, der: Member) -> float:
        return (der.order.p_kw or 0.0) * der.order.in_service / self._base_kw

    def _shares(self, island: Island, power: float) -> dict[int, float]:
        """Of this power, for the DERs that follow the load."""
        weights = {der.index: self._weights[der.index] * der.order.share for der in island.free}
        if charges := {der.index: pct for der in island.free if (pct := der.room.charge_pct) is not None}:
            mean = sum([pct * weights[i] for i, pct in charges.items()]) / sum([weights[i] for i in charges])
            # Moving P makes Q circulate, which fills the ratings and lowers the voltage at far loads.
            reactive = max([abs(der.seen.power.imag) / der.rating for der in island.members])
            ease = clip((MUCH_Q[1] - reactive) / (MUCH_Q[1] - MUCH_Q[0]), 0.0, 1.0)
            for i, pct in charges.items():
                weights[i] *= 1 + ease * clip(math.copysign(BALANCE, power) * (pct - mean), -1.0, 1.0)
        whole = sum(weights.values())
        return {i: power * weight / whole for i, weight in weights.items()}

    def reactive_moves(self, island: Island, voltage: float) -> list[float]:
        """How the Q of each DER that is out of service has yet to change, without a brown-out of the loads near it.

        Its voltage is taken no further than the site allows from nominal, or from the target `voltage`.
        """
        most, moves = max(self._most_pu - BAND[1], 0.0), []  # an instrument may be off by that band
        band = min(max(voltage, 0.0) - most, voltage), max(min(voltage, 0.0) + most, voltage)
        for der, move in zip(island.members, _handed_over(island), strict=True):
            if not der.order.in_service:
                now = der.in_force.imag
                low, high = ((edge - der.seen.voltage) * der.stiffness[1] for edge in band)
                # What a slow inverter has yet to follow of its setpoint counts against the room that is left.
                ahead = now - der.seen.power.imag - der.seen.voltage * der.stiffness[1]
                move = clip(move, max(low, min(low - ahead, 0.0)), min(high, max(high - ahead, 0.0)))
                moves.append(island.toward(now + move, now, der.home.imag, der.rating) - now)
        return moves

    def _tell(self, der: Member) -> None:
        monitors, power, order = self._monitors[der.index], der.seen.power / der.rating, der.order
        idle = abs(power) < UNLOADED * (1 + (guards.UNLOADED in monitors.raised))
        unloaded = monitors.check(guards.UNLOADED, idle and not order.in_service)
        if order.in_service:
            off = order.p_kw is not None and abs(power.real - self._ordered(der) / der.rating) > 1 - ROOM
            monitors.check(guards.UNMET, off, "it cannot give the ordered power, for its own limits or the others'")
        else:
            kept = "reactive power, for its voltage or the limit of its Q setpoint"
            kept = kept if abs(power.real) < UNLOADED else "load that the others have no room for"
            monitors.check(guards.UNMET, not unloaded, f"do not switch it off: it keeps {kept}")


def paced(changes: list[float], ders: list[Member], seconds: float) -> list[float]:
    """The part of a change in the DERs' powers to make in this cycle. All slow down together, which keeps its sum."""
    largest = max([abs(change) / der.rating for change, der in zip(changes, ders, strict=True)])
    part = min(seconds / guards.CLEAR_S, 1 / 2, MOVE * seconds / largest if largest else 0.0)
    return [change * part for change in changes]


def setpoint_room(q: float, der: Member) -> Pair:
    """The range of its P setpoint that leaves its Q setpoint room for `q`. The limits would cut Q first."""
    most = _beside(q, 1.0, der)
    return _within(-most, most, der.room.most)


def _within(low: float, high: float, bounds: Pair) -> Pair:
    return clip(low, *bounds), clip(high, *bounds)


def _beside(q: float, loading: float, der: Member) -> float:
    """The most active power that fits beside `q`. Half the rating always does."""
    return math.sqrt(max((loading * der.rating) ** 2 - q * q, (der.rating / 2) ** 2))


def _handed_over(island: Island) -> list[float]:
    """How each DER's Q has yet to change. Those that are out of service keep the part of it that does not fit."""
    members, q = island.members, island.power.imag
    if not (theirs := sum([der.rating for der in members if not der.order.in_service])):
        return [0.0] * len(members)
    others = island.rating - theirs
    part = min(1 - BY_ORDER * others / max(abs(island.power), BY_ORDER * others), theirs / island.rating)
    moves = {
        der.index: part * q * der.rating / theirs - der.seen.power.imag for der in members if not der.order.in_service
    }
    return [moves.get(der.index, -sum(moves.values()) * der.rating / others) for der in members]
