"""From one cycle's raw samples to a checked snapshot, with stand-ins for what is missing."""

import cmath
import math
import random
from dataclasses import replace
from statistics import median
from typing import NamedTuple

import numpy as np

from edge.sensing.inputs import Inputs
from edge.sensing.monitor import Board, Monitors
from edge.sensing.screening import ABSENT, UNKNOWN, Reading, Screen
from edge.sensing.witness import Witness
from edge.site import guards
from edge.site.file import Site
from edge.site.fleet import Flags, Floats, droops

FAULT_VOLTAGE = 0.22  # pu from nominal; no step in load takes a DER further
FAULT_CURRENT = 1.3  # of the rated current; close to a usual current limit


class Snapshot(NamedTuple):
    """Arrays have a column for each DER, and those with two rows have one for each axis."""

    elapsed_s: float
    deviation: Floats  # from nominal: the frequency in rad/s, and the voltage
    power: Floats  # P and Q
    second_frequency: Floats  # a second opinion: the inverter's own, or else the PMU's frequency field
    seen: Flags  # the deviation comes from the DER's own PMU
    measured: Flags  # and the power from a meter that nothing contradicts
    disputed: Flags  # what its PMU read just before may have been wrong too
    adrift: Flags  # it has no usable PMU, and has been cut off from those that stand in for it
    latency_s: float  # that the links, slow filters and refreshes may add
    refresh_s: Floats  # of its measurement; zero for a PMU
    fresh: Flags  # its values are no repeat
    steps: Floats  # of the deviation's registers
    skew_s: float  # the most by which a DER's frequency and power are out of step


