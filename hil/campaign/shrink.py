"""Cutting a failure's list of faults down to the fewest that still fail."""

import itertools
from collections.abc import Callable, Sequence
from typing import TypeVar

EXHAUSTIVE = 5  # up to this many faults, every shorter list is tried
MAX_TRIALS = 100  # for a longer list, before that

T = TypeVar("T")


def fewest(faults: Sequence[T], fails: Callable[[list[T]], bool]) -> list[T]:
    """The shortest part of `faults`, which fail as a whole, that was seen to fail.

    A long list loses halves, then quarters and so on, as in Zeller and Hildebrandt's delta debugging.
    """
    kept, trials = list(faults), MAX_TRIALS
    chunk = len(kept)
    while len(kept) > EXHAUSTIVE and chunk > 1:
        chunk, start = (chunk + 1) // 2, 0
        while start < len(kept) and len(kept) > EXHAUSTIVE and trials:
            trials -= 1
            if fails(rest := kept[:start] + kept[start + chunk :]):
                kept = rest
            else:
                start += chunk
    if len(kept) > EXHAUSTIVE:
        return kept
    shorter = (list(part) for size in range(len(kept)) for part in itertools.combinations(kept, size))
    return next(filter(fails, shorter), kept)
