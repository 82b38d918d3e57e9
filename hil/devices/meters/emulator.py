"""A meter or a genset's controller as the wire sees it. It follows the same profile as the controller."""

import math

from firmware_bridge.modbus import sunspec
from firmware_bridge.modbus.messages import BIT_READS, ILLEGAL_FUNCTION, ILLEGAL_VALUE, Request
from firmware_bridge.modbus.meter_map import listed_map, sunspec_map
from firmware_bridge.modbus.meter_profile import MeterProfile
from firmware_bridge.modbus.points import Flag, Point, first_address, put
from firmware_bridge.modbus.sunspec_models import Model
from hil.devices.context import Context, Place
from hil.devices.meters.sensor import Sensor
from hil.devices.meters.settings import Instrument
from hil.devices.modbus.device import SILENCE, Answer, fit, read_from, set_flag
from hil.devices.register_list import Entry, flag_entry, reading_entries
from hil.faults.base import Roster
from hil.faults.meter import MeterFault, Silent, Values

_COMMON, _WYE_METER = Model(1, 40002, 66), Model(203, 40070, 105)
_DEAD = Values(0.0, 0.0, 0.0, 0.0)


class Meter:
    def __init__(self, place: Place, instrument: Instrument, profile: MeterProfile, context: Context) -> None:
        self._place, self._profile, self._context, name = place, profile, context, place.name
        self._silences = Roster(context.faults_of(Silent, name), lambda fault: fault)
        self._dice = context.dice("silence", name)
        self._sensor = Sensor(name, self._truth, context.faults_of(MeterFault, name), context)
        self._sensor.tune(instrument, 0.0)
        found = sunspec_map(_WYE_METER, profile) if profile.sunspec else listed_map(profile)
        self._points = found.readings
        self.flags = {  # of a set's state
            quantity: Flag(Point(status.place), None if status.values else status.bit, status.values, status.invert)
            for quantity, status in (("running", profile.running), ("closed", profile.breaker))
            if status
        }
        self._stored: Values | None = None
        self._stored_live: bool | None = None
        registers = self._registers = {first_address(read) + i: 0 for read in found.poll for i in range(read.size)}
        if profile.sunspec:
            common = (_COMMON.id, _COMMON.length, *[0] * _COMMON.length)
            wye = (_WYE_METER.id, _WYE_METER.length, *[0x8000] * _WYE_METER.length)
            put(registers, _COMMON.address - 2, (*sunspec.MARKER, *common, *wye, sunspec.END, 0))
        for mark in profile.signature:
            mark.span.store(mark.text or "", registers)
            put(registers, mark.span.address, () if mark.value is None else (mark.value,))
        rated = {"frequency": context.spec.nominal_hz, "voltage": place.voltage_v}
        for quantity, point in found.readings.items():
            fit(point, 2 * rated.get(quantity, 1000 * place.rating_kva), registers)

    def entries(self) -> list[Entry]:
        name = f"meter at {self._place.name}"
        flags = [flag_entry(name, quantity, flag) for quantity, flag in self.flags.items()]
        return reading_entries(name, self._points, self._registers) + flags

    def answer(self, request: Request, now: float) -> Answer:
        for fault in self._silences.at(now):
            if self._dice.random() < fault.probability:
                return SILENCE
        if request.values:
            return Answer(ILLEGAL_FUNCTION)
        if request.size > self._profile.largest_read and request.function not in BIT_READS:
            return Answer(ILLEGAL_VALUE)
        if self.flags and (live := self._live()) != self._stored_live:
            self._stored_live = live
            for flag in self.flags.values():
                set_flag(flag, live, self._registers)
        if (values := self._sensor.read()) is not self._stored:
            self._stored = values
            for name, point in self._points.items():
                point.store(value := getattr(values, name), self._registers)
                if math.isnan(value) and (no_values := self._profile.no_values(point.type)):
                    put(self._registers, point.address, point.words(no_values[0]))
        return Answer(read_from(self._registers, request))

    def _live(self) -> bool:
        return self._profile.kind != "genset" or self._context.plant.closed(self._place.name)

    def _truth(self, window_s: float) -> Values:
        return self._context.measure(self._place.terminal, window_s) if self._live() else _DEAD
