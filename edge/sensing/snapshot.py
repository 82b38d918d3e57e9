"""From one cycle's raw samples to a checked snapshot, with stand-ins for what is missing."""

import cmath
import math
import random
import struct
from typing import NamedTuple

import numpy as np

from edge.sensing.crosscheck import CrossCheck, OwnReading
from edge.sensing.inputs import Inputs
from edge.sensing.screening import Reading, Screen, Screened
from edge.site.events import Event, EventName, Events
from edge.site.file import Site
from edge.site.fleet import Flags, Floats, Labels, Powers, droop_offset
from firmware_bridge.modbus.inverters import InverterStatus, Readings


class Snapshot(NamedTuple):
    """Rates are the deviation from nominal frequency, in rad/s."""

    elapsed_s: float
    voltage: Floats
    rate: Floats
    second_rate: Floats  # a second opinion: the inverter's own frequency, or else the PMU's frequency field
    power: Powers
    seen: Flags  # voltage and rate come from the DER's own PMU
    power_known: Flags  # the power comes from the PMU or the inverter, and not from the droop law
    power_fresh: Flags  # and is not a reading that the inverter has been repeating
    latency_s: float  # that a slow PMU's filter may add


_KINDS = tuple(map(np.dtype, (float, float, float, complex, bool, bool, bool)))  # of its arrays


class _Power(NamedTuple):
    value: complex = 0j
    at: float = -math.inf  # when it was last read
    since: float = -math.inf  # and first


