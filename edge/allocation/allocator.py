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
  says when it may be switched off. It keeps what Q its voltage needs to stay within `steering.der_voltage_pct`,
  less 1 % for the error of its instrument.
- `p_kw`, `share`: Active power moves at that rate, and Q stays with the law. The others are loaded to 90 % at most.

An order of frequency, service, power or share slows as the fullest inverter nears its rating, and goes back if that
inverter is overloaded.

For each 1 % that a battery is above the mean state of charge, it gives 5 % more than its share or takes 5 % less, up to
twice its share, and less so while any DER's Q is over 45 % of its rating. Its power tapers to zero over the last 5 %
before full or empty. A load bus's voltage is restored with a time constant of 2.5 s, and of several, the target holds
midway between the highest and the lowest.
"""

from edge.allocation.course import PARTS, Course, parts_unless
from edge.allocation.home import Home, Lines
from edge.allocation.island import ROOM, Island, Member, Room
from edge.allocation.relief import FULL_LOAD, Rise, give_way, hold_for_a_jump
from edge.allocation.sharing import Sharing, paced
from edge.allocation.targets import Targets
from edge.estimation.model import Model
from edge.laws.protocol import Proposal
from edge.protection.stage import Finding
from edge.sensing.inputs import Sent
from edge.sensing.measured import Snapshot
from edge.sensing.monitor import Board
from edge.sensing.nameplate import clip, nameplates
from edge.sensing.stage import Sensed
from edge.site.events import Mode
from edge.site.file import Site
from edge.site.orders import DerOrders

STILL = 1e-4  # rad/s, pu or per unit of power; a target or an offset that is smaller is none

_FOLLOWS = DerOrders()


class Allocator:
    """It leaves what it decides in the `courses`."""

    def __init__(self, site: Site, board: Board) -> None:
        self._board, self._plates, self._most_pu = board, nameplates(site), site.steering.der_voltage_pct / 100
        self._sharing, self._lines, self.targets = Sharing(site, board), Lines(site), Targets(site, board)
        self._rooms = [Room(site, der, board) for der in site.ders]
        self._always = any((self._sharing.by_rating, site.load_buses, site.tie, *(g.meter for g in site.gensets)))
        self._rise = Rise(board)
        self._idle = True  # nothing is steered
        self.courses = [Course() for _ in site.ders]
        self.homes: list[Home] = []

    def survey(self, sensed: Sensed, findings: list[Finding], sent: Sent, mode: Mode) -> None:
        """Call it first, in every cycle."""
        giving_way = [each.overloaded or each.allowed < 1 or sensed.fault_current for each in self.courses]
        self.homes = self._lines.homes(sensed, findings, sent, giving_way)
        self.targets.survey(sensed, findings, mode)

    def rest(self, sensed: Sensed, findings: list[Finding]) -> None:
        """Out of control, or in a short circuit. A target that will be steered starts where the setpoints put it."""
        seen, faulted, orders = sensed.snapshot, sensed.fault_current, sensed.inputs.orders
        has_room, self._idle = not faulted and (not seen or max(self._loadings(seen)) < FULL_LOAD), False
        for ders in sensed.islands.members:
            start = seen and self.targets.start(self._island(ders, ders, sensed, seen, findings), orders)
            for i in ders:
                course = self.courses[i]
                course.target, course.shift, course.offset = start or course.target, 0.0, 0.0
                course.parts = parts_unless(findings[i].held, [float(not faulted)] * PARTS)
                course.allowed, course.overloaded, course.starting = PARTS * has_room, False, [orders, orders]

    def in_service(self, sensed: Sensed, findings: list[Finding]) -> list[bool]:
        """The DERs that the law is to move. The last ones left in an island follow the load, whatever their orders."""
        if not (orders := sensed.inputs.orders.ders):
            return [each.controlled for each in findings]
        ders = list(zip(findings, orders, sensed.islands.labels, strict=True))
        followed = {label for each, order, label in ders if each.controlled and _is_free(order)}
        return [each.controlled and (order.in_service or label not in followed) for each, order, label in ders]

    def allocate(self, sensed: Sensed, seen: Snapshot, model: Model, findings: list[Finding], law: Proposal) -> None:
        self._take(sensed, findings, law)
        loadings, hindered = self._loadings(seen), any(any(each.held) or not each.controlled for each in findings)
        feared, steered = self._rise.feared(loadings, seen), self._always or sensed.inputs.orders.given
        if self._idle and not (steered or hindered or max(feared) > ROOM):
            for plate, course in zip(self._plates, self.courses, strict=True):
                course.wanted += course.shift / plate.droop[0]
            return
        for ders in sensed.islands.members:
            if not (controlled := [i for i in ders if findings[i].controlled]):
                continue
            island = self._island(controlled, ders, sensed, seen, findings)
            fullest = max(ders, key=loadings.__getitem__)
            reactive = abs(seen.ders[fullest].power.imag) / self._plates[fullest].rating
            allowed, overloaded, parts = give_way(island, loadings[fullest], reactive, self._board)
            target = self.targets.advance(sensed, island, self.courses)
            for i in ders:
                course = self.courses[i]
                course.restoring &= parts[0] > 1 / 2 and abs(target[0] - course.target[0]) < STILL / island.seconds
                course.allowed, course.overloaded, course.parts, course.target = allowed, overloaded, parts, target
                course.let_go = overloaded and self.homes[i].raised and not any(parts)
            self._sharing.move_offsets(island, model)
            self._blend(island)
            hold_for_a_jump(island, loadings, feared)
        self._idle = not steered and all(map(_is_at_rest, self.courses, self._rooms))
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

    def _island(
        self, ders: list[int], of: list[int], sensed: Sensed, seen: Snapshot, findings: list[Finding]
    ) -> Island:
        orders, members = sensed.inputs.orders.ders, []
        ordered = orders and any(_is_free(orders[i]) for i in ders)
        for i in ders:
            order, plate = orders[i] if ordered else _FOLLOWS, self._plates[i]
            fixed = i, order, _is_free(order), plate.rating, (1 / plate.droop[0], 1 / plate.droop[1])
            setpoints = sensed.ders[i].link.in_force, self.homes[i].setpoint
            members.append(Member(*fixed, seen.ders[i], *setpoints, self._rooms[i], self.courses[i]))
        # One that is ordered out of service may well be switched off, and a silent link does not show that.
        others = [
            i for i in set(of).difference(ders) if sensed.ders[i].link.running and (not orders or orders[i].in_service)
        ]
        left_out = sum([1 / self._plates[i].droop[0] for i in others])
        return Island(members, left_out, findings[ders[0]].held, seen)

    def _blend(self, island: Island) -> None:
        """From home toward the proposal, by the parts that are restored."""
        members, out = island.members, [der for der in island.members if not der.order.in_service]
        for der in out:  # the law has no say in these
            der.course.wanted = complex(island.power.real * der.stiffness[0] / island.stiffness[0], der.in_force.imag)
        raised = [self._plates[der.index].setpoint(der.course.wanted, *der.course.aim) - der.home for der in members]
        level = sum(raised).imag / island.stiffness[1]
        for der, lift in zip(members, raised, strict=True):
            (frequency, mean, own), common = der.course.parts, level * der.stiffness[1]
            p = frequency * lift.real + der.course.offset * (1.0 if island.held[0] else frequency)
            q = mean * common + own * (lift.imag - common)
            # Whatever the island needs, a DER whose own voltage is far off is not pushed further than by droop alone.
            # One that is far too high is brought down even in an overload, since that sheds load.
            off = (der.seen.voltage - der.course.target[1]) * (not island.held[1])
            q = min(lift.imag, 0.0) if off > self._most_pu else max(q, 0.0) if off < -self._most_pu else q
            der.course.wanted = der.home + complex(p, q)
        if out:
            voltage = out[0].course.target[1] * (not island.held[1])
            moves = paced(self._sharing.reactive_moves(island, voltage), out, island.seconds)
            for der, move in zip(out, moves, strict=True):
                der.course.wanted = complex(der.course.wanted.real, der.in_force.imag + move)


def _is_free(order: DerOrders) -> bool:
    return order.in_service and order.p_kw is None


def _is_at_rest(course: Course, room: Room) -> bool:
    steered = max(abs(course.target[0]), abs(course.target[1]), abs(course.offset), 1 - min(course.parts))
    return steered < STILL and min(room.left) == 1
