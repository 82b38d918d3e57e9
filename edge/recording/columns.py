"""Consecutive rows as one line of JSON, turned into columns so that they compress well. No bit is lost.

The line is {"rows": N, "columns": COLUMN}, and a COLUMN of N values is one of:

    {"same": value}
    {"parts": [COLUMN, ...]}                  lists of one length, with a column for each place in them
    {"counts": [first, step, ...]}            whole numbers, each as the step from the last
    {"floats": [shift, first, step, ...]}     the same for the bits of doubles, in steps of 2 to the power `shift`
    {"values": [value, ...]}
"""

import struct
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import accumulate, repeat
from operator import or_, sub
from typing import Any

MAX_ROWS = 256  # in a line


def pack(rows: Sequence[Any], pause: Callable[[], None]) -> dict[str, Any]:
    """`pause` is called often, so that the work can give way."""
    return {"rows": len(rows), "columns": _column(rows, pause)}


def unpack(line: dict[str, Any]) -> Iterator[Any]:
    """Raises ValueError, also as it is read, unless `line` has the form that `pack` gives."""
    match line:
        case {"rows": int(count), "columns": column} if 0 < count <= MAX_ROWS:
            return _values(column, count)
    raise ValueError("not a block of rows")


def _column(values: Sequence[Any], pause: Callable[[], None]) -> dict[str, Any]:
    kinds, count = set(map(type, values)), len(values)
    if all(issubclass(kind, float) for kind in kinds):
        bits = struct.unpack(f"{count}q", struct.pack(f"{count}d", *values))
        if bits.count(bits[0]) == count:
            return {"same": values[0]}
        steps = list(map(sub, bits[1:], bits))
        used = reduce(or_, steps)
        shift = (used & -used).bit_length() - 1  # 29 or more for what the wire carried in single precision
        return {"floats": [shift, bits[0], *[step >> shift for step in steps]]}
    if all(issubclass(kind, tuple | list) for kind in kinds) and len(set(map(len, values))) == 1:
        pause()
        return {"parts": [_column(part, pause) for part in zip(*values, strict=True)]}
    if len(kinds) == 1 and values.count(values[0]) == count:
        return {"same": values[0]}
    return {"counts": [values[0], *map(sub, values[1:], values)]} if kinds == {int} else {"values": values}


def _values(column: object, count: int) -> Iterator[Any]:
    match column:
        case {"same": value}:
            return repeat(value, count)
        case {"parts": list(parts)}:
            return zip(*[_values(part, count) for part in parts], strict=True) if parts else repeat((), count)
        case {"values": list(values)} if len(values) == count:
            return iter(values)
        case {"counts": list(steps)} if len(steps) == count and set(map(type, steps)) == {int}:
            return accumulate(steps)
        case {"floats": [shift, *steps]} if len(steps) == count and {type(shift), *map(type, steps)} == {int}:
            if 0 <= shift < 64:
                bits = accumulate([step << shift for step in steps[1:]], initial=steps[0])
                return iter(struct.unpack(f"{count}d", struct.pack(f"{count}Q", *[b % (1 << 64) for b in bits])))
    raise ValueError("not a column")
