"""A PMU bank on a plant with known steady values, read by real sources in memory or through real links."""

import asyncio
import cmath
import math
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace

import numpy as np

from akooc._files.builtin import locate
from firmware_bridge.pmu.source import PmuSettings
from firmware_bridge.pmu.sources import open_source
from hil.devices.context import Context
from hil.devices.pmus.bank import PmuBank
from hil.devices.pmus.settings import PmuBench
from hil.faults import KINDS
from hil.plant.protocol import TERMINAL
from hil.plant.spec import load_plant

VOLTS = (277.0, 276.0, 275.0, 274.0)
AMPS = 20.0
LAG_RAD = 0.3
HZ = 59.8
EPOCH = 1_700_000_000


class SteadyPlant:
    """Its angles turn by 360 × (f − f0) degrees a second."""

    grid_tied = False

    def __init__(self):
        self.time_s = 0.0
        self.open = set()

    def closed(self, branch):
        return branch not in self.open

    def terminals(self, window_s, count=1):
        ends_s = [self.time_s - later * window_s for later in reversed(range(count))]
        return np.array([self.means(end_s - window_s, end_s) for end_s in ends_s], TERMINAL)

    def means(self, start_s, end_s):
        turn = cmath.rect(1, math.tau * (HZ - 60) * (start_s + end_s) / 2)
        return [(volts * turn, cmath.rect(AMPS, -LAG_RAD) * turn, HZ) for volts in VOLTS]


@dataclass
class Got:
    """A frame as the controller has it, with one station picked."""

    at: float
    frame: object
    index: int = -1

    @property
    def stamp_s(self):
        return self.frame.soc - EPOCH + self.frame.fraction_s

    @property
    def config(self):
        return self.frame.configuration.stations[self.index]

    @property
    def data(self):
        return self.frame.stations[self.index]

    def __getitem__(self, name):
        """A channel's phasor, with the plant's turning taken out."""
        position = [channel.name for channel in self.config.phasors].index(name)
        return self.data.phasors[position] * cmath.rect(1, -math.tau * (HZ - 60) * self.stamp_s)


@cache
def four_bus():
    return load_plant(locate("plants", "four-bus"))


def fault(kind, **keys):
    return KINDS[kind](**{"target": "DER1", "start_s": 0.2, "duration_s": 0.4} | keys)


class Rig:
    def __init__(self, *faults, seed=0, spec=None, **settings):
        self.plant = SteadyPlant()
        context = Context(spec or four_bus(), self.plant, faults, seed)
        self.bank, self.timeline = PmuBank(PmuBench(**{"noise": 0} | settings), context), context.timeline
        self.sources = []
        self.got = [[] for _ in self.bank.streams]

    def pmus(self):
        return [PmuSettings(**table) for table in self.bank.site_tables()]

    def step(self):
        self.plant.time_s = self.timeline.next_at
        self.timeline.advance(self.plant.time_s)

    def poll(self, now=None):
        for got, source in zip(self.got, self.sources, strict=True):
            got += [Got(self.plant.time_s, frame) for frame in source.poll(now or self.plant.time_s)]

    def connect(self):
        self.sources = self.bank.lockstep_sources(SimpleNamespace(pmus=self.pmus()))
        self.poll()
        return self

    def lockstep(self, until_s=1.0):
        """Returns the first stream's frames."""
        if not self.sources:
            self.connect()
        while self.timeline.next_at <= until_s:
            self.step()
            self.poll()
        return self.got[0]

    def serving(self, port=0):
        return self.bank.serve("127.0.0.1", port, lambda: self.plant.time_s)

    def through_links(self, until_s=1.0):
        """The same through real sockets or ptys, with the plant's time stepped as fast as they carry it."""

        async def settle(rounds, now=None):
            for number in range(rounds):
                await asyncio.sleep(0.0002 if number % 3 == 2 else 0)
                self.poll((now or self.plant.time_s) + 1e-9 * number)

        async def play():
            async with self.serving():
                with ExitStack() as stack:
                    self.sources = [stack.enter_context(closing(open_source(pmu))) for pmu in self.pmus()]
                    async with asyncio.timeout(20):
                        while not self.bank.connected:
                            await settle(3, now=1e-6)
                    while self.timeline.next_at <= until_s:
                        self.step()
                        await settle(1)
                        if any(source.problem for source in self.sources):
                            await settle(6)
                    await asyncio.sleep(0.05)
                    await settle(3, now=until_s + 1e-6)

        asyncio.run(play())
        return self.got[0]
