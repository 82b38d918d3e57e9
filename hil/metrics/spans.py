"""The stretches in which something holds."""

from collections.abc import Iterable

import numpy as np

from edge.site.fleet import Flags

Spans = list[tuple[float, float]]


def stretches(flags: Flags) -> list[list[int]]:
    """The first row of each unbroken stretch, and the row after its last."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2).tolist()


def longest(flags: Flags) -> tuple[int, int]:
    """The first row and the length of the longest stretch."""
    return max(((first, end - first) for first, end in stretches(flags)), key=lambda each: each[1], default=(0, 0))


def joined(spans: Iterable[tuple[float, float]], gap: float = 0.0) -> Spans:
    """In order, with those that overlap or come within `gap` as one."""
    found: Spans = []
    for start, end in sorted(spans):
        if found and start <= found[-1][1] + gap:
            found[-1] = found[-1][0], max(found[-1][1], end)
        else:
            found.append((start, end))
    return found
