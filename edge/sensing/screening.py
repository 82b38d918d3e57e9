"""The checks of one PMU's samples that need no other source: age, STAT, range, frozen values and its clock."""

import cmath
import math
from dataclasses import dataclass

from edge.sensing.debounce import Debounce
from edge.sensing.inputs import Sample
from edge.site.events import Event, EventName, Guard
from edge.site.file import Der, Site

VOLTAGE_RANGE_PU = (0.6, 1.4)
FREQUENCY_RANGE_PU = 0.12
POWER_RANGE_PU = 3.0  # of the rating
ANGLE_JUMP_RAD = 0.12  # beyond what the PMU's own frequency accounts for
DRIFT_RAD_S = math.tau * 0.05  # between its angles and its frequency, averaged over DRIFT_TAU_S
DRIFT_TAU_S = 1.0
_CLOCK_WANDER = 1e-3  # s/s between the board's clock and the PMU's


@dataclass(frozen=True, slots=True)
class Reading:
    """A sample that passed, in per unit. Rates are the deviation from nominal frequency, in rad/s."""

    elapsed_s: float
    voltage: float
    power: complex | None  # None without a usable current
    rate: float  # from the angles while they can be trusted
    reported_rate: float  # from the PMU's frequency field


class Screen:
    def __init__(self, site: Site, der: Der) -> None:
        self._name = der.name
        self._nominal_hz = site.nominal_hz
        self._period_s = site.control.period_s
        self._stale_s = site.safety.stale_s
        self._off = frozenset(site.safety.disabled_guards)
        self._base_v = der.voltage_v / math.sqrt(3)
        self._base_va = site.base_va
        self._rated_a = 1000 * der.rating_kva / 3 / self._base_v
        self._max_power = POWER_RANGE_PU * 1000 * der.rating_kva / site.base_va
        self._has_current = bool(der.measurement.current)
        self._seen: Sample | None = None
        self._passed: Sample | None = None
        self._standing: Event | None = None  # the verdict on the last sample, which holds until the next one
        self._clock_offset_s = math.inf
        self._repeats = 0
        self._rate = 0.0
        self._angle_error = self._reported_error = 0.0
        self._drifting = Debounce(0.0, 1.0)
        self.voltage: float | None = None  # of the last valid sample, even if out of range
        self.current = math.nan  # likewise, in per unit of the rated current

    def check(self, now: float, sample: Sample | None, reference_rate: float, events: list[Event]) -> Reading | None:
        """Return the reading if the sample is new and sound. `reference_rate` is the frequency by another source."""
        if sample is None or (self._age_s(now, sample) > self._stale_s and Guard.STALE not in self._off):
            self.voltage = None
            self._seen = sample
            events.append(Event(EventName.PMU_MISSING, self._name, f"no data newer than {self._stale_s:g} s"))
            return None
        previous, self._seen = self._seen, sample
        is_new = previous is None or sample.time_s != previous.time_s
        if is_new:
            if previous and sample.configuration != previous.configuration:
                self._passed = None
                events.append(Event(EventName.PMU_RECONFIGURED, self._name, "its channels were found again by name"))
            self._standing = self._objection(sample, previous)
        if self._standing:
            events.append(self._standing)
        if self._standing or self._repeats or not is_new:
            return None
        return self._read(now, sample, reference_rate, events)

    def _age_s(self, now: float, sample: Sample) -> float:
        """Age beyond the quickest delivery so far, which needs no agreement between the two clocks."""
        offset_s = sample.arrived_at - sample.time_s
        if self._seen and sample.time_s < self._seen.time_s:
            self._clock_offset_s = offset_s  # its clock stepped back
        elif offset_s - self._clock_offset_s < self._stale_s / 2:
            self._clock_offset_s = min(offset_s, self._clock_offset_s + _CLOCK_WANDER * self._period_s)
        return now - sample.time_s - self._clock_offset_s

    def _objection(self, sample: Sample, previous: Sample | None) -> Event | None:
        self.voltage = None
        if not sample.valid and Guard.STAT not in self._off:
            return Event(EventName.PMU_INVALID, self._name, "STAT marks its data as bad")
        if not (cmath.isfinite(sample.voltage_v) and math.isfinite(sample.frequency_hz)):
            return Event(EventName.PMU_INVALID, self._name, "its voltage or frequency is absent")
        same = previous and (sample.voltage_v, sample.frequency_hz) == (previous.voltage_v, previous.frequency_hz)
        self._repeats = self._repeats + 1 if same and sample.voltage_v and Guard.FROZEN not in self._off else 0
        if self._repeats >= 2:
            return Event(EventName.PMU_FROZEN, self._name, "its values do not change in the last bit")
        self.voltage = math.hypot(sample.voltage_v.real, sample.voltage_v.imag) / self._base_v
        self.current = math.hypot(sample.current_a.real, sample.current_a.imag) / self._rated_a
        if Guard.RANGE in self._off:
            return None
        if not VOLTAGE_RANGE_PU[0] <= self.voltage <= VOLTAGE_RANGE_PU[1]:
            return Event(EventName.PMU_RANGE, self._name, f"it reads {self.voltage:.3g} pu")
        if abs(sample.frequency_hz / self._nominal_hz - 1) > FREQUENCY_RANGE_PU:
            return Event(EventName.PMU_RANGE, self._name, f"it reads {sample.frequency_hz:.5g} Hz")
        return None

    def _read(self, now: float, sample: Sample, reference_rate: float, events: list[Event]) -> Reading:
        last, self._passed = self._passed, sample
        reported = rate = math.tau * (sample.frequency_hz - self._nominal_hz)
        elapsed_s = sample.time_s - last.time_s if last else 0.0
        guarded = Guard.TIME_SYNC not in self._off
        if guarded and not sample.synchronised:
            events.append(Event(EventName.TIME_SYNC_LOST, self._name, "carrying on with magnitude and frequency"))
        elif last and 0 < elapsed_s <= max(self._stale_s, 2 * self._period_s) and (last.synchronised or not guarded):
            rate = self._angle_rate(now, sample, last, reference_rate, events)
        if not 0 < elapsed_s <= max(self._stale_s, 2 * self._period_s):
            elapsed_s = self._period_s
        self._rate = rate
        power = 3 * sample.voltage_v * sample.current_a.conjugate() / self._base_va
        sound = cmath.isfinite(power) and (
            math.hypot(power.real, power.imag) <= self._max_power or Guard.RANGE in self._off
        )
        if self._has_current and not sound:
            events.append(Event(EventName.POWER_MISMATCH, self._name, "its current is absent or out of range"))
        return Reading(elapsed_s, abs(sample.voltage_v) / self._base_v, power if sound else None, rate, reported)

    def _angle_rate(self, now: float, sample: Sample, last: Sample, reference: float, events: list[Event]) -> float:
        """The angle's slope, which is far less noisy than the frequency field, unless that field contradicts it."""
        elapsed_s = sample.time_s - last.time_s
        reported = math.tau * ((sample.frequency_hz + last.frequency_hz) / 2 - self._nominal_hz)
        turned = cmath.phase(sample.voltage_v * last.voltage_v.conjugate())
        excess = math.remainder(turned - reported * elapsed_s, math.tau)
        rate = reported + excess / elapsed_s
        if Guard.TIME_SYNC in self._off:
            return rate
        # Clipped, so that one jump does not pass for a drift.
        gap = max(-3 * DRIFT_RAD_S, min(3 * DRIFT_RAD_S, excess / elapsed_s))
        weight = min(0.15, self._period_s / DRIFT_TAU_S)  # at a long period too, the noise must average out
        self._reported_error += weight * (reported - reference - self._reported_error)
        self._angle_error += weight * (reported + gap - reference - self._angle_error)
        if self._drifting.update(now, abs(self._angle_error - self._reported_error) > DRIFT_RAD_S):
            if abs(self._angle_error) > abs(self._reported_error):
                events.append(Event(EventName.TIME_SYNC_LOST, self._name, "its angles drift from its frequency"))
                return math.tau * (sample.frequency_hz - self._nominal_hz)
            events.append(Event(EventName.PMU_DISAGREES, self._name, "its frequency field is off; using its angles"))
            return rate
        tolerance = ANGLE_JUMP_RAD + math.tau * abs(sample.frequency_hz - last.frequency_hz) * elapsed_s
        if abs(excess) > tolerance and abs(rate - self._rate) > abs(reported - self._rate):
            # A clock turns voltage and current alike. A real jump in angle moves power.
            moved = sample.voltage_v * sample.current_a.conjugate() - last.voltage_v * last.current_a.conjugate()
            if math.hypot(moved.real, moved.imag) > 0.1 * self._base_v * self._rated_a:
                return rate
            events.append(Event(EventName.PMU_SPIKE, self._name, f"its angle jumped by {math.degrees(excess):.0f}°"))
            return reported
        return rate
