"""The emulated devices behind one address or on one serial line."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from akooc._files.errors import InputError
from firmware_bridge.modbus.endpoint import Line
from firmware_bridge.modbus.messages import BIT_READS, ILLEGAL_FUNCTION, NO_TARGET, Request
from hil.devices.inverters.emulator import SILENCE, Answer, Emulator
from hil.devices.inverters.settings import InverterModel

SHARED_KEYS = ("transport", "baud", "parity", "serial_port", "controller_port")
GATEWAY_TIMEOUT_S = 1.0
DEAF_S = 1.5  # after a connect

_TRANSPORTS = {
    "slow-gateway": ("tcp",),
    "deaf-after-connect": ("tcp", "rtu-tcp"),
    "late-after-connect": ("tcp", "rtu-tcp"),
    "line-echo": ("rtu", "rtu-tcp"),
}

Reply = Callable[[Answer], None]


class Responder(Protocol):
    def answer(self, request: Request, now: float) -> Answer: ...


@dataclass(slots=True)
class Segment:
    model: InverterModel  # of its first device; all agree on SHARED_KEYS
    count_write: Callable[[], None]
    url: str = ""
    units: dict[int, Responder] = field(default_factory=dict)
    quirks: set[str] = field(default_factory=set)  # those of the link, from any of its devices
    asked: set[int] = field(default_factory=set)  # the units that have had a request
    written: set[int] = field(default_factory=set)  # and those that have had a write, even one that they refused
    next_at: float = math.inf  # when `serve` has work
    _waiting: deque[tuple[int, Request, Reply]] = field(default_factory=deque)
    _free_at: float = 0.0

    def add_quirks(self, name: str, model: InverterModel) -> None:
        for quirk in _TRANSPORTS.keys() & model.quirks:
            if model.transport not in _TRANSPORTS[quirk]:
                needs = " or ".join(_TRANSPORTS[quirk])
                raise InputError(f"inverters.quirks: '{quirk}' needs the transport {needs}, which {name} has not")
            self.quirks.add(quirk)

    def submit(self, unit: int, request: Request, now: float, connected_s: float, reply: Reply) -> None:
        """Take a request from a connection that is `connected_s` old. `reply` is called once it has its turn."""
        early_s = DEAF_S - connected_s
        if early_s > 0 and "deaf-after-connect" in self.quirks:
            reply(SILENCE)
        elif early_s > 0 and "late-after-connect" in self.quirks:
            answer = self.answer(unit, request, now)
            reply(answer._replace(late_s=answer.late_s + early_s))
        else:
            self._waiting.append((unit, request, reply))
            self.serve(now)

    def serve(self, now: float) -> None:
        """A slow gateway carries out what is queued even if the sender has gone."""
        while self._waiting and self._free_at <= now:
            unit, request, reply = self._waiting.popleft()
            answer = self.answer(unit, request, now)
            if "slow-gateway" in self.quirks and now > 0:  # time stands at 0 until the run starts
                if answer.kind == "silence" or answer.late_s > GATEWAY_TIMEOUT_S or unit not in self.units:
                    answer = Answer("reply", NO_TARGET, GATEWAY_TIMEOUT_S)
                self._free_at = now + answer.late_s
            reply(answer)
        self.next_at = self._free_at if self._waiting else math.inf

    @property
    def line(self) -> Line | None:
        return None if self.model.transport == "tcp" else Line(self.model.baud, self.model.parity)

    def place(self, where: str, parity: bool = True) -> None:
        """Set its URL from HOST:PORT or a serial port's path."""
        scheme = {"tcp": "tcp", "rtu": "serial", "rtu-tcp": "rtu+tcp"}[self.model.transport]
        self.url = f"{scheme}://{where}"
        if line := self.line:
            self.url += f"?baud={line.baud}" + (f"&parity={line.parity}" if parity and line.parity != "N" else "")

    def answer(self, unit: int, request: Request, now: float) -> Answer:
        self.asked.add(unit)
        if request.values:
            self.written.add(unit)
            self.count_write()
        if emulator := self.units.get(unit):
            if request.function in BIT_READS and isinstance(emulator, Emulator):  # an inverter has only registers
                return Answer("reply", ILLEGAL_FUNCTION)
            answer = emulator.answer(request, now)
            return SILENCE if answer.kind == "reset" and self.model.transport == "rtu" else answer
        return Answer("reply", NO_TARGET) if self.model.transport == "tcp" else SILENCE
