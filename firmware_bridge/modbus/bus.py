"""The driver of one connection or serial line. It holds no socket, clock or thread.

Whoever runs it calls `next_exchange`, carries that out, and calls `finish`; with nothing to send, it sleeps until
`idle_until` or the next offer.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

from akooc._files.errors import InputError
from firmware_bridge.modbus.addresses import RegisterBit
from firmware_bridge.modbus.budget import poll_interval_s, reads_yield
from firmware_bridge.modbus.device import default_timeout_s, load_device
from firmware_bridge.modbus.endpoint import Endpoint, parse_endpoint
from firmware_bridge.modbus.gateway import Holdup
from firmware_bridge.modbus.inverters import Inverter, InverterStatus, Setpoint
from firmware_bridge.modbus.messages import Failure, Outcome, Request
from firmware_bridge.modbus.meter_session import MeterSession
from firmware_bridge.modbus.meters import MeterSettings, MeterStatus
from firmware_bridge.modbus.profile import load_profile
from firmware_bridge.modbus.reader import Reader
from firmware_bridge.modbus.session import Session
from firmware_bridge.modbus.unit import POLL_SLACK_S, READ, Unit
from firmware_bridge.modbus.watchdog import LONGEST_STOP_S, TAKEOVER_S

BIT_LIFE_S = 0.4  # beyond the time between polls
POLL_LEAD_S = 0.01  # by which a measurement is to be in before its cycle
_NO_CLAIM = (READ, math.inf)


class Exchange(NamedTuple):
    unit: int
    request: Request
    timeout_s: float
    expires_at: float  # it must not leave after this


class Bus:
    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint = endpoint
        self.units: list[Unit] = []
        self.idle_until = -math.inf  # `wake_at`, as it was when `next_exchange` last found nothing
        self._busy: Unit | None = None
        self._sent_at = 0.0
        self._holdup: Holdup | None = None
        self._setpoints_at = self._overdue_before = -math.inf

    def add(self, number: int, reader: Reader) -> Unit:
        self.units.append(Unit(number, reader, self.endpoint.rtu))
        return self.units[-1]

    def expect_cycle(self, now: float, period_s: float) -> None:
        """A cycle has just made its offer. Time the measurements for the next one, and keep the bus free for it."""
        lead_s = POLL_LEAD_S + 2 * sum([sum(unit.took_s) for unit in self.units])
        for unit in self.units:
            if unit.measures:
                unit.want_poll(now + max(0.0, period_s - lead_s))
        if self.writes_pending(now):
            self._setpoints_at, self._overdue_before = now + period_s, now

    def wake_at(self, now: float) -> float:
        units = self._holdup.witnesses if self._holdup else self.units
        return self._turn_at(units[0], now) if len(units) == 1 else min(self._turn_at(unit, now) for unit in units)

    def _turn_at(self, unit: Unit, now: float) -> float:
        """No read begins that would still run when setpoints are due, but for one overdue read after each cycle."""
        at, free_at = unit.wake_at(now), self._setpoints_at + POLL_SLACK_S
        if now >= free_at or unit.poll_at < self._overdue_before:
            return at
        in_the_way = self._setpoints_at - max(unit.took_s) < max(at, now) < free_at
        return min(unit.write_at(now), free_at) if in_the_way else at

    def writes_pending(self, now: float) -> bool:
        return any(unit.write_pending(now) for unit in self.units)

    def next_exchange(self, now: float) -> Exchange | None:
        holdup = self._holdup
        units = holdup.witnesses if holdup else self.units
        while True:
            unit, best, self.idle_until = None, _NO_CLAIM, math.inf
            for other in units:
                at = self._turn_at(other, now) if self._setpoints_at > -math.inf else other.wake_at(now)
                if at > now:
                    self.idle_until = at if at < self.idle_until else self.idle_until
                elif (claim := other.claim(now)) < best:
                    unit, best = other, claim
            if unit is None:
                return None
            if begun := unit.begin(best[0], now):
                self._busy, self._sent_at, (request, expires_at) = unit, now, begun
                if not request.values:
                    self._overdue_before = -math.inf
                timeout_s = unit.reader.timeout_s + self.endpoint.exchange_s(request)
                return Exchange(unit.number, request, holdup.timeout_s(timeout_s) if holdup else timeout_s, expires_at)

    def finish(self, outcome: Outcome, now: float) -> None:
        unit, self._busy, waited_s = self._busy, None, now - self._sent_at
        assert unit
        if self._holdup is None:
            unit.finish(outcome, now)
            if isinstance(outcome, Failure) and outcome.timed_out and not self.endpoint.rtu:
                self._holdup = Holdup.after(unit, outcome, waited_s, self.units, now)
        elif self._holdup.ends_with(unit, outcome, waited_s, now):
            self._holdup = None


class Buses:
    """A site's devices, grouped by bus. Raises InputError for a plan that cannot work; opens nothing."""

    def __init__(
        self,
        inverters: Sequence[Inverter],
        bits: Sequence[RegisterBit],
        period_s: float,
        meters: Sequence[MeterSettings] = (),
        self_measured: Collection[str] = (),
    ) -> None:
        """`self_measured` names the inverters whose own readings the cycle runs on."""
        self._period_s, self._stopping_since = period_s, math.inf
        self._buses: dict[Endpoint, Bus] = {}
        profiles = {name: load_profile(name) for name in {inverter.settings.profile for inverter in inverters}}
        self.inverters: list[Unit] = []
        for inverter in inverters:
            settings, key = inverter.settings, f"der[{inverter.name}].inverter"
            bus, unit = self._find(settings.url, settings.unit, key)
            if unit and unit.session:
                other = unit.session.device.inverter.name
                raise InputError(f"{key}: unit {settings.unit} at {bus.endpoint} is also der[{other}]")
            unit = bus.add(settings.unit, Session(load_device(inverter, period_s, profiles[settings.profile])))
            unit.measures = inverter.name in self_measured
            self.inverters.append(unit)
        self.meters = [self._add_meter(meter) for meter in meters]
        self._bits: list[tuple[Unit, RegisterBit]] = []
        for bit in bits:
            bus, unit = self._find(bit.url, bit.unit, "modbus")
            unit = unit or bus.add(bit.unit, Reader(bit.timeout_s or default_timeout_s(period_s)))
            unit.reader.watched[bit.place] = 0, -math.inf
            self._bits.append((unit, bit))
        self.buses = tuple(self._buses.values())
        for bus in self.buses:
            line_poll_s, yielding = poll_interval_s(bus.endpoint, bus.units, period_s), reads_yield(bus.units)
            for unit in bus.units:
                unit.shares_bus = len(bus.units) > 1
                unit.pace(period_s, line_poll_s, yielding)
        self._measuring = [bus for bus in self.buses if any(unit.measures for unit in bus.units)]

    def _add_meter(self, meter: MeterSettings) -> Unit:
        bus, unit = self._find(meter.url, meter.unit, f"meter[{meter.name}]")
        if unit:
            other = "an inverter, which is read without a [[meter]]" if unit.session else "another meter"
            raise InputError(f"meter[{meter.name}]: unit {meter.unit} at {bus.endpoint} is also {other}")
        return bus.add(meter.unit, MeterSession(meter))

    def _find(self, url: str, number: int, key: str) -> tuple[Bus, Unit | None]:
        endpoint = parse_endpoint(url)
        bus = self._buses.setdefault(endpoint, Bus(endpoint))
        if bus.endpoint.line != endpoint.line:
            raise InputError(f"{key}.url: {endpoint} is given elsewhere with other line settings")
        if endpoint.rtu and not 1 <= number <= 247:
            raise InputError(f"{key}.unit: on RTU it must be 1 to 247; 0 is a broadcast, which no device answers")
        return bus, next((unit for unit in bus.units if unit.number == number), None)

    def offer(self, setpoints: Sequence[Setpoint | None], now: float) -> None:
        for unit, setpoint in zip(self.inverters, setpoints, strict=True):
            unit.offer(setpoint, now)
        for bus in self._measuring:
            bus.expect_cycle(now, self._period_s)

    def hand_back(self, now: float) -> bool:
        self._stopping_since, over = min(self._stopping_since, now), True
        for unit in self.inverters:
            if unit.session and unit.session.owes_fallback:
                unit.session.watchdog.hurry(now)
                writable = unit.status(now).online and not unit.session.lacks
                over &= now - self._stopping_since > (LONGEST_STOP_S if writable else TAKEOVER_S)
        return over

    def left_raised(self) -> list[str]:
        """The names of the inverters that have not been handed back."""
        sessions = [unit.session for unit in self.inverters if unit.session]
        return [session.device.inverter.name for session in sessions if session.owes_fallback]

    def status(self, now: float) -> tuple[InverterStatus, ...]:
        return tuple([unit.status(now) for unit in self.inverters])

    def meter_status(self, now: float) -> tuple[MeterStatus, ...]:
        return tuple([MeterStatus(unit.reader.readings, unit.offline) for unit in self.meters])

    def bits(self, now: float) -> tuple[bool | None, ...]:
        return tuple([_state(unit, bit, now) for unit, bit in self._bits])


def _state(unit: Unit, bit: RegisterBit, now: float) -> bool | None:
    reader = unit.reader
    word, at = reader.watched[bit.place]
    no_value = bit.values and isinstance(reader, MeterSession) and word in reader.profile.no_values("uint16")
    return None if no_value or now - at > unit.poll_s + BIT_LIFE_S else bit.is_on(word)
