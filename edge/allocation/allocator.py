"""The allocator: from the law's proposal to the setpoints that are wanted, with every wish met in one fixed order.

The ratings come first, then batteries and gensets, frequency and voltage, orders, and even shares. Only an order of
power to a battery overrides the sparing of that battery.

For each island and axis:

    setpoints = home + part × (proposal + target / droop − home) + offset

`home` is droop alone. `part` is how much is restored: it falls for the ratings, for empty batteries, and while
something else holds the axis, so none of those can do worse than droop alone. `target` is where full batteries, gensets
and orders lead. `offset` moves active power between the DERs, for their ratings and charges, for orders, and last for
even shares.

- `frequency_hz`, `voltage_pu`: The target moves at 0.15 Hz/s or 1.5 %/s, as far as the setpoints have room. At a droop
  of 1 %, a target of +0.4 % takes 40 % of the rating.
- `in_service`: P and Q go to the other inverters of its island, at up to 25 % of a rating each second. `der-unloaded`
  says when it may be switched off. It keeps what Q its voltage needs to stay within `steering.der_voltage_pct`.
- `p_kw`, `share`: Active power moves at that rate, and Q stays with the law. The others are loaded to 90 % at most.

For each 1 % that a battery is above the mean state of charge, it gives 5 % more than its share or takes 5 % less, up to
twice its share, and less so while any DER's Q is over 45 % of its rating. Its power tapers to zero over the last 5 %
before full or empty. A load bus's voltage is restored with a time constant of 2.5 s, and of several, the target holds
midway between the highest and the lowest.
"""

import math

import numpy as np

from edge.allocation.home import Home, Lines
from edge.allocation.island import ROOM, Island, LimitNotice, Room, room_of
from edge.allocation.sharing import BY_ORDER, MUCH_Q, Sharing, paced
from edge.allocation.targets import Targets
from edge.estimation.model import BAND, Model
from edge.laws.protocol import Proposal
from edge.protection.stage import Findings
from edge.sensing.monitor import Board
from edge.sensing.snapshot import Snapshot
from edge.sensing.stage import Sensed
from edge.site import guards
from edge.site.events import EventName
from edge.site.file import Site
from edge.site.fleet import Flags, Floats, Labels, droops
from edge.site.orders import DerOrders
from firmware_bridge.modbus.inverters import Capability

FULL_LOAD = 0.98  # of a rating, above which restoring gives way; the rest allows for sensor error
RELIEF = 20.0  # parts a second, for a whole rating too much; so a tenth too much undoes the voltage in a second
STILL = 1e-4  # rad/s, pu or per unit of power; a target or an offset that is smaller is none

_AXIS = [0, 1, 1]  # of each restored part: the frequency, the mean voltage, and each DER's own voltage
_STEPS = np.arange(len(_AXIS))


