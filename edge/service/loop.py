"""The controller on the real clock."""

import select
import time
from collections.abc import Sequence

from edge.cycle.scheduler import Scheduler
from firmware_bridge.pmu.source import PmuSource

_LONGEST_SLEEP_S = 0.05  # so that a serial port's buffer cannot fill


def run_loop(scheduler: Scheduler, sources: Sequence[PmuSource]) -> None:
    """Run until the controller has stopped. Waking costs more than reading, so it sleeps through unwanted frames."""
    while not scheduler.stopped:
        while (idle_s := scheduler.opens_at - time.monotonic()) > 0:
            time.sleep(min(idle_s, _LONGEST_SLEEP_S))
            scheduler.read(time.monotonic())
        awaited = scheduler.aligner.awaited()
        waiting = select.poll()
        for source in sources if awaited is None else [sources[awaited]]:
            if (descriptor := source.fileno()) is not None:
                waiting.register(descriptor, select.POLLIN)
        waiting.poll(max(0.0, 1000 * (scheduler.wake_at - time.monotonic())))
        scheduler.poll(time.monotonic())
