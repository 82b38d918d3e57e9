"""One emulated inverter as the wire sees it: its firmware, behind the scenario's faults."""

import math
import random
from asyncio import Future
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

from firmware_bridge.modbus.messages import Request, Words
from firmware_bridge.modbus.points import plan_writes
from hil.devices.inverters.firmware import Firmware
from hil.devices.inverters.response import Schedule
from hil.faults.base import Roster
from hil.faults.inverter import (
    BatteryFigures,
    HalfWrite,
    Ignores,
    InverterFault,
    Late,
    OtherWriter,
    Reboot,
    Refuses,
    RequestFault,
    Reset,
    Silent,
)


class Answer(NamedTuple):
    kind: Literal["reply", "wrong-echo", "silence", "reset"]
    reply: Words | int = ()  # the registers that were read, or an exception code
    late_s: float = 0.0
    pending: "Future[Any] | None" = None  # a real device's own Answer, which stands in for this one's kind and reply


SILENCE = Answer("silence")


class Emulator:
    def __init__(
        self,
        firmware: Firmware,
        faults: Sequence[InverterFault],
        seed: str,
        schedule: Schedule,
        running: Callable[[], bool],
        wrong_echo: bool,
    ) -> None:
        self.firmware = firmware
        self.relay: Callable[[Request, float], Future[Answer]] | None = None  # to a real device
        self._faults, self._running, self._wrong_echo = Roster(faults, lambda fault: fault), running, wrong_echo
        self._schedule = schedule
        self._random = random.Random(seed)
        for fault in faults:
            if isinstance(fault, Reboot) and fault.end_s < math.inf:
                schedule(fault.end_s, firmware.reboot)
            elif isinstance(fault, OtherWriter):
                schedule(fault.start_s, partial(self._write_as_other, fault, None))

    def answer(self, request: Request, now: float) -> Answer:
        late_s, ignored, half, figures = 0.0, False, None, None
        for fault in self._faults.at(now):
            if not self._strikes(fault, request):
                continue
            match fault:
                case Silent() | Reboot():
                    return SILENCE
                case Reset():
                    return Answer("reset")
                case Refuses():
                    return Answer("reply", fault.code, late_s)
                case Late():
                    late_s += fault.delay_s
                case Ignores():
                    ignored = True
                case HalfWrite():
                    half = fault
                case BatteryFigures():
                    figures = fault
        if self.relay:
            return Answer("reply", late_s=late_s, pending=self.relay(request, now))
        if not request.values:
            return Answer("reply", self.firmware.read(request, now, figures), late_s)
        reply = self.firmware.write(request, now, self._running(), ignored, half)
        return Answer("wrong-echo" if self._wrong_echo and not reply else "reply", reply, late_s)

    def _write_as_other(self, fault: OtherWriter, found: list[float] | None, now: float) -> None:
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
            self._schedule(now + fault.interval_s, partial(self._write_as_other, fault, found))

    def _strikes(self, fault: InverterFault, request: Request) -> bool:
        if not isinstance(fault, RequestFault):
            return True
        return (bool(request.values) or not fault.writes_only) and self._random.random() < fault.probability
