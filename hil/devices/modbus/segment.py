"""The emulated devices behind one address or on one serial line."""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from firmware_bridge.modbus.endpoint import Line
from firmware_bridge.modbus.messages import NO_TARGET, Request
from hil.devices.modbus.device import SILENCE, Answer, Responder
from hil.devices.timeline import Timeline

GATEWAY_TIMEOUT_S = 1.0
DEAF_S = 1.5  # after a connect

Reply = Callable[[Answer], None]


class Link(NamedTuple):
    """The settings that all devices on a segment agree on."""

    transport: str = "tcp"
    baud: int = 115200
    parity: str = "N"
    serial_port: str | None = None
    controller_port: str | None = None


class Segment:
    def __init__(self, link: Link, timeline: Timeline, note_write: Callable[[float], None]) -> None:
        self.link, self._timeline, self._note_write = link, timeline, note_write
        self.line = None if link.transport == "tcp" else Line(link.baud, link.parity)
        self.url = ""
        self.units: dict[int, Responder] = {}
        self.quirks: set[str] = set()  # of any of its devices
        self.asked: set[int] = set()  # the units that have had a request
        self.written: set[int] = set()  # and those that have had a write, even one that they refused
        self._waiting: deque[tuple[int, Request, Reply]] = deque()
        self._busy = False

    def place(self, where: str, parity: bool = True) -> None:
        """Set its URL from HOST:PORT or a serial port's path."""
        scheme = {"tcp": "tcp", "rtu": "serial", "rtu-tcp": "rtu+tcp"}[self.link.transport]
        self.url = f"{scheme}://{where}"
        if line := self.line:
            self.url += f"?baud={line.baud}" + (f"&parity={line.parity}" if parity and line.parity != "N" else "")

    def submit(self, now: float, unit: int, request: Request, connected_s: float, reply: Reply) -> None:
        """Take a request from a connection that is `connected_s` old. `reply` is called once it has its turn."""
        early_s = DEAF_S - connected_s
        if early_s > 0 and "deaf-after-connect" in self.quirks:
            reply(SILENCE)
        elif early_s > 0 and "late-after-connect" in self.quirks:
            answer = self.answer(unit, request, now)
            reply(answer._replace(late_s=answer.late_s + early_s))
        elif "slow-gateway" in self.quirks and now > 0:  # time stands at 0 until the run starts
            self._waiting.append((unit, request, reply))
            if not self._busy:
                self._work_off(now)
        else:
            reply(self.answer(unit, request, now))

    def answer(self, unit: int, request: Request, now: float) -> Answer:
        self.asked.add(unit)
        if request.values:
            self.written.add(unit)
            self._note_write(now)
        if device := self.units.get(unit):
            answer = device.answer(request, now)
            return SILENCE if answer.kind == "reset" and self.link.transport == "rtu" else answer
        return SILENCE if self.line else Answer(NO_TARGET)

    def _work_off(self, now: float) -> None:
        """A slow gateway carries out what is queued even if the sender has gone."""
        self._busy = False
        while self._waiting and not self._busy:
            unit, request, reply = self._waiting.popleft()
            answer = self.answer(unit, request, now)
            if answer.kind == "silence" or answer.late_s > GATEWAY_TIMEOUT_S or unit not in self.units:
                answer = Answer(NO_TARGET, GATEWAY_TIMEOUT_S)
            if answer.late_s:
                self._busy = True
                self._timeline.schedule(now + answer.late_s, self._work_off)
            reply(answer)


class Address(NamedTuple):
    segment: Segment
    unit: int

    @property
    def table(self) -> dict[str, Any]:
        """For a site file. The URL is the real one while serving, and a well-formed placeholder before."""
        return {"url": self.segment.url, "unit": self.unit}

    @property
    def asked(self) -> bool:
        return self.unit in self.segment.asked

    @property
    def written(self) -> bool:
        return self.unit in self.segment.written
