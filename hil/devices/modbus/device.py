"""What a Modbus device is to its link, and the registers that every kind keeps alike."""

from asyncio import Future
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, NamedTuple, Protocol

from firmware_bridge.modbus.messages import (
    BIT_READS,
    ILLEGAL_ADDRESS,
    ILLEGAL_FUNCTION,
    READ_DISCRETE,
    READ_INPUT,
    Request,
    Words,
)
from firmware_bridge.modbus.points import Flag, Point, Registers, first_address, put
from hil.devices.register_list import Entry
from hil.faults.base import Fault


class Answer(NamedTuple):
    reply: Words | int = ()  # the registers that were read, or an exception code
    late_s: float = 0.0
    kind: Literal["reply", "wrong-echo", "silence", "reset"] = "reply"
    pending: "Future[Any] | None" = None  # a real device's own Answer, which stands in for this one's kind and reply


SILENCE = Answer(kind="silence")


class Responder(Protocol):
    def answer(self, request: Request, now: float) -> Answer: ...

    def entries(self) -> Iterable[Entry]:
        """For registers.csv."""


class Panel:
    """A device that only shows values: numbers to function 3 or 4, and bits to 1 or 2."""

    def __init__(self, shown: Sequence[tuple[Entry, Callable[[], float]]], silences: Sequence[Fault] = ()) -> None:
        self._shown, self._silences = shown, silences

    def entries(self) -> list[Entry]:
        return [entry for entry, _ in self._shown]

    def answer(self, request: Request, now: float) -> Answer:
        if any(fault.active(now) for fault in self._silences):
            return SILENCE
        if request.values:
            return Answer(ILLEGAL_FUNCTION)
        request = Request(READ_DISCRETE if request.function in BIT_READS else READ_INPUT, request.address, request.size)
        first, registers = first_address(request), Registers()
        for entry, value in self._shown:
            if first - entry.point.size < entry.point.address < first + request.size:
                entry.point.store(value(), registers)
        return Answer(read_from(registers, request))


def read_from(registers: Registers, request: Request) -> Words | int:
    first = first_address(request)
    try:
        return tuple(map(registers.__getitem__, range(first, first + request.size)))
    except KeyError:
        return ILLEGAL_ADDRESS


def addresses(*points: Point | None) -> set[int]:
    return {address for point in points if point for address in range(point.address, point.address + point.size)}


def set_flag(flag: Flag, true: bool, registers: Registers) -> None:
    raised = true != flag.invert
    if flag.bit is not None:
        bits = flag.point.bits(registers) & ~(1 << flag.bit) | raised << flag.bit
    elif raised:
        bits = flag.values[0]
    else:
        bits = next(value for value in range(min(flag.values), 0xFFFF) if value not in flag.values)
    put(registers, flag.point.address, flag.point.words(bits))


def fit(point: Point, largest: float, registers: Registers) -> None:
    """Give a point the finest scale factor under which it holds `largest`."""
    if point.scale_factor is not None:
        for exponent in range(-3, 11):
            registers[point.scale_factor] = exponent & 0xFFFF
            if point.span(registers)[1] >= largest:
                return