class Allocator:
    def __init__(self, site: Site, board: Board) -> None:
        fleet, count = site.fleet(), len(site.ders)
        self._site, self._board, self._rating = site, board, fleet.rating
        self._stiffness, self._sharing, self.targets = 1 / droops(fleet), Sharing(site, board), Targets(site, board)
        self._stated: tuple[Capability | None, ...] = (None,) * count
        self._limit_notice = LimitNotice(site, board)
        self._room = room_of(site, self._stated)
        self._always = self._sharing.by_rating or bool(
            site.load_buses or site.tie or any(g.meter for g in site.gensets)
        )
        self._part: Floats = np.ones((len(_AXIS), count))
        self._restored = self._part.sum(axis=0)  # how many of those parts the ratings allow, from 0 to 3
        self._target, self.offset = np.zeros((2, count)), np.zeros(count)
        self._idle = True  # nothing is steered
        self._lines = Lines(site)
        self.aim = self._target  # the target, with what holds islands apart and a trial's nudge
        self.restoring = np.zeros(count, dtype=bool)  # the frequency, mostly, and toward a target that stands still
        self.overloaded = np.zeros(count, dtype=bool)  # its island has no room
        self.let_go = np.zeros(count, dtype=bool)  # and it is let go, since it does not come down to droop alone

    def home(self, sensed: Sensed, findings: Findings, sent: Floats) -> Home:
        return self._lines.home(sensed, findings, sent, self.overloaded | (self._restored < 1) | sensed.fault_current)

    def rest(self, sensed: Sensed, findings: Findings) -> None:
        """Out of control, or in a short circuit. A target that will be steered starts where the site is."""
        if sensed.snapshot:
            self._target = self.aim = self.targets.steered(sensed.inputs.orders) * sensed.snapshot.deviation
        self.overloaded = np.zeros_like(self.overloaded)
        has_room = not sensed.snapshot or self._loading(sensed.snapshot).max() < FULL_LOAD
        self._part, self._idle = np.where(findings.held[_AXIS] | sensed.fault_current, 0.0, 1.0), False
        self._restored[:], self.offset = len(_AXIS) * (not sensed.fault_current and has_room), 0 * self.offset

    def in_service(self, sensed: Sensed, controlled: Flags) -> Flags:
        """The DERs that the law is to move. The last ones left in an island follow the load, whatever their orders."""
        if not (orders := sensed.inputs.orders.ders):
            return controlled
        follows = controlled & [order.in_service and order.p_kw is None for order in orders]
        none_left = np.bincount(sensed.island, follows)[sensed.island] == 0
        return controlled & (none_left | [order.in_service for order in orders])

    def allocate(
        self, sensed: Sensed, seen: Snapshot, model: Model, findings: Findings, proposal: Proposal, home: Home
    ) -> Floats:
        if sensed.stated != self._stated:
            self._stated, self._room, self._idle = sensed.stated, room_of(self._site, sensed.stated), False
        wanted, shift = np.array([proposal.p, proposal.q], dtype=float), np.zeros_like(self._target)
        shift[0] = sensed.apart * (not (self.targets.attempt and self.targets.attempt.steers)) + findings.nudge
        limited = self._limit_notice.check(sensed.stated, self._room, wanted, findings.controlled)
        self.restoring = findings.controlled & ~limited
        loading = self._loading(seen)
        busy = self._always or sensed.inputs.orders.given or np.count_nonzero(findings.held)
        if self._idle and not (busy or np.count_nonzero(loading > ROOM)):
            self.aim = shift
            return wanted + shift * self._stiffness

        seconds, last = min(seen.elapsed_s, guards.CLEAR_S), self._target  # a longer step would overshoot
        # Loops that are closed over slow readings must be as much slower.
        haste = guards.CLEAR_S / (guards.CLEAR_S + max([seen.refresh_s.max(), *(m.refresh_s for m in sensed.meters)]))
        self._target, self.offset = last.copy(), self.offset * findings.controlled
        self.overloaded = np.zeros_like(self.overloaded)
        for label in np.unique(sensed.island[findings.controlled]):
            members = sensed.island == label
            island = self._island(members, sensed, seen, findings, home.setpoints)
            held, ders = findings.held[:, island.ders[0]], island.ders
            fullest = np.where(members, loading, -1.0).argmax()
            reactive = abs(seen.power[1, fullest]) / self._rating[fullest]
            part = self._restored_part(island, members, held, loading[fullest], reactive, haste, seconds)
            target = self.targets.advance(sensed, island, last[:, ders].mean(axis=1), held, haste, seconds)
            self._part[:, members], self._target[:, members] = part[:, None], target[:, None]
            wanted[:, ders] = self._setpoints(
                island, wanted[:, ders], target[:, None] + shift[:, ders], model, held, seconds
            )
        self.aim, self.let_go = self._target + shift, self.overloaded & home.raised & ~self._part.any(axis=0)
        self.restoring = self.restoring & (self._part[0] > 1 / 2) & (np.abs(self._target - last)[0] < STILL / seconds)
        steered = np.abs([*self._target, *(1 - self._part), self.offset])
        if idle := bool(steered.max() < STILL and self._room.left.min() == 1):
            self._restored[:] = len(_AXIS)
            self._target, self._part, self.offset = 0 * last, np.ones_like(self._part), 0 * self.offset
        self._idle = idle
        return wanted

    def _loading(self, seen: Snapshot) -> Floats:
        """An inverter is limited by its current, which at a low voltage is more than its power shows."""
        return np.hypot(*seen.power) / (self._rating * np.minimum(1 + seen.deviation[1], 1.0))

    def _island(self, members: Flags, sensed: Sensed, seen: Snapshot, findings: Findings, home: Floats) -> Island:
        ders: Labels = (members & findings.controlled).nonzero()[0]
        orders = [sensed.inputs.orders.der(i) for i in ders.tolist()]
        free = np.array([order.in_service and order.p_kw is None for order in orders])
        if not free.any():
            orders, free = [DerOrders()] * len(orders), ~free
        measured = seen.power[:, ders], seen.deviation[:, ders], sensed.in_force[:, ders]
        room = Room(*(values[..., ders] for values in self._room))
        return Island(ders, orders, free, self._rating[ders], self._stiffness[:, ders], *measured, home[:, ders], room)

    def _restored_part(
        self, island: Island, members: Flags, held: Flags, loading: float, reactive: float, haste: float, seconds: float
    ) -> Floats:
        """Restoring adds load, takes load off gensets and hides an overload from load shedding. So it gives way first.

        One integrator undoes it in turn: the evening out of the voltages, then their mean, which sheds load, and last
        the frequency. That goes only if the island as a whole is short, since the offsets see to one DER's P.
        `loading` and `reactive` are the current and the Q of the fullest DER, per unit of its rating.
        """
        rating, room, guarded = island.rating.sum(), island.room, guards.OVERLOADED.guard not in self._board.disabled
        worst = guarded * loading - FULL_LOAD
        together = guarded * np.hypot(*island.power).sum() / rating
        no_room = min(worst, together - BY_ORDER)
        drained = (island.power[0] - room.sparing[1]).sum() / rating if room.left[1].min() < 1 else -math.inf
        restored = self._restored[island.ders].mean()
        quick, slow = RELIEF * seconds, RELIEF * seconds * haste**2  # it gives way more readily than it comes back
        steps = [-excess * (quick if excess > 0 else slow) for excess in (worst, no_room)]
        kept = 1.0 if reactive > MUCH_Q[0] else 2.0  # a lower mean voltage relieves only a DER that has much Q
        restored = max(restored + steps[0], min(restored + steps[1], kept))
        # A sudden overload is never answered as a load step.
        most = min(max(1 - RELIEF / 2 * (together - FULL_LOAD), 0.0), 1.0)
        restored = max(min(restored, most * (1 if held[1] else len(_AXIS))), float(held[0]))
        self._restored[members], self.overloaded[members] = restored, no_room > 0 or restored < 1
        part = np.clip(restored - _STEPS, 0.0, most) * ~held[_AXIS]
        part[0] = max(min(part[0], self._part[0, island.ders].mean() - drained * haste * seconds), 0.0)
        if worst > ROOM - FULL_LOAD and (part[:2] < ROOM)[~held].any():
            self._board.report(EventName.OVERLOAD, detail="the DERs have no room, so frequency and voltage give way")
        for name, left in zip((EventName.BATTERIES_FULL, EventName.BATTERIES_LOW), room.left, strict=True):
            if left[island.free].max() < 1:
                self._board.report(name)
        return part

    def _setpoints(
        self, island: Island, proposed: Floats, aim: Floats, model: Model, held: Flags, seconds: float
    ) -> Floats:
        ders, home, part = island.ders, island.home, self._part[:, island.ders]
        usual, total = island.stiffness[0] / island.stiffness[0].sum(), island.power[0].sum()
        uneven = held[0] * (home[0] - usual * home[0].sum())
        goal = self._sharing.split(island, uneven, float(aim[0].mean() * part[0, 0])) - usual * total - uneven
        if not island.free.all():  # an order is met more exactly by what the model knows of each inverter's own error
            error = model.settled[0, ders] * BAND[0] * island.stiffness[0]
            goal -= np.clip(error, (BY_ORDER - 1) * island.rating, (1 - BY_ORDER) * island.rating)
        goal, offset = (values - usual * values.sum() for values in (goal, self.offset[ders]))
        offset = self.offset[ders] = offset + paced(goal - offset, island.rating, seconds)

        out = np.array([not order.in_service for order in island.orders])
        proposed[:, out] = usual[out] * total, island.in_force[1, out]  # the law has no say in these
        raised = proposed + aim * island.stiffness - home
        common = raised[1].sum() * island.stiffness[1] / island.stiffness[1].sum()
        wanted = home + np.array([part[0] * raised[0], part[1] * common + part[2] * (raised[1] - common)])
        wanted[0] += offset if held[0] else part[0] * offset
        # Whatever the island needs, a DER whose own voltage is far off is not pushed further than by droop alone.
        # One that is far too high is brought down even in an overload, since that sheds load.
        off = (island.deviation[1] - aim[1]) * (not held[1])
        most = self._site.steering.der_voltage_pct / 100
        wanted[1] = np.where(off > most, home[1] + np.minimum(raised[1], 0.0), wanted[1])
        wanted[1] = np.where(off < -most, np.maximum(wanted[1], home[1]), wanted[1])
        if out.any():
            move = self._sharing.reactive_move(island, float(aim[1, 0]))[out]
            wanted[1, out] = island.in_force[1, out] + paced(move, island.rating[out], seconds)
        return wanted
