"""From one cycle's raw samples to a checked snapshot, with stand-ins for what is missing."""

import cmath
import math
import random
from dataclasses import dataclass
from statistics import median

import numpy as np
from numpy.typing import NDArray

from edge.sensing.crosscheck import CrossCheck, OwnReading
from edge.sensing.inputs import Inputs
from edge.sensing.screening import Reading, Screen
from edge.site.events import Event, EventName, Guard
from edge.site.file import Site
from edge.site.fleet import Flags, Floats, Labels
from firmware_bridge.modbus.inverters import InverterStatus

Powers = NDArray[np.complex128]  # P + jQ in per unit, by DER

DISTURBED_VOLTAGE, DISTURBED_CURRENT = (0.78, 1.2), 1.3
CONFIRMATION_S = 0.3  # by then the inverter has been read
READINGS_MAX_AGE_S = 1.0


@dataclass(frozen=True, slots=True)
class Snapshot:
    """Rates are the deviation from nominal frequency, in rad/s."""

    elapsed_s: float
    voltage: Floats
    rate: Floats
    second_rate: Floats  # a second opinion: the inverter's own frequency, or else the PMU's frequency field
    power: Powers
    own_power: Powers  # by the inverter; NaN where it gives none
    seen: Flags  # voltage and rate come from the DER's own PMU
    power_known: Flags  # the power comes from the PMU or the inverter, and not from the droop law


