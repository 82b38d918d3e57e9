"""The controller on the real clock. This one thread serves every PMU and every Modbus device, and never blocks."""

import time
from collections.abc import Sequence

from edge.cycle.scheduler import Scheduler
from firmware_bridge.modbus.links import Links
from firmware_bridge.pmu.source import PmuSource

_LONGEST_SLEEP_S = 0.06  # so that a PMU's serial port cannot fill


def run_loop(scheduler: Scheduler, sources: Sequence[PmuSource], links: Links) -> None:
    """Run until the controller has stopped. Waking costs more than reading, so it sleeps through unwanted frames."""
    while not scheduler.stopped:
        while (now := time.monotonic()) < scheduler.opens_at:
            links.wait(min(scheduler.opens_at, now + _LONGEST_SLEEP_S) if sources else scheduler.opens_at)
            scheduler.read(time.monotonic())
        awaited = scheduler.aligner.awaited()
        descriptors = {source.fileno() for source in (sources if awaited is None else [sources[awaited]])}
        links.wait(scheduler.wake_at, [each for each in descriptors if each is not None])
        scheduler.poll(time.monotonic())
