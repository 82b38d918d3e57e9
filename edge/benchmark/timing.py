"""Timing the default law inside the whole cycle, in closed loop, and the paper's method on the same data."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from edge.benchmark.grid import StarGrid, mixed_site
from edge.cycle.controller import Controller
from edge.cycle.result import Cycle
from edge.laws.protocol import Law, Observation, Proposal
from edge.laws.registry import make_law
from edge.sensing.inputs import Inputs, Sample
from edge.site.file import Site
from firmware_bridge.modbus.inverters import InverterStatus

WARM_UP_STEPS = 150  # until the law's window is full
PAPER_WARM_UP_STEPS = 11
PAPER_DER_STEPS = 240  # its timed steps times the number of DERs
PAPER_MAX_DERS = 16  # beyond this, one of its steps takes seconds
PMU_NOISE = 0.0056
CURRENT_GAIN = 0.96  # an error in the sensors, so that there is something to learn
LOAD_STEP_EVERY = 100
HEADROOM = 4  # the cycle may take a quarter of the period; frames, Modbus, the recorder and the system need the rest
SHORTEST_PERIOD_MS = 5


@dataclass(frozen=True, slots=True)
class Times:
    """In milliseconds."""

    median: float
    p99: float
    max: float
    mean: float

    @classmethod
    def of(cls, seconds: Sequence[float]) -> "Times":
        figures = (*np.percentile(seconds, [50, 99, 100]), np.mean(seconds))
        return cls(*(round(1000 * float(each), 4) for each in figures))


@dataclass(frozen=True, slots=True)
class Benchmark:
    ders: int
    steps: int
    step_ms: Times  # the default law
    cycle_ms: Times  # with the measurement checks, the supervisor and the limits
    learned_fraction: float  # of the steps, in which the learned model was in use
    paper_step_ms: Times | None
    paper_ratio: float | None  # of the means, since the default refits its model in only some of its steps
    shortest_period_ms: int


class _Timed:
    def __init__(self, law: Law) -> None:
        self._law = law
        self.seconds: list[float] = []

    def reset(self, observation: Observation) -> None:
        self._law.reset(observation)

    def step(self, observation: Observation) -> Proposal:
        started = time.perf_counter()
        proposal = self._law.step(observation)
        self.seconds.append(time.perf_counter() - started)
        return proposal


def measure(ders: int, steps: int) -> Benchmark:
    site = mixed_site(ders)
    law = _Timed(make_law("akooc", site.fleet()))
    seen: list[Observation] = []
    cycle_s, learned = [], 0
    for number, (seconds, cycle) in enumerate(_closed_loop(site, law, WARM_UP_STEPS + steps)):
        if number < WARM_UP_STEPS:
            law.seconds.clear()
        elif cycle.observation and cycle.proposal:
            cycle_s.append(seconds)
            learned += cycle.proposal.learned
            if len(seen) < PAPER_WARM_UP_STEPS + PAPER_DER_STEPS // ders:
                seen.append(cycle.observation)
    step, whole = Times.of(law.seconds), Times.of(cycle_s)
    paper = _time_paper(site, seen) if ders <= PAPER_MAX_DERS and len(seen) > PAPER_WARM_UP_STEPS else None
    return Benchmark(
        ders=ders,
        steps=len(cycle_s),
        step_ms=step,
        cycle_ms=whole,
        learned_fraction=round(learned / len(cycle_s), 3),
        paper_step_ms=paper,
        paper_ratio=round(paper.mean / step.mean, 1) if paper else None,
        shortest_period_ms=max(SHORTEST_PERIOD_MS, math.ceil(HEADROOM * whole.p99)),
    )


def _time_paper(site: Site, observations: Sequence[Observation]) -> Times:
    law = _Timed(make_law("akooc-paper", site.fleet()))
    law.reset(observations[0])
    for observation in observations:
        law.step(observation)
    return Times.of(law.seconds[PAPER_WARM_UP_STEPS:])


def _closed_loop(site: Site, law: Law, cycles: int) -> Iterator[tuple[float, Cycle]]:
    """Each cycle and how long it took, while the load steps up and down."""
    controller, grid = Controller(site, law), StarGrid(site.fleet(), PMU_NOISE, CURRENT_GAIN)
    light, count = grid.load, len(site.ders)
    statuses = (InverterStatus(online=True),) * count
    angle = np.zeros(count)
    for number in range(cycles):
        now, seen = number * site.control.period_s, grid.observe()
        angle += seen.angle_step
        volts = seen.voltage * np.exp(1j * angle) * site.ders[0].voltage_v / math.sqrt(3)
        amperes = np.conj((seen.p + 1j * seen.q) * site.base_va / (3 * volts))
        hertz = site.nominal_hz + grid.frequency / math.tau
        phasors = zip(volts.tolist(), amperes.tolist(), hertz.tolist(), strict=True)
        samples = tuple(Sample(now, now, *each, valid=True, synchronised=True, configuration=0) for each in phasors)
        inputs = Inputs(now, 0.0, False, samples, (None,) * count, statuses, ())

        started = time.perf_counter()
        cycle = controller.step(inputs)
        yield time.perf_counter() - started, cycle

        in_force = grid.p_set + 1j * grid.q_set
        sent = [complex(s.p_w, s.q_var) / site.base_va if s else in_force[i] for i, s in enumerate(cycle.setpoints)]
        grid.load = light * (1 + number // LOAD_STEP_EVERY % 2)
        grid.run_period(np.real(sent), np.imag(sent))
