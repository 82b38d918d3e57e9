"""The driver of one connection or serial line. It holds no socket, clock or thread.

Whoever runs it calls `next_exchange`, carries that out, and calls `finish`; with nothing to send, it sleeps until
`wake_at` or the next offer.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from akooc._files.errors import InputError
from firmware_bridge.modbus.addresses import RegisterBit
from firmware_bridge.modbus.budget import poll_interval_s
from firmware_bridge.modbus.device import default_timeout_s, load_device
from firmware_bridge.modbus.endpoint import Endpoint, parse_endpoint
from firmware_bridge.modbus.gateway import Holdup
from firmware_bridge.modbus.inverters import Inverter, InverterStatus, Setpoint
from firmware_bridge.modbus.messages import Failure, Outcome, Request
from firmware_bridge.modbus.profile import load_profile
from firmware_bridge.modbus.session import Session
from firmware_bridge.modbus.unit import POLL_S, Rank, Unit

BIT_LIFE_S = 0.4  # beyond the time between polls
_NO_CLAIM = (Rank.READ, math.inf)


class Exchange(NamedTuple):
    unit: int
    request: Request
    timeout_s: float
    expires_at: float  # it must not leave after this


class Bus:
    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint = endpoint
        self.units: list[Unit] = []
        self._busy: Unit | None = None
        self._sent_at = 0.0
        self._holdup: Holdup | None = None

    def wake_at(self, now: float) -> float:
        units = self._holdup.witnesses if self._holdup else self.units
        return units[0].wake_at(now) if len(units) == 1 else min(unit.wake_at(now) for unit in units)

    def writes_pending(self, now: float) -> bool:
        return any(unit.write_pending(now) for unit in self.units)

    def next_exchange(self, now: float) -> Exchange | None:
        holdup = self._holdup
        units = holdup.witnesses if holdup else self.units
        while True:
            unit, best = None, _NO_CLAIM
            for other in units:
                if other.wake_at(now) <= now and (claim := other.claim(now)) < best:
                    unit, best = other, claim
            if unit is None:
                return None
            if begun := unit.begin(best[0], now):
                self._busy, self._sent_at, (request, expires_at) = unit, now, begun
                timeout_s = unit.timeout_s + self.endpoint.exchange_s(request)
                return Exchange(unit.number, request, holdup.timeout_s(timeout_s) if holdup else timeout_s, expires_at)

    def finish(self, outcome: Outcome, now: float) -> None:
        unit, self._busy, waited_s = self._busy, None, now - self._sent_at
        assert unit
        if self._holdup is None:
            unit.finish(outcome, now)
            if isinstance(outcome, Failure) and not self.endpoint.rtu:
                self._holdup = Holdup.after(unit, outcome, waited_s, self.units, now)
        elif self._holdup.ends_with(unit, outcome, waited_s, now):
            self._holdup = None


class Buses:
    """A site's devices, grouped by bus. Raises InputError for a plan that cannot work; opens nothing."""

    def __init__(self, inverters: Sequence[Inverter], bits: Sequence[RegisterBit], period_s: float) -> None:
        self._buses: dict[Endpoint, Bus] = {}
        profiles = {name: load_profile(name) for name in {inverter.settings.profile for inverter in inverters}}
        self.inverters: list[Unit] = []
        for inverter in inverters:
            settings, key = inverter.settings, f"der[{inverter.name}].inverter"
            bus, unit = self._find(settings.url, settings.unit, key)
            if unit and unit.session:
                other = unit.session.device.inverter.name
                raise InputError(f"{key}: unit {settings.unit} at {bus.endpoint} is also der[{other}]")
            device = load_device(inverter, period_s, profiles[settings.profile])
            bus.units.append(Unit(settings.unit, Session(device), device.timeout_s, bus.endpoint.rtu))
            self.inverters.append(bus.units[-1])
        self._bits: list[tuple[Unit, RegisterBit]] = []
        for bit in bits:
            bus, unit = self._find(bit.url, bit.unit, "modbus")
            if unit is None:
                unit = Unit(bit.unit, None, bit.timeout_s or default_timeout_s(period_s), bus.endpoint.rtu)
                bus.units.append(unit)
            unit.watched[bit.address] = 0, -math.inf
            self._bits.append((unit, bit))
        self.buses = tuple(self._buses.values())
        for bus in self.buses:
            poll_s = max(POLL_S, poll_interval_s(bus.endpoint, bus.units, period_s))
            for unit in bus.units:
                unit.poll_s, unit.shares_bus = poll_s, len(bus.units) > 1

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

    def status(self, now: float) -> tuple[InverterStatus, ...]:
        return tuple([unit.status(now) for unit in self.inverters])

    def bits(self, now: float) -> tuple[bool | None, ...]:
        words = ((*unit.watched[bit.address], unit.poll_s, bit.bit) for unit, bit in self._bits)
        return tuple(
            bool(word >> bit & 1) if now - at <= poll_s + BIT_LIFE_S else None for word, at, poll_s, bit in words
        )
