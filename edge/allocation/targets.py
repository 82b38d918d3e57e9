"""An island's target frequency and voltage: each ramps toward its goal, as far as its bounds let it."""

import math
from collections.abc import Iterable

import numpy as np

from edge.allocation.gensets import FULL, GIVE_WAY, REACH, Bound, GensetRange
from edge.allocation.island import ROOM, Island
from edge.allocation.resync import REACH_PU, Attempt, FarSide
from edge.estimation.model import BAND
from edge.sensing.monitor import Board, Monitors
from edge.sensing.stage import Sensed
from edge.site import guards
from edge.site.events import IN_CONTROL, Event, EventName, Mode
from edge.site.file import Site
from edge.site.fleet import Flags, Floats
from edge.site.meters import Genset, Place
from edge.site.orders import Orders

RAMP = np.array([math.tau * 0.15, 0.015])  # the targets' most a second, in rad/s and pu; no load notices that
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

    def ordered(self, orders: Orders) -> Floats:
        nominal_hz = self._site.nominal_hz
        return np.array([math.tau * ((orders.frequency_hz or nominal_hz) - nominal_hz), (orders.voltage_pu or 1) - 1])

    def steered(self, orders: Orders) -> Floats:
        """A column that is 1 for a target that starts where the site is, and 0 for one that starts at nominal."""
        return np.array([[bool(orders.frequency_hz or self._loads_gensets)], [bool(orders.voltage_pu)]], dtype=float)

    def survey(self, sensed: Sensed, held: Flags, mode: Mode) -> None:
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
            sensed.holds.reasons[at_tie][0] or "something else holds the frequency": held[0, at_tie],
            "the site is split, and tie.beside names no DER": not tie.beside and sensed.island.any(),
            "DERs on angle droop cannot hold a slip": any(der.droop.angle_rad for der in self._site.ders),
        }
        (near, far), hindrance = sensed.meters[-2:], next((why for why, holds in hindrances.items() if holds), "")
        self.attempt.update(sensed.inputs, near, far, self._far_side, hindrance)

    def advance(
        self, sensed: Sensed, island: Island, target: Floats, held: Flags, haste: float, seconds: float
    ) -> Floats:
        """The target of a held axis keeps to where control would start, so that taking it back is no step."""
        labels, orders = sensed.island, sensed.inputs.orders

        def here(place: Place | Genset) -> bool:
            return labels[self._index[place.beside]] == labels[island.ders[0]] if place.beside else not labels.any()

        gensets, goal = [each for each in self._gensets if here(each.place)], self.ordered(orders)
        attempt = self.attempt if self.attempt and self.attempt.steers and here(self.attempt.tie) else None
        volts = [voltage for bus, voltage in self._buses if here(bus)]
        bus_gap = 1 + goal[1] - (min(volts) + max(volts)) / 2 if volts else None
        frequency_speed, cause = self._frequency_speed(island, gensets, attempt, target[0], goal[0])
        gap = attempt.voltage_gap if attempt else bus_gap
        voltage_speed = self._voltage_speed(island, [] if attempt else gensets, gap, target[1], goal[1])
        found = self.steered(orders)[:, 0] * island.deviation.mean(axis=1)
        speed = np.clip(haste * np.array([frequency_speed, voltage_speed]), -RAMP, RAMP)
        target = target + seconds * np.where(held, (found - target) / guards.CLEAR_S, speed)

        off = np.abs([target[0] - goal[0], target[1] - goal[1] if bus_gap is None else bus_gap]) > BAND[:, 0] * (
            1 / 2,
            1,
        )
        off &= ~held & (not attempt)
        if off[0] and cause:
            self._board.report(cause.name, cause.der, cause.detail)
        self._missed = "voltage" if off[1] else "frequency" if off[0] and orders.frequency_hz else self._missed
        reasons = sensed.holds.reasons[island.ders[0]]
        for reason, ordered in zip(reasons, (orders.frequency_hz, orders.voltage_pu), strict=True):
            if reason and ordered:
                self._board.report(EventName.ORDER_UNMET, detail=reason)
        return target

    def _frequency_speed(
        self, island: Island, gensets: list[GensetRange], attempt: Attempt | None, target: float, goal: float
    ) -> tuple[float, Event | None]:
        nominal, free, room = math.tau * self._site.nominal_hz, island.free, island.room
        widest = max(self._site.steering.frequency_pct / 100, REACH_PU if attempt else 0.0)
        reach = _reach(island, 0, room.most, max(nominal * widest, abs(goal)))
        if attempt:
            goal = attempt.frequency(island.power[0].sum() > 0, *reach)
        bounds = [bound for genset in gensets for bound in genset.frequency_bounds(island, target)]
        if room.left[0, free].min() < 1:  # a surplus raises the frequency, so that PV backs off
            surplus = (room.sparing[0] - island.power[0]) @ free / (island.rating @ free)
            # PV is slow and backs off too far, so the frequency comes down faster than it went up.
            bounds.append(Bound(FULL, low=GIVE_WAY * nominal * min(surplus, 4 * surplus)))
        return _bounded((goal - target) / guards.CLEAR_S, bounds, target, reach)

    def _voltage_speed(
        self, island: Island, gensets: list[GensetRange], gap: float | None, target: float, goal: float
    ) -> float:
        """With a load bus or a tie, the target moves until the `gap` there has closed."""
        most, bounds = self._site.steering.der_voltage_pct / 100, []
        speed = back = (goal - target) / guards.CLEAR_S
        if gap is not None:
            low, high = -most - island.deviation[1].min(), most - island.deviation[1].max()
            speed = VOLTAGE_GAIN * (min(max(gap, low), high) if low < high else (low + high) / 2)
            for low, high in (genset.voltage_room() for genset in gensets):  # a set may take it back to the goal
                bounds.append(Bound(0, min(VOLTAGE_GAIN * low, back), max(VOLTAGE_GAIN * high, back)))
        beside_p = np.sqrt(np.maximum(island.rating**2 - island.in_force[0] ** 2, 0.0))
        reach = _reach(island, 1, np.array([-beside_p, beside_p]), max(most, abs(goal)))
        return _bounded(speed, bounds, target, reach)[0]


def _reach(island: Island, axis: int, limits: Floats, most: float) -> tuple[float, float]:
    """The lowest and the highest target for which the setpoints have room, within `most` of nominal."""
    low, high = ((ROOM * limits - island.power[axis]) @ island.free / (island.stiffness[axis] @ island.free)).tolist()
    return max(min(low, 0.0), -most), min(max(high, 0.0), most)


def _bounded(
    speed: float, bounds: Iterable[Bound], target: float, reach: tuple[float, float]
) -> tuple[float, Event | None]:
    """The speed, and the cause of any bound that holds it back."""
    cause, (low, high) = None, ((end - target) / guards.CLEAR_S for end in reach)
    for bound in (*sorted(bounds, key=lambda bound: bound.rank), Bound(REACH, low, high)):
        if not bound.low <= speed <= bound.high:
            speed, cause = min(max(speed, bound.low), bound.high), bound.cause or cause
    return speed, cause
