"""Values in registers, and the requests that carry them."""

import math
import struct
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from akooc._files.text import one_line
from firmware_bridge.modbus.messages import (
    MAX_READ,
    MAX_WRITE,
    READ_COILS,
    READ_DISCRETE,
    READ_HOLDING,
    READ_INPUT,
    WRITE_MANY,
    Conversation,
    Request,
    Words,
)

INPUT = 0x10000
# What is added to an address, so that one dict holds all the tables.
TABLES = {"holding": 0, "input": INPUT, "coil": 2 * INPUT, "discrete": 3 * INPUT}
_READS = (READ_HOLDING, READ_INPUT, READ_COILS, READ_DISCRETE)
_OFFSETS = dict(zip(_READS, TABLES.values(), strict=True))

Registers = dict[int, int]
NumberType = Literal["int16", "uint16", "int32", "uint32", "float32"]

_FLOAT32_MAX = 3.4028234e38
_FLOAT32 = struct.Struct(">f")
# Lowest count, highest count, and the bit pattern that means "not implemented".
_TYPES: dict[NumberType, tuple[float, float, int]] = {
    "int16": (-0x7FFF, 0x7FFF, 0x8000),
    "uint16": (0, 0xFFFE, 0xFFFF),
    "int32": (-0x7FFFFFFF, 0x7FFFFFFF, 0x80000000),
    "uint32": (0, 0xFFFFFFFE, 0xFFFFFFFF),
    "float32": (-_FLOAT32_MAX, _FLOAT32_MAX, 0x7FC00000),
}


@dataclass(frozen=True, slots=True)
class Point:
    """A number: offset + scale × 10^(scale factor) × count."""

    address: int
    type: NumberType = "uint16"
    scale: float = 1.0
    offset: float = 0.0
    scale_factor: int | None = None  # the address of a register that holds a power of ten
    low_word_first: bool = False
    counts: tuple[float, float] | None = None  # the lowest and highest that may be written; None: the type's
    no_values: tuple[int, ...] = ()  # bit patterns that mean "no value" on this device, beside the type's own
    size: int = field(init=False)
    _ends: tuple[float, float] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", 1 if self.type.endswith("16") else 2)
        lowest, highest, _ = _TYPES[self.type]
        low, high = self.counts or (lowest, highest)
        object.__setattr__(self, "_ends", (max(lowest, low), min(highest, high)))

    def bits(self, registers: Mapping[int, int]) -> int:
        """The registers' bit pattern, for counters and flags, in which every pattern is valid."""
        first = registers[self.address]
        if self.size == 1:
            return first
        second = registers[self.address + 1]
        return second << 16 | first if self.low_word_first else first << 16 | second

    def words(self, bits: int) -> Words:
        if self.size == 1:
            return (bits & 0xFFFF,)
        high, low = bits >> 16 & 0xFFFF, bits & 0xFFFF
        return (low, high) if self.low_word_first else (high, low)

    def step(self, registers: Mapping[int, int]) -> float:
        """What one count is worth. NaN if the scale factor is not implemented or outside ±10."""
        if self.scale_factor is None:
            return self.scale
        exponent = (registers[self.scale_factor] ^ 0x8000) - 0x8000
        return self.scale * 10.0**exponent if -10 <= exponent <= 10 else math.nan

    def resolution(self, registers: Mapping[int, int]) -> float:
        """The size of a step. Zero for a float, and where it is not known."""
        step = abs(self.step(registers))
        return 0.0 if self.type == "float32" or math.isnan(step) else step

    def decode(self, registers: Mapping[int, int]) -> float:
        """A finite number, or NaN where the device has none."""
        count: float
        bits, (_, highest, absent) = self.bits(registers), _TYPES[self.type]
        if bits == absent or bits in self.no_values:
            return math.nan
        if self.type == "float32":
            (count,) = _FLOAT32.unpack(bits.to_bytes(4))
        else:
            count = bits - 2 * absent if bits > highest else bits  # only a negative number is that high
        value = self.offset + (self.scale if self.scale_factor is None else self.step(registers)) * count
        return value if math.isfinite(value) else math.nan

    def nearest(self, value: float, registers: Mapping[int, int]) -> tuple[int, float]:
        """The bits and the worth of the nearest that the type holds. It never wraps. NaN gives "not implemented"."""
        lowest, highest = self._ends
        step = self.scale if self.scale_factor is None else self.step(registers)
        count = (value - self.offset) / step
        if not lowest <= count <= highest:
            if math.isnan(count):
                return _TYPES[self.type][2], math.nan
            count = lowest if count < lowest else highest
        if self.type == "float32":
            packed = _FLOAT32.pack(count)
            return int.from_bytes(packed), self.offset + step * _FLOAT32.unpack(packed)[0]
        count = round(count)
        return count % (1 << 16 * self.size), self.offset + step * count

    def bits_of(self, value: float, registers: Mapping[int, int]) -> int:
        return self.nearest(value, registers)[0]

    def encode(self, value: float, registers: Mapping[int, int]) -> Words:
        return self.words(self.bits_of(value, registers))

    def store(self, value: float, registers: Registers) -> None:
        put(registers, self.address, self.encode(value, registers))

    def span(self, registers: Mapping[int, int]) -> tuple[float, float]:
        """The lowest and highest value that it can hold."""
        lowest, highest = self._ends
        ends = self.offset + self.step(registers) * lowest, self.offset + self.step(registers) * highest
        return min(ends), max(ends)


