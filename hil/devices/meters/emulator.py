"""Read-only devices as the wire sees them. A meter follows the same profile as the controller."""

import math
import random
from collections.abc import Callable, Iterator, Sequence

from firmware_bridge.modbus import sunspec
from firmware_bridge.modbus.messages import (
    BIT_READS,
    ILLEGAL_ADDRESS,
    ILLEGAL_FUNCTION,
    ILLEGAL_VALUE,
    READ_DISCRETE,
    Request,
)
from firmware_bridge.modbus.meter_map import listed_map, sunspec_map
from firmware_bridge.modbus.meter_profile import MeterProfile, Status
from firmware_bridge.modbus.points import TABLES, Flag, Point, Registers, first_address, put
from firmware_bridge.modbus.sunspec_models import Model
from hil.devices.inverters.emulator import SILENCE, Answer
from hil.devices.meters.sensor import Sensor
from hil.devices.register_list import Entry, flag_entry, reading_entries
from hil.faults.base import Fault, Roster
from hil.faults.meter import Silent, Values

_COMMON, _WYE_METER = Model(1, 40002, 66), Model(203, 40070, 105)


class MeterEmulator:
    def __init__(
        self,
        profile: MeterProfile,
        sensor: Sensor,
        largest: Values,
        closed: Callable[[], bool],
        silences: Sequence[Silent],
        seed: str,
    ) -> None:
        """Scale factors are chosen to hold the `largest` values. `closed` is its set's breaker, if it has a set."""
        self._profile, self._sensor, self._closed = profile, sensor, closed
        self._silences, self._dice = Roster(silences, lambda fault: fault), random.Random(seed)
        found = sunspec_map(_WYE_METER, profile) if profile.sunspec else listed_map(profile)
        self._points = found.readings
        self._stored: Values | None = None
        registers = self._registers = {first_address(read) + i: 0 for read in found.poll for i in range(read.size)}
        if profile.sunspec:
            _lay_out_sunspec(registers)
        for mark in profile.signature:
            mark.span.store(mark.text or "", registers)
            put(registers, mark.span.address, () if mark.value is None else (mark.value,))
        for name, point in found.readings.items():
            if point.scale_factor is not None:
                registers[point.scale_factor] = 0
                exponent = math.ceil(math.log10(getattr(largest, name) / point.span(registers)[1]))
                registers[point.scale_factor] = max(exponent, -3) & 0xFFFF

    def answer(self, request: Request, now: float) -> Answer:
        if any(self._dice.random() < fault.probability for fault in self._silences.at(now)):
            return SILENCE
        if request.values:
            return Answer("reply", ILLEGAL_FUNCTION)
        if request.size > self._profile.largest_read and request.function not in BIT_READS:
            return Answer("reply", ILLEGAL_VALUE)
        self._store()
        places = range(first_address(request), first_address(request) + request.size)
        if not all(place in self._registers for place in places):
            return Answer("reply", ILLEGAL_ADDRESS)
        return Answer("reply", tuple(self._registers[place] for place in places))

    def entries(self, name: str) -> Iterator[Entry]:
        yield from reading_entries(f"meter at {name}", self._points, self._registers)
        for quantity, status in (("running", self._profile.running), ("closed", self._profile.breaker)):
            if status:
                flag = Flag(Point(status.place), None if status.values else status.bit, status.values, status.invert)
                yield flag_entry(f"meter at {name}", quantity, flag)

    def _store(self) -> None:
        profile, registers = self._profile, self._registers
        for status in filter(None, (profile.running, profile.breaker)):
            registers[status.place] = _word(status, self._closed(), registers[status.place])
        if (values := self._sensor.shown) is self._stored:
            return
        self._stored = values
        for name, point in self._points.items():
            value, no_values = getattr(values, name), profile.no_values(point.type)
            bits = no_values[0] if no_values and math.isnan(value) else point.bits_of(value, registers)
            put(registers, point.address, point.words(bits))


class Contacts:
    """A remote I/O module, with a discrete input for each contact."""

    def __init__(self, contacts: Sequence[Callable[[], bool]], silences: Sequence[Fault]) -> None:
        self._contacts, self._silences = contacts, Roster(silences, lambda fault: fault)

    def entries(self, names: Sequence[str]) -> list[Entry]:
        return [Entry(name, "contact", Point(TABLES["discrete"] + index)) for index, name in enumerate(names)]

    def answer(self, request: Request, now: float) -> Answer:
        if self._silences.at(now):
            return SILENCE
        if request.function != READ_DISCRETE:
            return Answer("reply", ILLEGAL_FUNCTION)
        asked = self._contacts[request.address : request.address + request.size]
        return Answer(
            "reply", tuple(int(closed()) for closed in asked) if len(asked) == request.size else ILLEGAL_ADDRESS
        )


def _lay_out_sunspec(registers: Registers) -> None:
    put(registers, _COMMON.address - 2, sunspec.MARKER)
    put(registers, _COMMON.address, (_COMMON.id, _COMMON.length, *[0] * _COMMON.length))
    put(
        registers, _WYE_METER.address, (_WYE_METER.id, _WYE_METER.length, *[0x8000] * _WYE_METER.length, sunspec.END, 0)
    )


def _word(status: Status, true: bool, word: int) -> int:
    on = true != status.invert
    if not status.values:
        return word & ~(1 << status.bit) | on << status.bit
    return status.values[0] if on else next(value for value in range(0xFFFF) if value not in status.values)
