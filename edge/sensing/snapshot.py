"""From one cycle's raw samples to a checked snapshot, with stand-ins for what is missing."""

import cmath
import math
import random
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean, median

from edge.sensing.inputs import Inputs
from edge.sensing.islands import Layout
from edge.sensing.link import Link
from edge.sensing.measured import Measured, Snapshot
from edge.sensing.meters import Metered
from edge.sensing.monitor import Board, Monitors
from edge.sensing.nameplate import nameplates
from edge.sensing.screening import ABSENT, UNKNOWN, Raw, Reading, Screen
from edge.sensing.stale import Stale
from edge.sensing.witness import Witness
from edge.site import guards
from edge.site.events import EventName
from edge.site.file import Site

FAULT_VOLTAGE = 0.22  # pu from nominal; no step in load takes a DER further
FAULT_CURRENT = 1.3  # of the rated current; close to a usual current limit


class Measurements:
    def __init__(self, site: Site, board: Board) -> None:
        self._site, self._board, self._plates = site, board, nameplates(site)
        self._screens = [Screen(site, der, board) for der in site.ders]
        self._witnesses = [Witness(site, der, board) for der in site.ders]
        self._monitors, self._stale_s = Monitors(board), site.safety.stale_s - site.control.period_s
        self._random = random.Random(0)  # seeded, so that a replay draws the same mixes
        self._frequency = 0.0
        self._frequency_meters, self._shared = site.frequency_meters, [Metered()] * len(site.ders)
        self._carrier = None if all(der.measurement.pmu for der in site.ders) else Stale(self._plates)
        self._skewed = any(der.frequency for der in site.ders)
        self.fault_current = False  # there is a disturbance, and it is no mere error of the PMUs

    def check(self, inputs: Inputs, meters: Sequence[Metered], links: list[Link], islands: Layout) -> Snapshot | None:
        """A snapshot, if enough is new and sound. Only the terminals of DERs that run say anything of the microgrid."""
        for witness, status in zip(self._witnesses, inputs.inverters, strict=True):
            witness.hear(status.readings)
        running = [i for i, link in enumerate(links) if link.running]
        screened = {i: reading for i in running if (reading := self._screened(i, inputs, meters))}
        disturbed = self._is_disturbed(running)
        for witness, link in zip(self._witnesses, links, strict=True):
            if self.fault_current or not link.running:
                witness.restart()
        usable: dict[int, Reading] = {}
        for members in () if self.fault_current else islands.members:
            usable |= self._cross_check({i: screened[i] for i in members if i in screened})
        enough = usable and 2 * len(usable) >= len(running)
        self._monitors.check(guards.STALE, not (enough or disturbed), longer_s=self._stale_s)
        if not enough:
            return None
        ders = [self._measured(i, usable, islands.labels, link) for i, link in enumerate(links)]
        if self._carrier:
            self._carrier.update(ders, islands.labels)
        readings = usable.values()
        self._frequency = median([reading.frequency for reading in readings])
        elapsed_s = median([reading.elapsed_s for reading in readings])
        latency_s = max([reading.latency_s for reading in readings])
        return Snapshot(ders, elapsed_s, latency_s, max([der.refresh_s for der in ders]), latency_s * self._skewed)

    def disputed(self, i: int) -> bool:
        return self._witnesses[i].disputed

    def unchecked(self, i: int) -> Raw:
        """A DER's newest values before the cross-checks, which are known even in a short circuit."""
        return UNKNOWN if self._witnesses[i].disputed or self._screens[i].late else self._screens[i].raw

    def _screened(self, i: int, inputs: Inputs, meters: Sequence[Metered]) -> Reading | None:
        """A frequency from another source is taken when the DER's own values change, so that they stay in step."""
        sample, k = inputs.samples[i], self._frequency_meters[i]
        shared = None if k is None else meters[k]
        if shared and math.isnan(shared.frequency):
            self._board.report(EventName.METER_UNUSABLE, self._site.meters[k or 0].name, shared.problem)
            shared = None
        if shared and sample and math.isnan(sample.frequency_hz):
            sample = replace(sample, frequency_hz=self._site.nominal_hz + shared.frequency / math.tau)
        reference = _known(self._witnesses[i].inverter[0], self._frequency)
        reading = self._screens[i].check(sample, inputs.pmu_problems[i], reference)
        if not (reading and shared):
            return reading
        shared = self._shared[i] = shared if reading.fresh or math.isnan(self._shared[i].frequency) else self._shared[i]
        return replace(reading, frequency=shared.frequency, steps=(shared.frequency_step, *reading.steps[1:]))

    def _is_disturbed(self, running: list[int]) -> bool:
        """One DER's word is enough only for a low voltage under overcurrent: the far ones may cope with a fault."""
        stressed = []
        for i in running:
            volts, current = self._screens[i].raw[:2]
            if not math.isfinite(volts + current):
                volts, current = map(_known, (volts, current), self._witnesses[i].stress)
            if abs(volts - 1) > FAULT_VOLTAGE or current > FAULT_CURRENT:
                stressed.append((volts, current))
        feeds_fault = any(volts < 1 - FAULT_VOLTAGE and current > 1 for volts, current in stressed)
        disturbed = self._monitors.check(
            guards.DISTURBANCE, feeds_fault or len(stressed) >= max(1, min(2, len(running)))
        )
        self.fault_current = disturbed and any(current > 1 for _, current in stressed)
        return disturbed

    def _cross_check(self, island: dict[int, Reading]) -> dict[int, Reading]:
        # A real step in load reaches every PMU of the island in the same frame, but each meter in its own time.
        moves = {i: self._witnesses[i].moves(reading) for i, reading in island.items() if not reading.refresh_s}
        voltage = median([reading.voltage for reading in island.values()]) if len(island) > 2 else math.nan
        usable = {}
        for i, reading in island.items():
            witness, own_move, others_move = self._witnesses[i], moves[i][0] if i in moves else 0.0, math.inf
            if own_move > 1:
                others_move = max((shared for j, (_, shared) in moves.items() if j != i), default=math.nan)
            if reading.refresh_s:
                peers = [other.frequency for j, other in island.items() if j != i]
                if witness.is_frozen(reading, median(peers or [math.nan])):
                    continue
            if trusted := witness.check(reading, own_move, others_move, voltage):
                usable[i] = trusted
        return usable

    def _measured(self, i: int, usable: dict[int, Reading], labels: list[int], link: Link) -> Measured:
        """The power is the measured one, or else the inverter's, or else what the droop law makes of its setpoint."""
        witness, seen = self._witnesses[i], i in usable
        reading = usable[i] if seen else self._stand_in(i, usable, labels)
        if link.running and not seen:
            witness.check_stand_in(reading)
        power, disputed = reading.power if cmath.isfinite(reading.power) else witness.power, witness.disputed
        measured = seen and cmath.isfinite(power) and not disputed
        if not link.running:
            power = 0j
        elif not cmath.isfinite(power):
            by_droop = link.in_force - self._plates[i].setpoint(0j, reading.frequency, reading.voltage - 1)
            power = complex(_known(reading.power.real, by_droop.real), by_droop.imag)
        values = reading.frequency, reading.voltage - 1, power, _known(witness.inverter[0], reading.reported_frequency)
        trust = seen, measured, disputed, witness.suspect, witness.adrift
        return Measured(*values, *trust, reading.refresh_s, reading.fresh, reading.steps)

    def _stand_in(self, index: int, usable: dict[int, Reading], labels: list[int]) -> Reading:
        """A mix of the DER's neighbours, or else of its island, or else of all."""
        ders = self._site.ders
        connected = [i for i in usable if labels[i] == labels[index]]
        near = [i for i in connected if ders[i].name in ders[index].neighbours]
        sources = [usable[i] for i in near or connected or usable]
        randomly = self._site.safety.missing_pmu == "random"
        weights = [self._random.expovariate(1) if randomly else 1.0 for _ in sources]
        values = [(source.voltage, source.frequency, source.reported_frequency) for source in sources]
        voltage, frequency, reported = (fmean(each, weights) for each in zip(*values, strict=True))
        return replace(sources[0], voltage=voltage, power=ABSENT, frequency=frequency, reported_frequency=reported)


def _known(value: float, otherwise: float) -> float:
    return value if math.isfinite(value) else otherwise