class Measurements:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._fleet = site.fleet()
        self._base_va = site.base_va
        self._screens = [Screen(site, der) for der in site.ders]
        self._cross_checks = [CrossCheck(site, der) for der in site.ders]
        index = {der.name: i for i, der in enumerate(site.ders)}
        self._neighbours = [[index[name] for name in der.neighbours] for der in site.ders]
        self._off = frozenset(site.safety.disabled_guards)
        self._random = random.Random(0)  # seeded, so that a replay draws the same mixes
        self._last_power: list[tuple[float, complex]] = [(-math.inf, 0j)] * len(site.ders)
        self._rate = 0.0
        self._fresh_at = self._unsuspected_at = -math.inf
        self._in_disturbance = False
        self.fault_current = False  # the disturbance comes with overcurrent, so it is no mere error of the PMUs

    def check(self, inputs: Inputs, in_force: Powers, island: Labels, events: list[Event]) -> Snapshot | None:
        """Return None if this cycle brought too little that is new and sound."""
        now = inputs.now
        own = [self._own_reading(now, i, status) for i, status in enumerate(inputs.inverters)]
        running = [
            not (own[i] and status.readings and not status.readings.running)
            for i, status in enumerate(inputs.inverters)
        ]
        readings = self._cross_check(now, self._screen(inputs, own, running, events), own, island, events)
        disturbed = self._in_disturbance = self._disturbed(running, own, events)
        self.fault_current = disturbed and any(s.voltage is not None and s.current > 1 for s in self._screens)
        for cross_check in self._cross_checks if self.fault_current else ():
            cross_check.excuse_swings()
        if self._awaits_confirmation(now) and not disturbed:
            return None
        usable = [reading for reading in readings if reading]
        if not usable or 2 * len(usable) < sum(running):
            if now - self._fresh_at > self._site.safety.stale_s and not disturbed and Guard.STALE not in self._off:
                events.append(Event(EventName.DATA_STALE, detail="fewer than half of the PMUs give usable data"))
            return None
        self._fresh_at = now
        self._rate = median(reading.rate for reading in usable)
        filled = [reading or self._stand_in(i, readings, island) for i, reading in enumerate(readings)]
        powers = [self._power(now, i, reading, own[i]) if running[i] else 0j for i, reading in enumerate(filled)]
        return Snapshot(
            elapsed_s=median(reading.elapsed_s for reading in usable),
            voltage=np.array([reading.voltage for reading in filled]),
            rate=np.array([reading.rate for reading in filled]),
            second_rate=np.array(
                [
                    witness.rate if witness and math.isfinite(witness.rate) else reading.reported_rate
                    for witness, reading in zip(own, filled, strict=True)
                ]
            ),
            own_power=np.array([witness.power if witness else cmath.nan for witness in own], dtype=complex),
            power=np.array(
                [
                    self._by_droop(i, filled[i], in_force[i]) if power is None else power
                    for i, power in enumerate(powers)
                ]
            ),
            seen=np.array([reading is not None for reading in readings]),
            power_known=np.array([power is not None for power in powers]),
        )

    def _own_reading(self, now: float, index: int, status: InverterStatus) -> OwnReading | None:
        readings = status.readings
        if readings is None or now - readings.at > READINGS_MAX_AGE_S:
            return None
        return OwnReading(
            at=readings.at,
            voltage=readings.voltage_v / self._site.ders[index].voltage_v,
            power=complex(readings.p_w, readings.q_var) / self._base_va,
            rate=math.tau * (readings.frequency_hz - self._site.nominal_hz),
        )

    def _screen(
        self, inputs: Inputs, own: list[OwnReading | None], running: list[bool], events: list[Event]
    ) -> list[Reading | None]:
        readings = []
        for i, (screen, sample, witness) in enumerate(zip(self._screens, inputs.samples, own, strict=True)):
            found: list[Event] = []
            reference = witness.rate if witness and math.isfinite(witness.rate) else self._rate
            reading = screen.check(inputs.now, sample, reference, found)
            if (problem := inputs.pmu_problems[i]) and found and found[0].name is EventName.PMU_MISSING:
                found = [Event(EventName.PMU_MISSING, found[0].der, problem)]
            # A tripped DER's terminals say nothing of the microgrid.
            readings.append(reading if running[i] else None)
            events += found if running[i] else ()
        return readings

    def _cross_check(
        self,
        now: float,
        readings: list[Reading | None],
        own: list[OwnReading | None],
        island: Labels,
        events: list[Event],
    ) -> list[Reading | None]:
        islands: dict[int, dict[int, Reading]] = {}
        for i, (label, reading) in enumerate(zip(island.tolist(), readings, strict=True)):
            if reading:
                islands.setdefault(label, {})[i] = reading
        checked: list[Reading | None] = [None] * len(readings)
        for members in islands.values():
            moves = {i: self._cross_checks[i].move(now, reading) for i, reading in members.items()}
            voltage = median(reading.voltage for reading in members.values()) if len(members) > 2 else math.nan
            for i, reading in members.items():
                # A real step in load reaches every DER of the island in the same frame.
                lone_jump = moves[i].jump and (
                    max((move.size for j, move in moves.items() if j != i), default=math.inf)
                    < max(1.0, 0.1 * moves[i].size)
                )
                checked[i] = self._cross_checks[i].check(now, reading, lone_jump, voltage, own[i], events)
        return checked

    def _disturbed(self, running: list[bool], own: list[OwnReading | None], events: list[Event]) -> bool:
        """Whether there is a short circuit or the like. One PMU's word is not enough, unless it is the only one."""
        low, high = DISTURBED_VOLTAGE
        stressed, fed = [], False
        for screen, runs, witness in zip(self._screens, running, own, strict=True):
            if runs and screen.voltage is not None:
                stressed.append(not low <= screen.voltage <= high or screen.current > DISTURBED_CURRENT)
                # The far DERs may cope with a fault that stays. It is still there while the near one feeds it.
                seconded = witness.voltage < low if witness and math.isfinite(witness.voltage) else self._in_disturbance
                fed |= seconded and _feeds_fault(screen)
        if Guard.DISTURBANCE in self._off or not (fed or sum(stressed) >= max(1, min(2, len(stressed)))):
            return False
        detail = f"fault current, or a voltage far from nominal, at {sum(stressed)} of the DERs"
        events.append(Event(EventName.DISTURBANCE, detail=detail))
        return True

    def _awaits_confirmation(self, now: float) -> bool:
        """One PMU's word for a short circuit is enough to wait a moment, and not answer it as a step in load."""
        if Guard.DISTURBANCE in self._off or not any(map(_feeds_fault, self._screens)):
            self._unsuspected_at = now
            return False
        return now - self._unsuspected_at < CONFIRMATION_S

    def _stand_in(self, index: int, readings: list[Reading | None], island: Labels) -> Reading:
        """A mix of the DER's neighbours, or else of its island, or else of all."""
        usable = {i: reading for i, reading in enumerate(readings) if reading}
        connected = [i for i in usable if island[i] == island[index]]
        sources = [usable[i] for i in [i for i in self._neighbours[index] if i in connected] or connected or usable]
        randomly = self._site.safety.missing_pmu == "random"
        weights = [self._random.expovariate(1) if randomly else 1.0 for _ in sources]
        voltage, rate, reported_rate = np.average(
            [(source.voltage, source.rate, source.reported_rate) for source in sources], axis=0, weights=weights
        )
        return Reading(sources[0].elapsed_s, voltage, None, rate, reported_rate)

    def _power(self, now: float, index: int, reading: Reading, own: OwnReading | None) -> complex | None:
        """The newest that the PMU or the inverter gave, if that is recent."""
        if reading.power is not None:
            self._last_power[index] = now, reading.power
        at, power = self._last_power[index]
        if own and own.at > at and cmath.isfinite(own.power):
            at, power = own.at, own.power
        return power if now - at <= 2 * self._site.safety.stale_s else None

    def _by_droop(self, index: int, reading: Reading, in_force: complex) -> complex:
        p = reading.rate / self._fleet.frequency_droop[index]
        q = (reading.voltage - 1) / self._fleet.voltage_droop[index]
        return in_force - complex(p, q)


def _feeds_fault(screen: Screen) -> bool:
    return screen.voltage is not None and screen.voltage < DISTURBED_VOLTAGE[0] and screen.current > 1
