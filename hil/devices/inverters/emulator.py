"""One emulated inverter as the wire sees it: its firmware, behind the scenario's faults."""

import math
from typing import TYPE_CHECKING

from firmware_bridge.modbus.device import Device
from firmware_bridge.modbus.messages import BIT_READS, ILLEGAL_FUNCTION, Request
from firmware_bridge.modbus.points import plan_writes
from hil.devices.inverters.firmware import Firmware
from hil.devices.inverters.response import PowerStage
from hil.devices.modbus.device import SILENCE, Answer
from hil.devices.register_list import Entry, inverter_entries
from hil.faults import inverter as faults
from hil.faults.base import Roster

if TYPE_CHECKING:
    from hil.devices.inverters.real import RealInverter


class Emulator:
    def __init__(self, device: Device, stage: PowerStage) -> None:
        self.firmware, self.stage, context = Firmware(device, stage), stage, stage.context
        self.real: RealInverter | None = None  # it takes the firmware's place
        own = context.faults_of(faults.InverterFault, device.inverter.name)
        self._faults, self._dice = Roster(own, lambda fault: fault), context.dice("faults", stage.index)
        self._schedule = context.timeline.schedule
        for fault in own:
            if isinstance(fault, faults.Reboot):
                self._schedule(fault.end_s, self.firmware.reboot)
            elif isinstance(fault, faults.OtherWriter):
                self._schedule(fault.start_s, self._write_as_other, fault, None)

    def entries(self) -> list[Entry]:
        shown = self.real if self.real and self.real.registers else self.firmware
        return inverter_entries(self.firmware.device, shown.map, shown.registers)

    def answer(self, request: Request, now: float) -> Answer:
        if request.function in BIT_READS:  # an inverter has only registers
            return Answer(ILLEGAL_FUNCTION)
        late_s, ignored, half, figures = 0.0, False, None, None
        for fault in self._faults.at(now):
            match fault:
                case faults.RequestFault() if not self._strikes(fault, request):
                    continue
                case faults.Silent() | faults.Reboot():
                    return SILENCE
                case faults.Reset():
                    return Answer(kind="reset")
                case faults.Refuses():
                    return Answer(fault.code, late_s)
                case faults.Late():
                    late_s += fault.delay_s
                case faults.Ignores():
                    ignored = True
                case faults.HalfWrite():
                    half = fault
                case faults.BatteryFigures():
                    figures = fault
        if self.real:
            return Answer(late_s=late_s, pending=self.real.relay(request, now))
        if not request.values:
            return Answer(self.firmware.read(request, now, figures), late_s)
        reply = self.firmware.write(request, now, ignored, half)
        return Answer(reply, late_s, "wrong-echo" if "wrong-echo" in self.stage.model.quirks and not reply else "reply")

    def _strikes(self, fault: faults.RequestFault, request: Request) -> bool:
        return (bool(request.values) or not fault.writes_only) and self._dice.random() < fault.probability

    def _write_as_other(self, now: float, fault: faults.OtherWriter, found: list[float] | None) -> None:
        layout, registers = self.firmware.map, self.firmware.registers
        commands = [axis.command for axis in layout.axes]
        found = found or [point.decode(registers) for point in commands]
        wanted = (found[0] + 1000 * fault.p_kw * (1 + 0.25 * math.sin(10 * now)), found[1])
        values = sorted((c.address, c.encode(value, registers)) for c, value in zip(commands, wanted, strict=True))
        if layout.sequence:
            values.append((layout.sequence.address, (layout.sequence.bits(registers) % 0xFFFF + 1,)))
        for request in plan_writes(values, layout.write_function):
            self.answer(request, now)
        if now + fault.interval_s < fault.end_s:
            self._schedule(now + fault.interval_s, self._write_as_other, fault, found)
