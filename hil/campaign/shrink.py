"""Cutting a failure's list of faults down to those that it needs."""

from collections.abc import Callable, Sequence
from typing import TypeVar

MAX_TRIALS = 100
SHORT = 5  # a list of up to so many faults loses them one by one from the start

T = TypeVar("T")


def fewest(faults: Sequence[T], fails: Callable[[list[T]], bool]) -> list[T]:
    """A part of `faults`, which fail as a whole, without each of which the failure was seen to go.

    A long list first loses halves, then quarters and so on, as in Zeller and Hildebrandt's delta debugging.
    """
    kept, trials, chunk = list(faults), MAX_TRIALS, len(faults)
    while chunk:
        chunk, start = (chunk + 1) // 2 if len(kept) > SHORT else 1, 0
        while start < len(kept) and trials:
            trials -= 1
            if fails(rest := kept[:start] + kept[start + chunk :]):
                kept = rest
            else:
                start += chunk
        if chunk == 1:
            break
    return kept
