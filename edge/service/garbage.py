"""Collecting garbage just after a cycle, and at no other time. At a large site a collection takes tens of ms."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

from edge.cycle.result import Cycle, Observer

OBJECTS_FOR_EACH_DER = 700  # the recorder makes and frees fewer than this, and so starts no collection


@contextmanager
def collecting_after_cycles(ders: int) -> Iterator[Observer]:
    def collect(_: Cycle) -> None:
        if gc.get_count()[0] > OBJECTS_FOR_EACH_DER * ders:
            gc.collect()

    gc.freeze()  # so that a collection never walks all that was imported
    gc.disable()
    try:
        yield collect
    finally:
        gc.enable()
        gc.unfreeze()
