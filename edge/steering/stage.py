"""The fourth stage: where each island is to go, and which DER is to carry what."""

import math

import numpy as np

from edge.protection.stage import Findings
from edge.sensing.debounce import Debounce
from edge.sensing.inputs import Course
from edge.sensing.meters import Metered
from edge.sensing.snapshot import Snapshot
from edge.sensing.stage import Sensed
from edge.site.events import IN_CONTROL, Event, EventName, Events, Mode
from edge.site.file import Site
from edge.site.fleet import Labels, droop_offset
from edge.site.guards import Steering as Guard
from edge.site.meters import Place
from edge.site.orders import Orders, Resync
from edge.steering.island import Island, Room, room_of
from edge.steering.resync import Attempt
from edge.steering.sharing import Sharing
from edge.steering.sources import GensetRange, battery_bounds
from edge.steering.targets import moved, reach, voltage_speed
from firmware_bridge.modbus.inverters import Capability


class Steering:
    def __init__(self, site: Site) -> None:
        fleet, self._site, self._sharing = site.fleet(), site, Sharing(site)
        self._rating, self._stiffness, self._fallback = fleet.rating, droop_offset(fleet, 1.0, 2.0), site.fallback()
        self._index = {der.name: i for i, der in enumerate(site.ders)}
        self._gensets = [GensetRange(site, genset) for genset in site.gensets]
        self._always = bool(site.gensets or site.load_buses or self._sharing.by_rating)
        self._unmet = [Debounce(Guard.unmet_s, 0.0) for _ in range(2)]
        self._stated: list[Capability | None] = [None] * len(site.ders)
        self._room = room_of(site, self._stated)
        self._has_charge, self._target = False, np.zeros(len(site.ders), dtype=complex)
        self._attempt: Attempt | None = None
        self._course: Course | None = None
        self._found: Events = ()
        self.events: Events = ()

    @property
    def resync(self) -> Resync:
        return self._attempt.state if self._attempt else Resync.IDLE

    def steer(self, sensed: Sensed, findings: Findings, mode: Mode) -> Course | None:
        """The course stands through a hold. Whenever control ends, it starts afresh."""
        inputs, snapshot = sensed.inputs, sensed.snapshot
        if (stated := [status.capability for status in inputs.inverters]) != self._stated:
            self._take(stated)
        if not (self._always or self._has_charge or self._course or self._attempt or inputs.orders.given):
            self.events = ()
            return None
        told = self._read_meters(sensed) + self._resynchronise(sensed, findings, mode)
        if mode not in IN_CONTROL and mode is not Mode.HOLD:
            self._found = ()
            self._start(snapshot, inputs.orders, mode)
        elif snapshot and mode is not Mode.HOLD:
            self._found = self._advance(sensed, snapshot, findings)
        sharing, withdrawn = self._sharing, self._sharing.withdrawn & findings.controlled
        steers = self._target.any() or sharing.offset.any() or withdrawn.any()
        self._course = Course(self._target.copy(), sharing.offset.copy(), withdrawn, sharing.own) if steers else None
        self.events = told + self._found
        return self._course

    def _take(self, stated: list[Capability | None]) -> None:
        self._stated, self._room = stated, room_of(self._site, stated)
        self._has_charge = bool(np.isfinite(self._room.charge_pct).any())

    def _read_meters(self, sensed: Sensed) -> Events:
        site, problems = self._site, []
        for genset, metered in zip(self._gensets, sensed.meters, strict=False):
            genset.update(sensed.inputs.now, metered)
            problems.append(genset.problem)
        problems += [each.problem * math.isnan(each.voltage) for each in sensed.meters[len(problems) :]]
        places = zip((*site.gensets, *site.load_buses), problems, strict=False)
        return tuple(Event(EventName.METER_UNUSABLE, place.name, problem) for place, problem in places if problem)

    def _resynchronise(self, sensed: Sensed, findings: Findings, mode: Mode) -> Events:
        inputs, tie = sensed.inputs, self._site.tie
        if not (tie and inputs.orders.resync):
            self._attempt = None
            return ()
        if not self._attempt or self._attempt.number != inputs.orders.resync:
            self._attempt = Attempt(self._site, tie, inputs)
        hindrances = {
            f"the controller is in {mode} mode": mode not in IN_CONTROL,
            "something else holds the frequency": any(e.name is EventName.FREQUENCY_HELD for e in findings.events),
            "the site is split, and tie.beside names no DER": not tie.beside and sensed.islands.labels.any(),
        }
        near, far = sensed.meters[-2:]
        self._attempt.update(inputs, near, far, next((why for why, holds in hindrances.items() if holds), ""))
        return self._attempt.events

    def _ordered(self, orders: Orders) -> complex:
        nominal_hz = self._site.nominal_hz
        return complex(math.tau * ((orders.frequency_hz or nominal_hz) - nominal_hz), (orders.voltage_pu or 1.0) - 1)

    def _start(self, snapshot: Snapshot | None, orders: Orders, mode: Mode) -> None:
        """A target that will be steered starts where the site is. A shadow shows where it would end."""
        self._sharing.reset()
        if mode is Mode.SHADOW or not snapshot:
            self._target[:] = self._ordered(orders) if mode is Mode.SHADOW else self._target
            return
        self._target.real = snapshot.rate.mean() if orders.frequency_hz or self._gensets else 0.0
        self._target.imag = snapshot.voltage.mean() - 1 if orders.voltage_pu else 0.0

    def _advance(self, sensed: Sensed, snapshot: Snapshot, findings: Findings) -> Events:
        orders, now, labels = sensed.inputs.orders, sensed.inputs.now, sensed.islands.labels
        seconds, overruled = min(snapshot.elapsed_s, 2 * self._site.control.period_s), findings.overrule.setpoints
        events, unmet = Events(), [False, False]
        for label in range(labels.max() + 1):
            if not (ders := ((labels == label) & findings.controlled).nonzero()[0]).size:
                continue
            given = [orders.der(i) for i in ders.tolist()]
            free = np.array([order.in_service and order.p_kw is None for order in given])
            island = Island(
                ders,
                self._rating[ders],
                self._stiffness[ders],
                snapshot.power[ders],
                sensed.in_force[ders],
                snapshot.voltage[ders],
                free if free.any() else ~free,  # the last ones left must follow the load, whatever their orders
                Room(*(values[..., ders] for values in self._room)),
            )
            last = complex(self._target[ders].mean())
            (rate, cause), voltage = (
                self._rate(sensed, island, last.real, seconds),
                self._voltage(sensed, island, last.imag, seconds),
            )
            if overruled is not None:  # a target waits while its axis is on trial, or is left to another source
                ours = np.isnan(overruled[ders[0]])
                rate, voltage = rate if ours[0] else last.real, voltage if ours[1] else last.imag
            target = complex(*(value * (abs(value) > 1e-5) for value in (rate, voltage)))
            self._target[labels == label] = target
            events += self._sharing.update(now, seconds, island, given, target, target - last)
            off = target - self._ordered(orders)
            events += (cause,) if cause and abs(off.real) > Guard.unmet[0] else ()
            events += _charge_events(island)
            unmet[0] |= bool(orders.frequency_hz) and abs(off.real) > Guard.unmet[0]
            gap = self._bus_gap(sensed, island)
            unmet[1] |= abs(off.imag * bool(orders.voltage_pu) if gap is None else gap) > 2 * Guard.unmet[1]
        steering = bool(self._attempt and self._attempt.steers)
        short = [
            what
            for what, flag, holds in zip(("frequency", "voltage"), self._unmet, unmet, strict=True)
            if flag.update(now, holds and not steering)
        ]
        return events + (
            (Event(EventName.ORDER_UNMET, detail=f"the {' and the '.join(short)} cannot be reached"),) if short else ()
        )

    def _rate(self, sensed: Sensed, island: Island, rate: float, seconds: float) -> tuple[float, Event | None]:
        site, goal, ders = self._site, self._ordered(sensed.inputs.orders).real, island.ders
        widest = math.tau * site.nominal_hz * site.steering.frequency_pct / 100
        if attempt := self._attempt_in(sensed, ders):
            widest = max(widest, math.tau * site.nominal_hz * Guard.resync_pu)
        within = reach(island, 0, max(widest, abs(goal)))
        if attempt:
            goal = attempt.rate(island.power.real.sum() > 0, *within) - sensed.islands.apart[ders[0]]
        droop_alone = (self._fallback[ders] - island.power).real.sum() / island.stiffness.real.sum()
        bounds = list(battery_bounds(site, island, rate, droop_alone))
        bounds += [bound for genset in self._gensets_in(sensed, ders) for bound in genset.bounds]
        return moved(rate, (goal - rate) / Guard.near_s, bounds, within, 0, seconds)

    def _voltage(self, sensed: Sensed, island: Island, voltage: float, seconds: float) -> float:
        goal, most = self._ordered(sensed.inputs.orders).imag, self._site.steering.der_voltage_pct / 100
        attempt = self._attempt_in(sensed, island.ders)
        gap = attempt.voltage_gap if attempt else self._bus_gap(sensed, island)
        speed = back = (goal - voltage) / Guard.near_s
        if gap is not None:
            speed = voltage_speed(island, gap, most)
            for genset in self._gensets_in(sensed, island.ders):  # it may take the voltage back to the ordered one
                low, high = (Guard.voltage_gain * room for room in genset.voltage_room)
                speed = min(max(speed, min(low, back)), max(high, back))
        return moved(voltage, speed, (), reach(island, 1, max(most, abs(goal))), 1, seconds)[0]

    def _bus_gap(self, sensed: Sensed, island: Island) -> float | None:
        """How far the middle of the load buses' voltages is below the ordered one. None if none is measured."""
        buses: zip[tuple[Place, Metered]] = zip(
            self._site.load_buses, sensed.meters[len(self._gensets) :], strict=False
        )
        seen = [each.voltage for bus, each in buses if each.voltage > 0 and self._is_in(bus, sensed, island.ders)]
        return (sensed.inputs.orders.voltage_pu or 1.0) - (min(seen) + max(seen)) / 2 if seen else None

    def _gensets_in(self, sensed: Sensed, ders: Labels) -> list[GensetRange]:
        return [genset for genset in self._gensets if self._is_in(genset.place, sensed, ders)]

    def _attempt_in(self, sensed: Sensed, ders: Labels) -> Attempt | None:
        attempt, tie = self._attempt, self._site.tie
        return attempt if attempt and attempt.steers and tie and self._is_in(tie, sensed, ders) else None

    def _is_in(self, place: Place, sensed: Sensed, ders: Labels) -> bool:
        labels = sensed.islands.labels
        return bool(labels[self._index[place.beside]] == labels[ders[0]] if place.beside else not labels.any())


def _charge_events(island: Island) -> Events:
    if island.room.left.min() == 1:
        return ()
    full, low = island.room.left[:, island.free].max(axis=1) < 1
    return (Event(EventName.BATTERIES_FULL),) * int(full) + (Event(EventName.BATTERIES_LOW),) * int(low)
