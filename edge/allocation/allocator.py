"""The allocator: from the law's proposal to the setpoints that are wanted, with every wish met in one fixed order.

The ratings come first, then batteries and gensets, frequency and voltage, orders, and even shares. Only an order of
power to a battery overrides the sparing of that battery.

For each island and axis:

    setpoints = home + part × (proposal + target / droop − home) + offset

`home` is droop alone. `part` is how much is restored: it falls for the ratings, for empty batteries, while
something else holds the axis, and while under a third of the island takes setpoints. So none of those can do worse than
droop alone. `target` is where full batteries, gensets and orders lead. `offset` moves active power between the DERs,
for their ratings and charges, for orders, and last for even shares. On slow readings, all of these move more slowly.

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

from statistics import fmean

from edge.allocation.course import PARTS, Course
from edge.allocation.home import Home, Lines
from edge.allocation.island import ROOM, Island, Member, Room
from edge.allocation.sharing import BY_ORDER, MUCH_Q, Sharing, paced
from edge.allocation.targets import Targets
from edge.estimation.model import BAND, Model
from edge.laws.protocol import Proposal
from edge.protection.stage import Finding
from edge.sensing.inputs import Sent
from edge.sensing.measured import Snapshot
from edge.sensing.monitor import Board
from edge.sensing.nameplate import Pair, clip, nameplates
from edge.sensing.stage import Sensed
from edge.site import guards
from edge.site.events import EventName
from edge.site.file import Site
from edge.site.orders import DerOrders

FULL_LOAD = 0.98  # of a rating, above which restoring gives way; the rest allows for sensor error
RELIEF = 20.0  # parts a second, for a whole rating too much; so a tenth too much undoes the voltage in a second
ENOUGH = 1 / 3  # of an island, by droop. Fewer restore less, since they would take on the load of all the others
STILL = 1e-4  # rad/s, pu or per unit of power; a target or an offset that is smaller is none

_Held = tuple[bool, bool]
_FOLLOWS = DerOrders()


class Allocator:
    def __init__(self, site: Site, board: Board) -> None:
        self._board, self._plates, self._most_pu = board, nameplates(site), site.steering.der_voltage_pct / 100
        self._sharing, self._lines, self.targets = Sharing(site, board), Lines(site), Targets(site, board)
        self._rooms = [Room(site, der, board) for der in site.ders]
        self._always = any((self._sharing.by_rating, site.load_buses, site.tie, *(g.meter for g in site.gensets)))
        self._idle = True  # nothing is steered
        self.courses = [Course() for _ in site.ders]

    def homes(self, sensed: Sensed, findings: list[Finding], sent: Sent) -> list[Home]:
        giving_way = [each.overloaded or each.allowed < 1 or sensed.fault_current for each in self.courses]
        return self._lines.homes(sensed, findings, sent, giving_way)

    def rest(self, sensed: Sensed, findings: list[Finding], homes: list[Home]) -> None:
        """Out of control, or in a short circuit. A target that will be steered starts where the setpoints put it."""
        seen, faulted = sensed.snapshot, sensed.fault_current
        has_room, self._idle = not faulted and (not seen or max(self._loadings(seen)) < FULL_LOAD), False
        for ders in sensed.islands.members:
            start = seen and self.targets.start(self._island(ders, sensed, seen, homes), sensed.inputs.orders)
            for i in ders:
                course = self.courses[i]
                course.target, course.shift, course.offset = start or course.target, 0.0, 0.0
                course.parts = _unless(findings[i].held, [float(not faulted)] * PARTS)
                course.allowed, course.overloaded = PARTS * has_room, False

    def in_service(self, sensed: Sensed, findings: list[Finding]) -> list[bool]:
        """The DERs that the law is to move. The last ones left in an island follow the load, whatever their orders."""
        if not (orders := sensed.inputs.orders.ders):
            return [each.controlled for each in findings]
        ders = list(zip(findings, orders, sensed.islands.labels, strict=True))
        followed = {label for each, order, label in ders if each.controlled and _is_free(order)}
        return [each.controlled and (order.in_service or label not in followed) for each, order, label in ders]

    def allocate(
        self, sensed: Sensed, model: Model, findings: list[Finding], proposal: Proposal, homes: list[Home]
    ) -> None:
        """It leaves the setpoints that are wanted in the `courses`."""
        seen = sensed.snapshot
        assert seen
        self._take(sensed, findings, proposal)
        loadings = self._loadings(seen)
        steers = (
            self._always
            or sensed.inputs.orders.given
            or any(any(each.held) or not each.controlled for each in findings)
        )
        if self._idle and not (steers or max(loadings) > ROOM):
            for plate, course in zip(self._plates, self.courses, strict=True):
                course.wanted += course.shift / plate.droop[0]
            return

        seconds = min(seen.elapsed_s, guards.CLEAR_S)  # a longer step would overshoot
        # Loops that are closed over slow readings must be as much slower.
        haste = guards.CLEAR_S / (guards.CLEAR_S + max([seen.refresh_s, *[each.refresh_s for each in sensed.meters]]))
        for ders in sensed.islands.members:
            if not (controlled := [i for i in ders if findings[i].controlled]):
                continue
            island, held = self._island(controlled, sensed, seen, homes), findings[controlled[0]].held
            fullest = max(ders, key=loadings.__getitem__)
            stress = loadings[fullest], abs(seen.ders[fullest].power.imag) / self._plates[fullest].rating
            frequency, *voltages = self._give_way(island, ders, held, stress, haste, seconds)
            whole = sum([1 / self._plates[i].droop[0] for i in ders if i in controlled or sensed.ders[i].link.running])
            parts = min(frequency, island.stiffness[0] / whole / ENOUGH), *voltages
            target = self.targets.advance(sensed, island, held, haste, seconds)
            for course in (self.courses[i] for i in ders):
                course.restoring &= parts[0] > 1 / 2 and abs(target[0] - course.target[0]) < STILL / seconds
                course.parts, course.target = parts, target
            self._move_offsets(island, model, held[0], haste * seconds)
            self._blend(island, held, seconds)
        for course, home in zip(self.courses, homes, strict=True):
            course.let_go = course.overloaded and home.raised and not any(course.parts)
        self._idle = all(map(_is_at_rest, self.courses, self._rooms))
        for course in self.courses if self._idle else ():
            course.target, course.offset, course.allowed, course.parts = (0.0, 0.0), 0.0, PARTS, (1.0,) * PARTS

    def _take(self, sensed: Sensed, findings: list[Finding], proposal: Proposal) -> None:
        joining = self.targets.attempt and self.targets.attempt.steers
        for i, setpoint in enumerate(map(complex, proposal.p.tolist(), proposal.q.tolist())):
            der, room, controlled, course = sensed.ders[i], self._rooms[i], findings[i].controlled, self.courses[i]
            if der.stated is not room.stated:
                room.update(der.stated)
                self._idle = False
            course.restoring = not room.limits(setpoint if controlled else 0j) and controlled
            course.shift, course.overloaded = (0.0 if joining else der.apart) + findings[i].nudge, False
            course.wanted, course.offset = setpoint, course.offset * controlled

    def _loadings(self, seen: Snapshot) -> list[float]:
        """An inverter is limited by its current, which at a low voltage is more than its power shows."""
        each = zip(seen.ders, self._plates, strict=True)
        return [abs(der.power) / (plate.rating * clip(1 + der.voltage, STILL, 1.0)) for der, plate in each]

    def _island(self, ders: list[int], sensed: Sensed, seen: Snapshot, homes: list[Home]) -> Island:
        orders, members = sensed.inputs.orders.ders, []
        ordered = orders and any(_is_free(orders[i]) for i in ders)
        for i in ders:
            order, plate, in_force = orders[i] if ordered else _FOLLOWS, self._plates[i], sensed.ders[i].link.in_force
            fixed = i, order, _is_free(order), plate.rating, (1 / plate.droop[0], 1 / plate.droop[1])
            members.append(Member(*fixed, seen.ders[i], in_force, homes[i].setpoint, self._rooms[i], self.courses[i]))
        return Island(members)

    def _give_way(
        self, island: Island, ders: list[int], held: _Held, stress: Pair, haste: float, seconds: float
    ) -> tuple[float, ...]:
        """Restoring adds load, takes load off gensets and hides an overload from load shedding. So it gives way first.

        One integrator undoes it in turn: the evening out of the voltages, then their mean, which sheds load, and last
        the frequency. That goes only if the island as a whole is short, since the offsets see to one DER's P.
        `stress` is the current and the Q of the fullest of its `ders`, per unit of its rating. It gives the parts.
        """
        members, guarded = island.members, guards.OVERLOADED.guard not in self._board.disabled
        worst = guarded * stress[0] - FULL_LOAD
        together = guarded * sum([abs(der.seen.power) for der in members]) / island.rating
        no_room = min(worst, together - BY_ORDER)
        quick, slow = RELIEF * seconds, RELIEF * seconds * haste**2  # it gives way more readily than it comes back
        steps = [-excess * (quick if excess > 0 else slow) for excess in (worst, no_room)]
        kept = 1.0 if stress[1] > MUCH_Q[0] else 2.0  # a lower mean voltage relieves only a DER that has much Q
        allowed = fmean([der.course.allowed for der in members])
        allowed = max(allowed + steps[0], min(allowed + steps[1], kept))
        most = clip(1 - RELIEF / 2 * (together - FULL_LOAD), 0.0, 1.0)  # a sudden overload is never answered as a step
        allowed = max(min(allowed, most * (1 if held[1] else PARTS)), float(held[0]))
        for i in ders:
            self.courses[i].allowed, self.courses[i].overloaded = allowed, no_room > 0 or allowed < 1
        frequency, *voltages = _unless(held, [clip(allowed - k, 0.0, most) for k in range(PARTS)])
        if any(der.room.left[1] < 1 for der in members):
            drained = (island.power.real - sum([der.room.sparing[1] for der in members])) / island.rating
            frequency = clip(
                fmean([der.course.parts[0] for der in members]) - drained * haste * seconds, 0.0, frequency
            )
        if worst > ROOM - FULL_LOAD and ((frequency < ROOM and not held[0]) or (voltages[0] < ROOM and not held[1])):
            self._board.report(EventName.OVERLOAD, detail="the DERs have no room, so frequency and voltage give way")
        for end, name in enumerate((EventName.BATTERIES_FULL, EventName.BATTERIES_LOW)):
            if all(der.room.left[end] < 1 for der in island.free):
                self._board.report(name)
        return frequency, *voltages

    def _move_offsets(self, island: Island, model: Model, held: bool, seconds: float) -> None:
        """Toward the split of the load that is wanted. They sum to zero."""
        members, first = island.members, island.members[0].course
        uneven = island.beyond_shares([held * der.home.real for der in members])
        split = self._sharing.split(island, uneven, first.aim[0] * first.parts[0])
        offsets, gaps = island.beyond_shares([der.course.offset for der in members]), []
        for der, power, own, offset in zip(members, split, uneven, offsets, strict=True):
            # An order is met more exactly by what the model knows of each inverter's own error.
            most = (1 - BY_ORDER) * der.rating * (len(island.free) < len(members))
            gaps.append(
                power - own - offset - clip(model.settled[0][der.index] * BAND[0] * der.stiffness[0], -most, most)
            )
        for der, offset, move in zip(
            members, offsets, paced(island.beyond_shares(gaps), members, seconds), strict=True
        ):
            der.course.offset = offset + move

    def _blend(self, island: Island, held: _Held, seconds: float) -> None:
        """From home toward the proposal, by the parts that are restored."""
        members, out = island.members, [der for der in island.members if not der.order.in_service]
        for der in out:  # the law has no say in these
            der.course.wanted = complex(island.power.real * der.stiffness[0] / island.stiffness[0], der.in_force.imag)
        raised = [self._plates[der.index].setpoint(der.course.wanted, *der.course.aim) - der.home for der in members]
        level = sum(raised).imag / island.stiffness[1]
        for der, lift in zip(members, raised, strict=True):
            (frequency, mean, own), common = der.course.parts, level * der.stiffness[1]
            p = frequency * lift.real + der.course.offset * (1.0 if held[0] else frequency)
            q = mean * common + own * (lift.imag - common)
            # Whatever the island needs, a DER whose own voltage is far off is not pushed further than by droop alone.
            # One that is far too high is brought down even in an overload, since that sheds load.
            off = (der.seen.voltage - der.course.target[1]) * (not held[1])
            q = min(lift.imag, 0.0) if off > self._most_pu else max(q, 0.0) if off < -self._most_pu else q
            der.course.wanted = der.home + complex(p, q)
        if out:
            moves = paced(self._sharing.reactive_moves(island, out[0].course.target[1]), out, seconds)
            for der, move in zip(out, moves, strict=True):
                der.course.wanted = complex(der.course.wanted.real, der.in_force.imag + move)


def _is_free(order: DerOrders) -> bool:
    return order.in_service and order.p_kw is None


def _unless(held: _Held, parts: list[float]) -> tuple[float, ...]:
    return parts[0] * (not held[0]), parts[1] * (not held[1]), parts[2] * (not held[1])


def _is_at_rest(course: Course, room: Room) -> bool:
    steered = max(abs(course.target[0]), abs(course.target[1]), abs(course.offset), 1 - min(course.parts))
    return steered < STILL and min(room.left) == 1
