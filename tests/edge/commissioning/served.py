"""The bench's devices on loopback, served by a thread so that a test can read their counters."""

import asyncio
import queue
import threading
from contextlib import contextmanager
from unittest import mock

from hil.run.realtime.clock import WallClock
from hil.run.runner import prepare
from hil.scenario.file import load_scenario, vary
from hil.scenario.site import matching_tables


@contextmanager
def served(settings):
    """Yield the rig and the tables of its right site file. `settings` change the scenario, as `--set` does."""
    scenario = vary(load_scenario("four-bus-steady"), {"duration_s": 300, "pmus.phases": 3, **settings})
    rig = prepare(scenario, None, None, 0)[0]
    ready, over = queue.SimpleQueue(), threading.Event()

    async def serve():
        clock = WallClock(rig)
        async with clock.serving("127.0.0.1", (0, 0)):
            playing = asyncio.create_task(clock.play(lambda: "", None))
            await asyncio.sleep(0)
            ready.put(matching_tables(scenario, rig.banks, "akooc", {}))
            await asyncio.to_thread(over.wait)
            playing.cancel()

    thread = threading.Thread(target=lambda: asyncio.run(serve()))
    # No run is judged here, so a busy machine need not stop the plant.
    with mock.patch("hil.run.realtime.clock.MAX_LAG_S", 60.0):
        thread.start()
        try:
            yield rig, ready.get(timeout=30)
        finally:
            over.set()
            thread.join()
