"""The four-bus plant's emulated inverters, with a script in place of the controller."""

import asyncio
import gc
import math
import threading
import time
from contextlib import closing, contextmanager
from pathlib import Path

from firmware_bridge.modbus.inverters import Setpoint
from firmware_bridge.modbus.links import Links
from firmware_bridge.modbus.messages import READ_HOLDING, WRITE_MANY, Request
from hil.run.rig import Rig
from hil.scenario.file import scenario_from
from hil.scenario.site import checked_site, matching_tables
from tests.hil.processes import wait_for

PERIOD_S = 0.06
WANTED = Setpoint(12_000.0, 3_000.0)
EVERY_PROFILE = ("akooc", "sunspec", "example-percent", "example-frequency-voltage")


def fault(kind, start_s, duration_s=None, target="DER1", **settings):
    timing = {"start_s": start_s} | ({"duration_s": duration_s} if duration_s else {})
    return {"kind": kind, "target": target, **timing, **settings}


def near(setpoint, expected, within=10.0):
    return abs(setpoint.p_w - expected.p_w) <= within and abs(setpoint.q_var - expected.q_var) <= within


@contextmanager
def paused_collector():
    """A full collection in the test's process outlasts a Modbus timeout."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


class Bench:
    """`history` holds (time, statuses, setpoints in force) for each cycle; `requests` holds (time, DER, request).

    Without `measuring`, no PMU runs, and no reading that has a refresh time is renewed.
    """

    def __init__(self, *faults, site=None, scenario=None, measuring=False, **inverters):
        tables = {"format": 1, "plant": "four-bus", "duration_s": 200, "inverters": inverters, "site": site or {}}
        self.scenario = scenario or scenario_from({**tables, "fault": list(faults)}, Path("test.toml"))
        self.rig = Rig(self.scenario, 0)
        self.bank, self.plant = self.rig.inverters, self.rig.plant
        self.bank.setpoint_written = None
        self.rig.context.measuring = measuring
        self.own = tuple(self.bank.in_force)
        self.now, self.history, self.requests = 0.0, [], []
        self.inverters = self._origin = None
        for index, emulator in enumerate(self.bank.emulators):
            emulator.answer = self._logged(index, emulator.answer)

    def _logged(self, index, answer):
        def logged(request, now):
            self.requests.append((now, index, request))
            return answer(request, now)

        return logged

    @property
    def site(self):
        return checked_site(self.scenario, matching_tables(self.scenario, self.rig.banks, "akooc", {}))

    def restart(self):
        if self.inverters:
            self.inverters.close()
        self.inverters = self.bank.lockstep_inverters(self.site)
        return self

    def run(self, until_s, setpoint=None, *, withdraws=False):
        """Offer `setpoint`, or `setpoint(time)`, each cycle; with `withdraws`, only to devices that are online."""
        if self.inverters is None:
            self.restart()
        while self.now < until_s - 1e-9:
            clock = time.monotonic() if self._origin else self.now
            statuses, value = self.inverters.status(clock), setpoint(self.now) if callable(setpoint) else setpoint
            self.history.append((self.now, statuses, tuple(self.bank.in_force)))
            self.inverters.offer([value if s.online or not withdraws else None for s in statuses], clock)
            self.wait(PERIOD_S)
        return self

    def wait(self, duration_s):
        self.now += duration_s
        if self._origin:
            self.inverters.wait(self._origin + self.now)
        else:
            self._advance(self.now)
        return self

    def _advance(self, until_s):
        while (due := self.rig.next_at) <= until_s:
            self.rig.advance(due)
        self.rig.advance(until_s)
        return until_s

    def status(self, der=0):
        return self.inverters.status(time.monotonic() if self._origin else self.now)[der]

    def first(self, condition, der=0, after_s=0.0):
        """When a DER's status first met a condition."""
        return next((at for at, statuses, _ in self.history if at >= after_s and condition(statuses[der])), math.inf)

    def writes(self, der=0, address=None):
        found = [(at, request) for at, index, request in self.requests if index == der and request.values]
        return [(at, request) for at, request in found if address in (None, request.address)]

    def read(self, address, size=1, der=0):
        return self.bank.emulators[der].answer(Request(READ_HOLDING, address, size), self.now).reply

    def write(self, address, *values, der=0):
        return self.bank.emulators[der].answer(Request(WRITE_MANY, address, len(values), values), self.now).reply

    @contextmanager
    def served(self, started=True):
        """Serve on loopback and ptys from a thread, on the wall clock."""
        ready, done = threading.Event(), threading.Event()

        def sync():
            return self._advance(time.monotonic() - self._origin if self._origin else 0.0)

        async def serve():
            async with self.bank.serve("127.0.0.1", 0, sync):
                ready.set()
                while not done.is_set():
                    sync()
                    await asyncio.sleep(0.005)

        thread = threading.Thread(target=lambda: asyncio.run(serve()))
        thread.start()
        try:
            assert ready.wait(10)
            self.urls = [der["inverter"]["url"] for der in self.bank.site_tables()["der"]]
            self._origin = time.monotonic() if started else None
            yield self
        finally:
            done.set()
            thread.join()

    @contextmanager
    def on(self, clock):
        if clock == "lockstep":
            yield self
            return
        with self.served(started=False), paused_collector(), closing(Links(self.site.buses(PERIOD_S))) as links:
            self.inverters = links
            wait_for(lambda: links.sleep(0.2) or all(status.online for status in links.status(time.monotonic())))
            self._origin = time.monotonic()
            yield self
