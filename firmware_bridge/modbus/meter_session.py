"""What is asked of one meter or genset controller, and what is known of it. `Unit` decides when.

A meter is only ever read. It goes offline and comes back as an inverter does.

- Polls: Three in each refresh time, and at most one in each cycle; every 0.15 s if it also carries a status bit. Each
  is timed to end just before a cycle. So are those of an inverter whose own readings are its measurement.
- Signatures: Checked at the start, and after each loss of contact. A device that contradicts one stays offline.
- No value: A count that means "no value" makes that one reading absent.
- Slow lines: Where the line cannot poll a device once in its refresh time, the time between polls counts instead.
- SunSpec: The first three-phase meter model in the chain is read, or else a split-phase or single-phase one. Values
  and their scale factors come in one request.
"""

import math
from dataclasses import replace

from firmware_bridge.modbus import sunspec
from firmware_bridge.modbus.messages import Conversation, Failure
from firmware_bridge.modbus.meter_map import SUNSPEC_LAST, SUNSPEC_MODELS, MeterMap, listed_map, sunspec_map
from firmware_bridge.modbus.meter_profile import load_meter_profile
from firmware_bridge.modbus.meters import MeterSettings
from firmware_bridge.modbus.points import fetch, plan_reads
from firmware_bridge.modbus.reader import Reader, wrong_device
from firmware_bridge.modbus.sunspec_models import Model

_LONGEST_MODEL = Model(213, 40070, 124)  # for a line's budget, before discovery


class MeterSession(Reader):
    def __init__(self, settings: MeterSettings) -> None:
        profile = self.profile = load_meter_profile(settings.profile)
        timeout_s, refresh_s = settings.timeout_s or profile.timeout_s, settings.refresh_s or profile.refresh_s
        super().__init__(timeout_s, profile.request_gap_s, refresh_s)
        power = settings.voltage_ratio * settings.current_ratio * (-1 if settings.reverse_current else 1)
        self._factors = {"p": power, "q": power, "frequency": 1.0, "voltage": settings.voltage_ratio}
        self._adopt(sunspec_map(_LONGEST_MODEL, profile) if profile.sunspec else listed_map(profile))

    def poll(self) -> Conversation[None]:
        if not self._identified:
            yield from self._identify()
            self._identified = True
        yield from fetch(self.reads, self.registers)
        self._take_readings(self._running())

    def _adopt(self, found: MeterMap) -> None:
        points = found.readings.items()
        self._plan({name: replace(each, scale=each.scale * self._factors[name]) for name, each in points}, found.poll)

    def _identify(self) -> Conversation[None]:
        profile, registers = self.profile, self.registers
        for mark in profile.signature:
            yield from fetch(plan_reads([mark.span]), registers)
            if held := mark.contradiction(registers):
                raise wrong_device(mark.address, held)
        if not profile.sunspec:
            return
        model = (yield from sunspec.discover(registers)).first(*SUNSPEC_MODELS)
        if model is None or model.length < SUNSPEC_LAST:
            raise Failure("refused", "it has none of SunSpec's meter models 201 to 204 and 211 to 214")
        found = sunspec_map(model, profile)
        yield from fetch(found.poll, registers)
        has_no_other_line = model.id in (201, 211) or math.isnan(found.readings["voltage"].decode(registers))
        self._adopt(sunspec_map(model, profile, between_lines=not has_no_other_line))

    def _running(self) -> bool:
        if (status := self.profile.running or self.profile.breaker) is None:
            return True
        word = self.registers[status.place]
        return bool(status.values and word in self.profile.no_values("uint16")) or status.is_on(word) != status.invert
