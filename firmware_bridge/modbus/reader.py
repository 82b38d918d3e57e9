"""What inverters, meters and other units have in common: they are polled, for readings and for status bits."""

import math
from collections.abc import Mapping

from firmware_bridge.modbus.inverters import Readings, Resolution
from firmware_bridge.modbus.messages import Conversation, Failure, Request
from firmware_bridge.modbus.points import TABLES, Point, Registers, first_address, plan_reads

_READINGS = ("p", "q", "frequency", "voltage")


class Reader:
    """By itself it stands for a unit that is read only for its status bits."""

    def __init__(self, timeout_s: float, request_gap_s: float = 0.0, refresh_s: float = 0.0) -> None:
        self.timeout_s, self.request_gap_s, self.refresh_s = timeout_s, request_gap_s, refresh_s
        self.now = 0.0  # the unit sets it before it resumes a conversation
        self.registers: Registers = {}
        self.readings: Readings | None = None
        self.watched: dict[int, tuple[int, float]] = {}  # by a status bit's address: the word, and when it was read
        self._identified = False
        self._plan({}, ())

    def poll(self) -> Conversation[None]:
        yield from ()

    def lose_contact(self) -> None:
        """It may come back restarted, updated or replaced."""
        self._identified = False

    def bit_reads(self) -> list[Request]:
        """For the watched bits that its poll leaves out. Each register has its own, so a wrong one spoils no other."""
        points = [Point(place) for place in self.watched if place not in self.polled]
        singly = [plan_reads([point])[0] for point in points if point.address < TABLES["coil"]]
        return [*singly, *plan_reads(point for point in points if point.address >= TABLES["coil"])]

    def _plan(self, points: Mapping[str, Point], reads: tuple[Request, ...]) -> None:
        """Take the points of the readings, and all the reads of a poll."""
        self.reads, self._points = reads, [points.get(name) for name in _READINGS]
        self.polled = {first_address(request) + i for request in reads for i in range(request.size)}
        self._steps_vary = any(point.scale_factor is not None for point in points.values())
        self._resolution: Resolution | None = None

    def _take_readings(self, running: bool) -> None:
        registers = self.registers
        if self._resolution is None or self._steps_vary:
            p, q, frequency, voltage = [point.resolution(registers) if point else 0.0 for point in self._points]
            self._resolution = Resolution(self.refresh_s, frequency, voltage, max(p, q))
        p, q, frequency, voltage = [point.decode(registers) if point else math.nan for point in self._points]
        self.readings = Readings(self.now, p, q, frequency, voltage, running, self._resolution)


def wrong_device(address: int, holds: str) -> Failure:
    return Failure("refused", f"this is not the device that the profile describes: register {address} holds {holds}")
