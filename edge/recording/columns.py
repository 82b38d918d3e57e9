"""Consecutive rows as one line of JSON, turned into columns so that they compress well. No bit is lost.

A tuple or a dataclass is stored as the list of its fields, in which a complex number takes two places. A line is one
row as such a list, or else {"rows": N, "columns": COLUMN}, where a COLUMN of N values is one of:

    {"same": value}
    {"parts": [COLUMN, ...]}                  lists of one length, with a column for each place in them
    {"counts": [first, step, ...]}            whole numbers, each as the step from the last
    {"floats": [shift, first, step, ...]}     the same for the bits of doubles, in steps of 2 to the power `shift`
    {"values": [value, ...]}
"""

import json
import struct
from collections.abc import Callable, Iterable, Sequence
from dataclasses import is_dataclass
from functools import cache
from itertools import accumulate, repeat
from operator import attrgetter, is_, sub
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

MAX_ROWS = 256  # in a line


def stored_fields(kind: type) -> dict[str, Any]:
    """The type of each, in the order in which they are stored."""
    fields: dict[str, Any] = {}
    for name, hint in get_type_hints(kind).items():
        fields |= {f"{name}.real": float, f"{name}.imag": float} if hint is complex else {name: hint}
    return fields


@cache
def _getter(kind: Any) -> Callable[[Any], Any]:
    return attrgetter(*stored_fields(kind))


def to_line(value: object) -> bytes:
    def plain(other: Any) -> Any:
        return other.item() if isinstance(other, np.generic) else _getter(other.__class__)(other)

    return json.dumps(value, separators=(",", ":"), check_circular=False, default=plain).encode() + b"\n"


def pack(rows: Sequence[Any], pause: Callable[[], None]) -> bytes:
    """`pause` is called often, so that a cycle can go first."""
    of_floats: list[dict[str, Any]] = []
    columns = _column(rows, of_floats, pause)
    bits = np.array([each["floats"] for each in of_floats]).reshape(-1, len(rows)).view(np.int64)
    steps = np.diff(bits)
    used = np.bitwise_or.reduce(steps, axis=1, keepdims=True)
    shift = np.bitwise_count((used & -used) - 1)  # 29 or more for what the wire carried in single precision
    for each, floats in zip(of_floats, np.hstack([shift, bits[:, :1], steps >> shift]).tolist(), strict=True):
        values = each.pop("floats")
        each |= {"floats": floats} if any(floats[2:]) else {"same": values[0]}
    pause()
    return to_line({"rows": len(rows), "columns": columns})


def _column(values: Sequence[Any], of_floats: list[dict[str, Any]], pause: Callable[[], None]) -> dict[str, Any]:
    """A column of floats is left unfinished and added to `of_floats`, since they are quicker done all at once."""
    first = values[0]
    if all(map(is_, values, repeat(first))):
        return {"same": first}
    kind = type(first) if len(set(map(type, values))) == 1 else object
    if issubclass(kind, float):
        of_floats.append({"floats": values})
        return of_floats[-1]
    if is_dataclass(kind) or (issubclass(kind, tuple) and len(set(map(len, values))) == 1):
        pause()
        lists = values if isinstance(first, tuple) else map(_getter(first.__class__), values)
        return {"parts": [_column(part, of_floats, pause) for part in zip(*lists, strict=True)]}
    if kind is not object and values.count(first) == len(values):
        return {"same": first}
    return {"counts": [first, *map(sub, values[1:], values)]} if kind is int else {"values": values}


class Decoder:
    """Gives values of one annotated type. Anything else raises a ValueError or a TypeError, also as it is iterated."""

    def __init__(self, hint: Any) -> None:
        self._kinds = get_args(hint) if isinstance(hint, UnionType) else (hint,)
        self._kind = self._kinds[0]
        self._item = Decoder(get_args(self._kind)[0]) if get_origin(self._kind) is tuple else None
        fields = {} if self._item else stored_fields(self._kind)
        self._fields = list(map(Decoder, fields.values()))
        self._complex_at = [at for at, name in enumerate(fields) if name.endswith(".real")]

    def unpack(self, line: bytes) -> Iterable[Any]:
        match json.loads(line):
            case {"rows": int(count), "columns": column} if 0 < count <= MAX_ROWS:
                return self._column(column, count)
            case row:
                return [self._value(row)]

    def _column(self, column: object, count: int) -> Iterable[Any]:
        match column:
            case {"same": value}:
                return repeat(self._value(value), count)
            case {"parts": list(parts)}:
                return self._joined([decoder._column(part, count) for decoder, part in self._paired(parts)], count)
            case {"values": list(values)} if len(values) == count:
                return map(self._value, values)
            case {"counts": list(steps)} if len(steps) == count and set(map(type, steps)) == {int}:
                return map(self._value, accumulate(steps))
            case {"floats": [shift, *steps]} if len(steps) == count and float in self._kinds and 0 <= shift < 64:
                bits = accumulate([step << shift for step in steps[1:]], initial=steps[0])
                return struct.unpack(f"{count}d", struct.pack(f"{count}Q", *[b & (1 << 64) - 1 for b in bits]))
        raise ValueError("not a column")

    def _value(self, stored: Any) -> Any:
        if type(stored) in self._kinds:
            return stored
        if isinstance(stored, list):
            (value,) = self._joined([[decoder._value(part)] for decoder, part in self._paired(stored)], 1)
            return value
        if self._kind in (bool, int, float) and self._kind(stored) == stored:  # such as 2 for 2.0
            return self._kind(stored)
        raise ValueError("not a value of this type")

    def _paired(self, parts: list[Any]) -> Iterable[tuple["Decoder", Any]]:
        """An earlier format lacks the last fields, which then take their defaults."""
        if not (self._item or 0 < len(parts) <= len(self._fields)):
            raise ValueError("not a list of these fields")
        return zip(repeat(self._item) if self._item else self._fields, parts, strict=False)

    def _joined(self, columns: list[Iterable[Any]], count: int) -> Iterable[Any]:
        if self._item:
            return zip(*columns, strict=True) if columns else repeat((), count)
        for at in reversed(self._complex_at):
            columns[at : at + 2] = [map(complex, *columns[at : at + 2])]
        return map(self._kind, *columns)
