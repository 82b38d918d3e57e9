"""The emulated inverters behind one address or on one serial line."""

from dataclasses import dataclass, field

from firmware_bridge.modbus.endpoint import Line
from firmware_bridge.modbus.messages import NO_TARGET, Request
from hil.devices.inverters.emulator import SILENCE, Answer, Emulator
from hil.devices.inverters.settings import InverterModel

SHARED_KEYS = ("transport", "baud", "parity", "serial_port", "controller_port")


@dataclass(slots=True)
class Segment:
    model: InverterModel  # of its first device; all agree on SHARED_KEYS
    url: str = ""
    units: dict[int, Emulator] = field(default_factory=dict)
    write_count: int = 0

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
        self.write_count += bool(request.values)
        if emulator := self.units.get(unit):
            answer = emulator.answer(request, now)
            return SILENCE if answer.kind == "reset" and self.model.transport == "rtu" else answer
        return Answer("reply", NO_TARGET) if self.model.transport == "tcp" else SILENCE
