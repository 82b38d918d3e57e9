"""An island's target frequency and voltage: each ramps toward its goal, as far as its bounds let it."""

import math
from collections.abc import Iterable
from statistics import fmean

from edge.allocation.course import Course
from edge.allocation.gensets import FULL, GIVE_WAY, REACH, Bound, GensetRange
from edge.allocation.island import ROOM, Island, haste
from edge.allocation.resync import REACH_PU, Attempt, FarSide
from edge.allocation.sharing import setpoint_room
from edge.estimation.model import BAND
from edge.protection.stage import Finding
from edge.sensing.monitor import Board, Monitors
from edge.sensing.nameplate import Pair, clip
from edge.sensing.stage import Sensed
from edge.site import guards
from edge.site.events import IN_CONTROL, Event, EventName, Mode
from edge.site.file import Site
from edge.site.meters import Genset, Place
from edge.site.orders import Orders

RAMP = math.tau * 0.15, 0.015  # the targets' most a second, in rad/s and pu; no load notices that
VOLTAGE_GAIN = 0.4  # a second, on a voltage away from the DERs; it bears 2 s of lag in the inverters and the PMUs


class Targets:
    def __init__(self, site: Site, board: Board) -> None:
        self._site, self._board, self._index = site, board, {der.name: i for i, der in enumerate(site.ders)}
        self._gensets = [GensetRange(site, genset, board) for genset in site.gensets if genset.measurement]
        self._loads_gensets = any(each.place.governor == "droop" for each in self._gensets)
        self._buses: list[tuple[Place, float]] = []
        self._monitors = Monitors(board)
        self._missed = ""
        self._far_side = site.tie and FarSide(site, site.tie, board)
        self.attempt: Attempt | None = None

    def start(self, island: Island, orders: Orders) -> Pair:
        """Where control would begin with no step. A target that is not steered begins at nominal."""
        frequency, voltage = island.deviations(sum([der.in_force for der in island.members]))
        return frequency * bool(orders.frequency_hz or self._loads_gensets), voltage * bool(orders.voltage_pu)

    def survey(self, sensed: Sensed, findings: list[Finding], mode: Mode) -> None:
        """Take in the measurements away from the DERs, once in each cycle."""
        meters, tie, self._buses = iter(sensed.meters), self._site.tie, []
        for genset, metered in zip(self._gensets, meters, strict=False):
            genset.measure(metered)
        for bus, metered in zip(self._site.load_buses, meters, strict=False):
            if math.isnan(metered.voltage):
                self._board.report(EventName.METER_UNUSABLE, bus.name, metered.problem)
            else:
                self._buses.append((bus, metered.voltage))
        if sensed.snapshot:
            self._monitors.check(guards.UNMET, bool(self._missed), f"the target {self._missed} cannot be reached")
            self._missed = ""
        if self._far_side and sensed.meters:
            self._far_side.watch(*sensed.meters[-2:])
        if not (tie and self._far_side and sensed.inputs.orders.resync):
            self.attempt = None
            return
        if not self.attempt or self.attempt.number != sensed.inputs.orders.resync:
            self.attempt = Attempt(self._site, tie, sensed.inputs, self._board)
        at_tie = self._index[tie.beside] if tie.beside else 0
        hindrances = {
            f"the controller is in {mode} mode": mode not in IN_CONTROL,
            sensed.holds.reasons[at_tie][0] or "something else holds the frequency": findings[at_tie].held[0],
            "the site is split, and tie.beside names no DER": not tie.beside and len(sensed.islands.members) > 1,
            "DERs on angle droop cannot hold a slip": any(der.droop.angle_rad for der in self._site.ders),
        }
        (near, far), hindrance = sensed.meters[-2:], next((why for why, holds in hindrances.items() if holds), "")
        self.attempt.update(sensed.inputs, near, far, self._far_side, hindrance)

    def advance(self, sensed: Sensed, island: Island, courses: list[Course]) -> Pair:
        """The target of a held axis keeps to where control would start, so that taking it back is no step."""
        target = [fmean([der.course.target[k] for der in island.members]) for k in (0, 1)]
        labels, orders, first = sensed.islands.labels, sensed.inputs.orders, island.members[0].index

        def here(place: Place | Genset) -> bool:
            return labels[self._index[place.beside]] == labels[first] if place.beside else not any(labels)

        nominal_hz = self._site.nominal_hz
        goal = math.tau * ((orders.frequency_hz or nominal_hz) - nominal_hz), (orders.voltage_pu or 1) - 1
        gensets = [each for each in self._gensets if here(each.place)]
        attempt = self.attempt if self.attempt and self.attempt.steers and here(self.attempt.tie) else None
        volts = [voltage for bus, voltage in self._buses if here(bus)]
        bus_gap = 1 + goal[1] - (min(volts) + max(volts)) / 2 if volts else None
        frequency_speed, cause = self._frequency_speed(island, gensets, attempt, target[0], goal[0])
        gap = attempt.voltage_gap if attempt else bus_gap
        speeds = frequency_speed, self._voltage_speed(island, [] if attempt else gensets, gap, target[1], goal[1])
        moved, held, slowest = [], island.held, min([island.haste, *[haste(each.refresh_s) for each in sensed.meters]])
        for k in (0, 1):
            speed, starting = (
                clip(slowest * speeds[k], -RAMP[k], RAMP[k]),
                island.members[0].course.starting[k] is orders,
            )
            if held[k]:
                speed = (self.start(island, orders)[k] - target[k]) / guards.CLEAR_S
            elif starting := starting and speed * (goal[k] - target[k]) > 0:
                # The load may have changed since the start. No ramp is a reason to be worse off than on droop alone.
                target[k] = clip(target[k], *sorted((island.on_droop_alone[k], goal[k])))
            for i in sensed.islands.members[labels[first]]:
                courses[i].starting[k] = orders if held[k] or starting else None
            moved.append(target[k] + island.seconds * speed)

        frequency_off = not (held[0] or attempt) and abs(moved[0] - goal[0]) > BAND[0] / 2
        voltage_off = not (held[1] or attempt) and abs(moved[1] - goal[1] if bus_gap is None else bus_gap) > BAND[1]
        if frequency_off and cause:
            self._board.report(cause.name, cause.der, cause.detail)
        if voltage_off or (frequency_off and orders.frequency_hz):
            self._missed = "voltage" if voltage_off else "frequency"
        for reason, ordered in zip(sensed.holds.reasons[first], (orders.frequency_hz, orders.voltage_pu), strict=True):
            if reason and ordered:
                self._board.report(EventName.ORDER_UNMET, detail=reason)
        return moved[0], moved[1]

    def _frequency_speed(
        self, island: Island, gensets: list[GensetRange], attempt: Attempt | None, target: float, goal: float
    ) -> tuple[float, Event | None]:
        nominal, free = math.tau * self._site.nominal_hz, island.free
        widest = max(self._site.steering.frequency_pct / 100, REACH_PU if attempt else 0.0)
        limits = [(setpoint_room(der.seen.power.imag, der), der.in_force.real, der.stiffness[0]) for der in free]
        reach = _reach(limits, target, max(nominal * widest, abs(goal)))
        if attempt:
            goal = attempt.frequency(island.power.real > 0, *reach)
        plain = clip(island.on_droop_alone[0], *sorted((0.0, goal)))
        goal = island.toward(goal, target, plain, island.rating / island.stiffness[0])
        bounds = [bound for genset in gensets for bound in genset.frequency_bounds(island, target)]
        if any(der.room.left[0] < 1 for der in free):  # a surplus raises the frequency, so that PV backs off
            surplus = sum([der.room.sparing[0] - der.seen.power.real for der in free])
            surplus /= sum([der.rating for der in free])
            # PV is slow and backs off too far, so the frequency comes down faster than it went up.
            bounds.append(Bound(FULL, low=GIVE_WAY * nominal * min(surplus, 4 * surplus)))
        return _bounded((goal - target) / guards.CLEAR_S, bounds, target, reach)

    def _voltage_speed(
        self, island: Island, gensets: list[GensetRange], gap: float | None, target: float, goal: float
    ) -> float:
        """With a load bus or a tie, the target moves until the `gap` there has closed."""
        most, bounds, limits = self._site.steering.der_voltage_pct / 100, [], []
        if not (goal or target) and gap is None:
            return 0.0
        speed = (goal - target) / guards.CLEAR_S
        if gap is not None:
            back, voltages = speed, [der.seen.voltage for der in island.members]
            low, high = -most - min(voltages), most - max(voltages)
            speed = VOLTAGE_GAIN * (clip(gap, low, high) if low < high else (low + high) / 2)
            for low, high in (genset.voltage_room() for genset in gensets):  # a set may take it back to the goal
                bounds.append(Bound(0, min(VOLTAGE_GAIN * low, back), max(VOLTAGE_GAIN * high, back)))
        for der in island.free:
            beside_p = math.sqrt(max(der.rating**2 - der.in_force.real**2, 0.0))
            limits.append(((-beside_p, beside_p), der.in_force.imag, der.stiffness[1]))
        return _bounded(speed, bounds, target, _reach(limits, target, max(most, abs(goal))))[0]


def _reach(ders: list[tuple[Pair, float, float]], target: float, most: float) -> Pair:
    """The lowest and the highest target for which the setpoints have room, within `most` of nominal.

    Each DER has its limits, its setpoint at the present `target`, and its stiffness. The room is counted from that
    setpoint, which has in it any error of the site file's droop and of the instrument.
    """
    limits, setpoints, stiffnesses = zip(*ders, strict=True)
    low, high = (target + (ROOM * sum(ends) - sum(setpoints)) / sum(stiffnesses) for ends in zip(*limits, strict=True))
    return clip(low, -most, 0.0), clip(high, 0.0, most)


def _bounded(speed: float, bounds: Iterable[Bound], target: float, reach: Pair) -> tuple[float, Event | None]:
    """The speed, and the cause of any bound that holds it back."""
    cause, (low, high) = None, ((end - target) / guards.CLEAR_S for end in reach)
    for bound in (*sorted(bounds, key=lambda bound: bound.rank), Bound(REACH, low, high)):
        if not bound.low <= speed <= bound.high:
            speed, cause = clip(speed, bound.low, bound.high), bound.cause or cause
    return speed, cause