@dataclass(frozen=True, slots=True)
class Text:
    address: int
    size: int

    def decode(self, registers: Mapping[int, int]) -> str:
        data = b"".join(registers[self.address + i].to_bytes(2) for i in range(self.size))
        return one_line(data.split(b"\0")[0].rstrip(b"\xff").decode(errors="replace"))

    def store(self, text: str, registers: Registers) -> None:
        data = text.encode()[: 2 * self.size].ljust(2 * self.size, b"\0")
        put(registers, self.address, struct.unpack(f">{self.size}H", data))


@dataclass(frozen=True, slots=True)
class Flag:
    """True while one bit is set or, without a bit, while the register holds one of `values`."""

    point: Point
    bit: int | None = None
    values: tuple[int, ...] = ()
    invert: bool = False

    def decode(self, registers: Mapping[int, int]) -> bool:
        bits = self.point.bits(registers)
        return (bits in self.values if self.bit is None else bool(bits >> self.bit & 1)) != self.invert


def put(registers: Registers, address: int, words: Iterable[int]) -> None:
    registers.update(enumerate(words, address))


def first_address(request: Request) -> int:
    """Where a request's first register stands in `Registers`."""
    return request.address + _OFFSETS.get(request.function, 0)


def plan_reads(
    points: Iterable[Point | Text], gap: int = 0, fences: Sequence[int] = (), largest: int = MAX_READ
) -> tuple[Request, ...]:
    """The fewest reads that cut no point, skip at most `gap` registers at a time and cross no fence."""
    spans = set()
    for point in points:
        spans.add((point.address, point.address + point.size))
        if isinstance(point, Point) and point.scale_factor is not None:
            spans.add((point.scale_factor, point.scale_factor + 1))
    blocks: list[list[int]] = []
    for start, end in sorted(spans):
        if blocks:
            first, last = blocks[-1]
            fenced = any(first < fence <= start for fence in (*fences, *TABLES.values()))
            if start - last <= gap and end - first <= largest and not fenced:
                blocks[-1][1] = max(last, end)
                continue
        blocks.append([start, end])
    return tuple(Request(_READS[a // INPUT], a % INPUT, b - a) for a, b in blocks)


def plan_writes(values: Iterable[tuple[int, Words]], function: int) -> list[Request]:
    """Writes in the given order. With function 16, values that follow one another go in one request."""
    runs: list[tuple[int, Words]] = []
    end = None  # of the last run, if more may join it
    for address, words in values:
        if address == end:
            address, words = runs[-1][0], runs.pop()[1] + words
        runs.append((address, words))
        end = address + len(words) if function == WRITE_MANY and len(words) < MAX_WRITE - 1 else None
    return [Request(function if len(words) == 1 else WRITE_MANY, at, len(words), words) for at, words in runs]


def fetch(requests: Iterable[Request], registers: Registers) -> Conversation[None]:
    for request in requests:
        put(registers, first_address(request), (yield request))
