"""From one cycle's raw samples to a checked snapshot, with stand-ins for what is missing."""

import cmath
import math
import random
from collections.abc import Sequence
from dataclasses import replace
from statistics import median
from typing import NamedTuple

import numpy as np

from edge.sensing.inputs import Inputs
from edge.sensing.meters import Metered
from edge.sensing.monitor import Board, Monitors
from edge.sensing.screening import ABSENT, UNKNOWN, Reading, Screen
from edge.sensing.stale import Stale
from edge.sensing.witness import Witness
from edge.site import guards
from edge.site.events import EventName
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
    seen: Flags  # the deviation comes from the DER's own measurement
    measured: Flags  # and the power from a meter that nothing contradicts
    disputed: Flags  # what it read just before may have been wrong too
    suspect: Flags  # its inverter reads otherwise just now, which may yet prove it wrong
    adrift: Flags  # it has no usable measurement, and has been cut off from those that stand in for it
    latency_s: float  # that the links, slow filters and refreshes may add
    refresh_s: Floats  # of its measurement; zero for a PMU
    fresh: Flags  # its values are no repeat
    steps: Floats  # of the registers that give the deviation
    skew_s: float  # the most by which a DER's frequency and power are out of step


class Measurements:
    def __init__(self, site: Site, board: Board) -> None:
        self._site, self._droops = site, droops(site.fleet()).T.tolist()
        self._screens = [Screen(site, der, board) for der in site.ders]
        self._witnesses = [Witness(site, der, board) for der in site.ders]
        self._monitors = Monitors(board)
        self._random = random.Random(0)  # seeded, so that a replay draws the same mixes
        self._frequency, self._board = 0.0, board
        self._frequency_meters, self._shared = site.frequency_meters, [Metered()] * len(site.ders)
        self._stale = None if all(der.measurement.pmu for der in site.ders) else Stale(site.fleet().frequency_droop)
        self._skewed = any(der.frequency for der in site.ders)
        self.fault_current = False  # there is a disturbance, and it is no mere error of the PMUs

    def check(
        self, inputs: Inputs, meters: Sequence[Metered], running: list[int], in_force: list[complex], island: list[int]
    ) -> Snapshot | None:
        """A snapshot, if enough is new and sound. Only the `running` DERs' terminals say anything of the microgrid."""
        for witness, status in zip(self._witnesses, inputs.inverters, strict=True):
            witness.hear(status.readings)
        screened = {i: reading for i in running if (reading := self._screened(i, inputs, meters))}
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
        columns, readings = np.array(rows).T.copy(), usable.values()
        seen, measured, disputed, suspect, adrift, fresh = columns[8:] > 0
        if self._stale:
            self._stale.update(columns[0], columns[2], measured, fresh, island)
        self._frequency = median([reading.frequency for reading in readings])
        latency_s = max([reading.latency_s for reading in readings])
        return Snapshot(
            elapsed_s=median([reading.elapsed_s for reading in readings]),
            deviation=columns[:2],
            power=columns[2:4],
            second_frequency=columns[4],
            seen=seen,
            measured=measured,
            disputed=disputed,
            suspect=suspect,
            adrift=adrift,
            latency_s=latency_s,
            refresh_s=columns[5],
            fresh=fresh,
            steps=columns[6:8],
            skew_s=latency_s * self._skewed,
        )

    def by_droop(self) -> Floats:
        """Rows of the setpoints that each DER's droop law shows, and of its P. They are known even in a fault."""
        rows = []
        for screen, witness, (of_p, of_q) in zip(self._screens, self._witnesses, self._droops, strict=True):
            voltage, _, frequency, power = UNKNOWN if witness.disputed or screen.late else screen.raw
            rows.append((power.real + frequency / of_p, power.imag + (voltage - 1) / of_q, power.real))
        return np.array(rows).T

    def _screened(self, i: int, inputs: Inputs, meters: Sequence[Metered]) -> Reading | None:
        """A frequency from another source is taken when the DER's own values change, so that they stay in step."""
        sample, k = inputs.samples[i], self._frequency_meters[i]
        shared = None if k is None else meters[k]
        if shared and math.isnan(shared.frequency):
            self._board.report(EventName.METER_UNUSABLE, self._site.meters[k or 0].name, shared.problem)
            shared = None
        if shared and sample and math.isnan(sample.frequency_hz):
            sample = replace(sample, frequency_hz=self._site.nominal_hz + shared.frequency / math.tau)
        reference = _known(self._witnesses[i].inverter[1], self._frequency)
        reading = self._screens[i].check(sample, inputs.pmu_problems[i], reference)
        if not (reading and shared):
            return reading
        shared = self._shared[i] = shared if reading.fresh or math.isnan(self._shared[i].frequency) else self._shared[i]
        steps = reading.steps[0], shared.frequency_step, reading.steps[2]
        return replace(reading, frequency=shared.frequency, steps=steps)

    def _is_disturbed(self, running: list[int]) -> bool:
        """One DER's word is enough only for a low voltage under overcurrent: the far ones may cope with a fault."""
        stresses = [tuple(map(_known, self._screens[i].raw[:2], self._witnesses[i].stress)) for i in running]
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
            # A real step in load reaches every PMU of the island in the same frame, but each meter in its own time.
            moves = {i: self._witnesses[i].moves(reading) for i, reading in members.items() if not reading.refresh_s}
            voltage = median([reading.voltage for reading in members.values()]) if len(members) > 2 else math.nan
            for i, reading in members.items():
                own_move, others = (
                    moves[i][0] if i in moves else 0.0,
                    (shared for j, (_, shared) in moves.items() if j != i),
                )
                others_move = max(others, default=math.nan) if own_move > 1 else math.inf
                peers = [other.frequency for j, other in members.items() if j != i] if reading.refresh_s else []
                if reading.refresh_s and self._witnesses[i].is_frozen(reading, median(peers or [math.nan])):
                    continue
                if trusted := self._witnesses[i].check(reading, own_move, others_move, voltage):
                    usable[i] = trusted
        return usable

    def _row(
        self, i: int, usable: dict[int, Reading], island: list[int], in_force: complex | None
    ) -> tuple[float, ...]:
        """The power is the measured one, or else the inverter's, or else what the droop law makes of its setpoint."""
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
            by_droop = in_force - complex(reading.frequency / of_p, (reading.voltage - 1) / of_q)
            power = complex(_known(reading.power.real, by_droop.real), by_droop.imag)
        second = _known(witness.inverter[1], reading.reported_frequency)
        values = reading.frequency, reading.voltage - 1, power.real, power.imag, second
        resolution = reading.refresh_s, reading.steps[1], reading.steps[0]
        return *values, *resolution, seen, measured, witness.disputed, witness.suspect, witness.adrift, reading.fresh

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