class Measurements:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._fleet = site.fleet()
        self._base_va = site.base_va
        self._screens = [Screen(site, der) for der in site.ders]
        self._cross_checks = [CrossCheck(site, der) for der in site.ders]
        index = {der.name: i for i, der in enumerate(site.ders)}
        self._neighbours = [[index[name] for name in der.neighbours] for der in site.ders]
        self._guards = site.guards()
        self._random = random.Random(0)  # seeded, so that a replay draws the same mixes
        self._last_power = [_Power()] * len(site.ders)
        self._own: list[tuple[float, bytes]] = [(-math.inf, b"")] * len(site.ders)
        self._converted: list[tuple[Readings, OwnReading] | None] = [None] * len(site.ders)
        self._rate, self._stale_s = 0.0, site.safety.stale_s
        self._fresh_at = self._unsuspected_at = -math.inf
        self._in_disturbance = False

    def check(self, inputs: Inputs, in_force: Powers, island: Labels) -> tuple[Snapshot | None, bool, Events]:
        """A snapshot, if enough is new and sound; and whether there is fault current, so no mere error of the PMUs."""
        now = inputs.now
        own = [self._own_reading(now, i, status) for i, status in enumerate(inputs.inverters)]
        screened, live, events = [], {}, Events()
        for i, (screen, witness, status) in enumerate(zip(self._screens, own, inputs.inverters, strict=True)):
            each = screen.check(now, inputs.samples[i], inputs.pmu_problems[i], _rate_of(witness, self._rate))
            screened.append(each)
            # A tripped DER's terminals say nothing of the microgrid.
            if not (witness and status.readings and not status.readings.running):
                live[i] = each
                events += each.events
        readings, objections = self._cross_check(now, live, own, island)
        disturbance = self._disturbance(live, own)
        self._in_disturbance = bool(disturbance)
        events += objections + disturbance
        fault_current = bool(disturbance) and any(s.voltage is not None and s.current > 1 for s in screened)
        for cross_check in self._cross_checks if fault_current else ():
            cross_check.excuse_swings()
        if self._awaits_confirmation(now, screened) and not disturbance:
            return None, fault_current, events
        usable = [reading for reading in readings if reading]
        if not usable or 2 * len(usable) < len(live):
            if now - self._fresh_at > self._guards.stale.age * self._stale_s and not disturbance:
                events += (Event(EventName.DATA_STALE, detail="fewer than half of the PMUs give usable data"),)
            return None, fault_current, events
        self._fresh_at = now
        self._rate, columns = _median([reading.rate for reading in usable]), []
        for i, seen in enumerate(readings):
            reading, witness = seen or self._stand_in(i, readings, island), own[i]
            if i not in live:
                self._last_power[i] = _Power(0j, now, self._last_power[i].since)
            elif reading.power is not None:
                self._last_power[i] = _Power(reading.power, now, now)
            elif witness and witness.at > self._last_power[i].at and cmath.isfinite(witness.power):
                self._last_power[i] = _Power(witness.power, witness.at, witness.since)
            (power, at, since), second = self._last_power[i], _rate_of(witness, reading.reported_rate)
            known, fresh = now - at <= 2 * self._stale_s, now - since <= self._stale_s
            columns.append((reading.voltage, reading.rate, second, power, seen is not None, known, fresh))
        elapsed_s, latency_s = _median([each.elapsed_s for each in usable]), max([each.latency_s for each in usable])
        snapshot = Snapshot._make([elapsed_s, *map(np.array, zip(*columns, strict=True), _KINDS), latency_s])
        if not all(snapshot.power_known.tolist()):
            by_droop = in_force - droop_offset(self._fleet, snapshot.rate, snapshot.voltage)
            np.copyto(snapshot.power, by_droop, where=~snapshot.power_known)
        return snapshot, fault_current, events

    def _own_reading(self, now: float, index: int, status: InverterStatus) -> OwnReading | None:
        readings = status.readings
        if readings is None or now - readings.at > self._guards.stale.readings_s:
            return None
        if (last := self._converted[index]) and last[0] is readings:
            return last[1]
        values = struct.pack("4d", readings.p_w, readings.q_var, readings.frequency_hz, readings.voltage_v)
        if values != self._own[index][1]:  # as bytes, since NaN equals nothing
            self._own[index] = readings.at, values
        own = OwnReading(
            at=readings.at,
            since=max(self._own[index][0], readings.at - self._guards.stale.refresh_s),
            voltage=readings.voltage_v / self._site.ders[index].voltage_v,
            power=complex(readings.p_w, readings.q_var) / self._base_va,
            rate=math.tau * (readings.frequency_hz - self._site.nominal_hz),
        )
        self._converted[index] = readings, own
        return own

    def _cross_check(
        self, now: float, live: dict[int, Screened], own: list[OwnReading | None], island: Labels
    ) -> tuple[list[Reading | None], Events]:
        islands: dict[int, dict[int, Reading]] = {}
        for i, label in enumerate(island.tolist()):
            if i in live and (reading := live[i].reading):
                islands.setdefault(label, {})[i] = reading
        checked: list[Reading | None] = [None] * len(own)
        events: Events = ()
        for members in islands.values():
            moves = {i: self._cross_checks[i].move(now, reading) for i, reading in members.items()}
            voltage = _median([reading.voltage for reading in members.values()]) if len(members) > 2 else math.nan
            for i, reading in members.items():
                # A real step in load reaches every DER of the island in the same frame.
                lone_jump = moves[i].jump and (
                    max((move.size for j, move in moves.items() if j != i), default=math.inf)
                    < max(1.0, self._guards.spike.shared * moves[i].size)
                )
                checked[i], objection = self._cross_checks[i].check(now, reading, lone_jump, voltage, own[i])
                events += objection
        return checked, events

    def _disturbance(self, live: dict[int, Screened], own: list[OwnReading | None]) -> Events:
        """A short circuit or the like. One PMU's word is not enough, unless it is the only one."""
        (low, high), most_current = self._guards.disturbance.voltage_pu, self._guards.disturbance.current
        stressed, fed = [], False
        for i, each in live.items():
            if each.voltage is not None:
                stressed.append(not low <= each.voltage <= high or each.current > most_current)
                # The far DERs may cope with a fault that stays. It is still there while the near one feeds it.
                if stressed[-1] and self._feeds_fault(each):
                    fed |= w.voltage < low if (w := own[i]) and math.isfinite(w.voltage) else self._in_disturbance
        if not (fed or sum(stressed) >= max(1, min(2, len(stressed)))):
            return ()
        detail = f"fault current, or a voltage far from nominal, at {sum(stressed)} of the DERs"
        return (Event(EventName.DISTURBANCE, detail=detail),)

    def _awaits_confirmation(self, now: float, screened: list[Screened]) -> bool:
        """One PMU's word for a short circuit is enough to wait a moment, and not answer it as a step in load."""
        if not any(map(self._feeds_fault, screened)):
            self._unsuspected_at = now
            return False
        return now - self._unsuspected_at < self._guards.disturbance.confirm_s

    def _feeds_fault(self, each: Screened) -> bool:
        return each.voltage is not None and each.voltage < self._guards.disturbance.voltage_pu[0] and each.current > 1

    def _stand_in(self, index: int, readings: list[Reading | None], island: Labels) -> Reading:
        """A mix of the DER's neighbours, or else of its island, or else of all."""
        usable = {i: reading for i, reading in enumerate(readings) if reading}
        connected = [i for i in usable if island[i] == island[index]]
        sources = [usable[i] for i in [i for i in self._neighbours[index] if i in connected] or connected or usable]
        randomly = self._site.safety.missing_pmu == "random"
        weights = [self._random.expovariate(1) if randomly else 1.0 for _ in sources]
        values = [(source.voltage, source.rate, source.reported_rate) for source in sources]
        voltage, rate, reported_rate = (np.dot(weights, values) / sum(weights)).tolist()
        return Reading(sources[0].elapsed_s, voltage, None, rate, reported_rate)


def _median(values: list[float]) -> float:
    values.sort()
    return (values[len(values) // 2] + values[(len(values) - 1) // 2]) / 2


def _rate_of(own: OwnReading | None, otherwise: float) -> float:
    return own.rate if own and math.isfinite(own.rate) else otherwise