class Measurements:
    def __init__(self, site: Site, board: Board) -> None:
        self._site, self._droops = site, droops(site.fleet()).T.tolist()
        self._screens = [Screen(site, der, board) for der in site.ders]
        self._witnesses = [Witness(site, der, board) for der in site.ders]
        self._monitors = Monitors(board)
        self._random = random.Random(0)  # seeded, so that a replay draws the same mixes
        self._frequency = 0.0
        self.fault_current = False  # there is a disturbance, and it is no mere error of the PMUs

    def check(self, inputs: Inputs, running: list[int], in_force: list[complex], island: list[int]) -> Snapshot | None:
        """A snapshot, if enough is new and sound. Only the `running` DERs' terminals say anything of the microgrid."""
        for witness, status in zip(self._witnesses, inputs.inverters, strict=True):
            witness.hear(status.readings)
        screened = {}
        for i in running:
            reference = _known(self._witnesses[i].own[1], self._frequency)
            if reading := self._screens[i].check(inputs.samples[i], inputs.pmu_problems[i], reference):
                screened[i] = reading
        disturbed = self._is_disturbed(running)
        for i, witness in enumerate(self._witnesses):
            if self.fault_current or i not in running:
                witness.restart()
        usable = {} if self.fault_current else self._cross_check(screened, island)
        enough = usable and 2 * len(usable) >= len(running)
        self._monitors.check(
            guards.STALE, not (enough or disturbed), longer_s=self._site.safety.stale_s - self._site.control.period_s
        )
        if not enough:
            return None
        rows = [self._row(i, usable, island, in_force[i] if i in running else None) for i in range(len(island))]
        columns = np.array(rows).T.copy()
        seen, measured, disputed, adrift, fresh = columns[8:] > 0
        self._frequency = median([reading.frequency for reading in usable.values()])
        elapsed_s = median([reading.elapsed_s for reading in usable.values()])
        latency_s = max([reading.latency_s for reading in usable.values()])
        values, timing = (columns[:2], columns[2:4], columns[4]), (latency_s, columns[5], fresh, columns[6:8], 0.0)
        return Snapshot(elapsed_s, *values, seen, measured, disputed, adrift, *timing)

    def by_droop(self) -> Floats:
        """Rows of the setpoints that each DER's droop law shows, and of its P. They are known even in a fault."""
        rows = []
        for screen, witness, (of_p, of_q) in zip(self._screens, self._witnesses, self._droops, strict=True):
            voltage, _, frequency, power = UNKNOWN if witness.disputed else screen.raw
            rows.append((power.real + frequency / of_p, power.imag + (voltage - 1) / of_q, power.real))
        return np.array(rows).T

    def _is_disturbed(self, running: list[int]) -> bool:
        """One DER's word is enough only for a low voltage under overcurrent: the far ones may cope with a fault."""
        stresses = [self._screens[i].raw[:2] for i in running]
        stresses = [
            self._witnesses[i].stress if math.isnan(each[0]) else each
            for i, each in zip(running, stresses, strict=True)
        ]
        stressed = [
            (volts, current) for volts, current in stresses if abs(volts - 1) > FAULT_VOLTAGE or current > FAULT_CURRENT
        ]
        feeds_fault = any(volts < 1 - FAULT_VOLTAGE and current > 1 for volts, current in stressed)
        disturbed = self._monitors.check(
            guards.DISTURBANCE, feeds_fault or len(stressed) >= max(1, min(2, len(running)))
        )
        self.fault_current = disturbed and any(current > 1 for _, current in stressed)
        return disturbed

    def _cross_check(self, screened: dict[int, Reading], island: list[int]) -> dict[int, Reading]:
        usable = {}
        for label in set(island):
            members = {i: reading for i, reading in screened.items() if island[i] == label}
            moves = {i: self._witnesses[i].moves(reading) for i, reading in members.items()}
            voltage = median([reading.voltage for reading in members.values()]) if len(members) > 2 else math.nan
            for i, reading in members.items():
                # A real step in load reaches every DER of the island in the same frame.
                others = (shared for j, (_, shared) in moves.items() if j != i)
                others_move = max(others, default=math.nan) if moves[i][0] > 1 else math.inf
                if trusted := self._witnesses[i].check(reading, moves[i][0], others_move, voltage):
                    usable[i] = trusted
        return usable

    def _row(
        self, i: int, usable: dict[int, Reading], island: list[int], in_force: complex | None
    ) -> tuple[float, ...]:
        """The power is the PMU's, or else the inverter's, or else what the droop law makes of the setpoint in force."""
        witness, seen = self._witnesses[i], i in usable
        reading = usable[i] if seen else self._stand_in(i, usable, island)
        if not seen and in_force is not None:
            witness.check_stand_in(reading)
        power = reading.power if cmath.isfinite(reading.power) else witness.power
        measured = seen and cmath.isfinite(power) and not witness.disputed
        if in_force is None:
            power = 0j
        elif not cmath.isfinite(power):
            of_p, of_q = self._droops[i]
            power = in_force - complex(reading.frequency / of_p, (reading.voltage - 1) / of_q)
        second = _known(witness.own[1], reading.reported_frequency)
        values = reading.frequency, reading.voltage - 1, power.real, power.imag, second
        resolution = reading.refresh_s, reading.steps[1], reading.steps[0]
        return *values, *resolution, seen, measured, witness.disputed, witness.adrift, reading.fresh

    def _stand_in(self, index: int, usable: dict[int, Reading], island: list[int]) -> Reading:
        """A mix of the DER's neighbours, or else of its island, or else of all."""
        ders = self._site.ders
        connected = [i for i in usable if island[i] == island[index]]
        near = [i for i in connected if ders[i].name in ders[index].neighbours]
        sources = [usable[i] for i in near or connected or usable]
        randomly = self._site.safety.missing_pmu == "random"
        weights = [self._random.expovariate(1) if randomly else 1.0 for _ in sources]
        values = [(source.voltage, source.frequency, source.reported_frequency) for source in sources]
        voltage, frequency, reported = (np.dot(weights, values) / sum(weights)).tolist()
        return replace(sources[0], voltage=voltage, power=ABSENT, frequency=frequency, reported_frequency=reported)


def _known(value: float, otherwise: float) -> float:
    return value if math.isfinite(value) else otherwise
