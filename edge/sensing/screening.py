"""The checks of one place's samples that need no other source: age, status, range, and a PMU's clock and frozen values.

A Modbus device repeats its values between refreshes, and has neither an angle nor a clock.
"""

import cmath
import math
from dataclasses import dataclass
from typing import NamedTuple

from edge.sensing.inputs import Sample
from edge.sensing.monitor import Board, Monitors
from edge.sensing.polled import stale_after_s
from edge.site import guards
from edge.site.events import EventName
from edge.site.file import Der, Site
from edge.site.meters import GensetMeter, Meter
from firmware_bridge.modbus.inverters import Resolution

WANDER = 1e-3  # s/s between the board's clock and a PMU's; crystals are ten times better
FILTER_FRAMES = 5.5  # the delay of the standard's M-class filter
SLOWEST_FRAME_S = 0.1  # of the rates that the standard requires
REAL_JUMP = 0.1  # of the rating; a real jump in angle moves more power, while a clock turns voltage and current alike


class Raw(NamedTuple):
    """In per unit, and the frequency from nominal in rad/s."""

    voltage: float
    current: float  # of the rating
    frequency: float
    power: complex
    latency_s: float = 0.0  # that a Modbus device's refresh may add


ABSENT = complex(math.nan, math.nan)
UNKNOWN = Raw(math.nan, math.nan, math.nan, ABSENT)


@dataclass(slots=True)
class Reading:
    """A sample that passed, in per unit. Frequencies are from nominal, in rad/s."""

    elapsed_s: float
    voltage: float
    power: complex  # NaN without a usable current
    frequency: float  # from the angles while they can be trusted
    reported_frequency: float  # from the PMU's frequency field
    angle: float = math.nan  # NaN while its clock is in doubt
    latency_s: float = 0.0  # that its link, a slow filter and its refresh may add
    refresh_s: float = 0.0  # zero for a PMU
    steps: tuple[float, float, float] = (0.0, 0.0, 0.0)  # of the frequency, the voltage and the power
    repeat: bool = False  # its voltage and P are those of the last
    fresh: bool = True  # it is no repeat, or its device must have measured again meanwhile


class Clock:
    """Ages count from the quickest delivery so far, so the PMU's clock and the board's need not agree."""

    def __init__(self, stale_s: float, period_s: float, gap_s: float) -> None:
        self._jitter_s, self._wander_s, self._gap_s = stale_s / 2, WANDER * period_s, gap_s
        self._offset_s = self._lag_s = self._adopt_at = math.inf

    def age_s(self, now: float, sample: Sample, stepped_s: float) -> float:
        offset_s = sample.arrived_at - sample.time_s
        lag_s = offset_s - self._offset_s
        if stepped_s < 0 or lag_s < self._jitter_s:
            self._offset_s = offset_s if stepped_s < 0 else min(offset_s, self._offset_s + self._wander_s)
            self._lag_s = math.inf
        elif stepped_s and abs(lag_s - self._lag_s) > self._jitter_s:
            # A clock that was set while the PMU was away leaves a gap in the stamps, and a slow link does not.
            self._lag_s, self._adopt_at = lag_s, now + guards.SETTLE_S if stepped_s > self._gap_s else math.inf
        elif stepped_s and now >= self._adopt_at:
            self._offset_s = offset_s
        return now - sample.time_s - self._offset_s


class Screen:
    def __init__(self, site: Site, place: Der | Meter, board: Board) -> None:
        self._name, self._board, self._nominal_hz = place.name, board, site.nominal_hz
        self._site = site
        self._period_s, self._stale_s = site.control.period_s, site.safety.stale_s
        self._base_v, self._base_va = place.voltage_v / math.sqrt(3), site.base_va
        self._rating = 1000 * place.rating_kva / site.base_va if isinstance(place, Der | GensetMeter) else math.inf
        self._has_current = place.measurement.has_power
        self._monitors = Monitors(board, place.name, polled=not place.measurement.pmu)
        self._clock = Clock(self._stale_s, self._period_s, board.gap_s)
        self._seen: Sample | None = None
        self._passed: tuple[Sample, Reading] | None = None
        self._repeats, self._frame_s = 0, math.inf
        self._angle_error = self._field_error = 0.0
        self._checked_at = self._fresh_at = -math.inf
        self.raw = UNKNOWN  # of the newest valid sample, even if it is out of range
        self.late = False  # that sample may be from before the last setpoints

    def check(self, sample: Sample | None, problem: str | None, reference: float) -> Reading | None:
        """A reading, if the sample is sound, and a PMU's is new. `reference` is the frequency by another source."""
        previous, self._seen, self.raw, now = self._seen, sample, UNKNOWN, self._board.now
        stepped_s = sample.time_s - previous.time_s if sample and previous else 0.0
        age_s, oldest_s, polled = math.inf, self._stale_s, sample and sample.resolution
        if sample and polled:
            age_s, oldest_s = now - sample.arrived_at, stale_after_s(self._site, polled)
        elif sample:
            age_s = self._clock.age_s(now, sample, stepped_s)
        self.late = age_s > guards.TRANSIENT_S / 2 and not polled
        missing = self._monitors.check(guards.MISSING, age_s / oldest_s, problem or "its data is older than stale_s")
        if missing or not sample:
            return None
        if polled:
            return None if self._is_unsound(sample) else self._read_polled(sample, polled, age_s)
        if previous and stepped_s:
            alike = (sample.voltage_v, sample.frequency_hz) == (previous.voltage_v, previous.frequency_hz)
            self._repeats = self._repeats + 1 if alike and sample.voltage_v else 0
        if previous and sample.configuration != previous.configuration:
            self._passed, self._frame_s = None, math.inf
            self._board.report(EventName.PMU_RECONFIGURED, self._name, "its channels were found again by name")
        if self._is_unsound(sample) or self._repeats == 1 or (previous and not stepped_s):
            return None
        self._passed = sample, self._read(sample, age_s, reference)
        return self._passed[1]

    def _is_unsound(self, sample: Sample) -> bool:
        voltage, hz, check = size(sample.voltage_v) / self._base_v, sample.frequency_hz, self._monitors.check
        if check(guards.BAD_STATUS, not sample.valid) or check(guards.NO_VALUE, not math.isfinite(voltage + hz)):
            return True
        if check(guards.FROZEN, self._repeats):
            return True
        power = sample.power_va  # its parts are scaled one by one, so that a NaN in Q spares P
        power = complex(power.real / self._base_va, power.imag / self._base_va)
        current = 3 * self._base_v * size(sample.current_a) / self._base_va / self._rating
        latency_s = 2 * sample.resolution.refresh_s if sample.resolution else 0.0
        self.raw = Raw(voltage, current, math.tau * (hz - self._nominal_hz), power, latency_s)
        off_frequency = abs(hz / self._nominal_hz - 1)
        return check(guards.VOLTAGE_RANGE, abs(voltage - 1), voltage) or check(
            guards.FREQUENCY_RANGE, off_frequency, hz
        )

    def _power(self) -> complex:
        loading = size(self.raw.power) / self._rating
        absent = self._has_current and self._monitors.check(guards.POWER_RANGE, loading if loading >= 0 else math.inf)
        return ABSENT if absent else self.raw.power

    def _read_polled(self, sample: Sample, polled: Resolution, age_s: float) -> Reading:
        """A value is taken to be a mean over the time between refreshes, and is then held for as long again."""
        now, raw, last = self._board.now, self.raw, self._passed[1] if self._passed else None
        elapsed_s = now - self._checked_at if now - self._checked_at < self._board.gap_s else self._period_s
        steps = math.tau * polled.step_hz, polled.step_v / math.sqrt(3) / self._base_v, polled.step_va / self._base_va
        values = raw.voltage, self._power(), raw.frequency, raw.frequency
        reading = Reading(elapsed_s, *values, math.nan, age_s + 2 * polled.refresh_s, polled.refresh_s, steps)
        reading.repeat = last is not None and not (
            abs(raw.voltage - last.voltage) or abs(raw.power.real - last.power.real) > 0
        )
        reading.fresh = not reading.repeat or now - self._fresh_at > polled.refresh_s + self._period_s
        self._passed, self._checked_at = (sample, reading), now
        self._fresh_at = now if reading.fresh else self._fresh_at
        return reading

    def _read(self, sample: Sample, age_s: float, reference: float) -> Reading:
        unlocked, reported = self._monitors.check(guards.UNSYNCHRONISED, not sample.synchronised), self.raw.frequency
        angle = math.nan if unlocked else cmath.phase(sample.voltage_v)
        reading = Reading(self._period_s, self.raw.voltage, self._power(), reported, reported, angle, age_s)
        if self._passed and 0 < (elapsed_s := sample.time_s - self._passed[0].time_s) <= self._board.gap_s:
            reading.elapsed_s, self._frame_s = elapsed_s, min(self._frame_s, elapsed_s)
            if math.isfinite(angle + self._passed[1].angle):
                reading.frequency = self._slope(reading, self._passed[1], reference)
        if self._period_s < self._frame_s < math.inf:
            reading.latency_s += FILTER_FRAMES * self._frame_s
        elif self._period_s >= SLOWEST_FRAME_S:  # so long a period hides even the slowest rate
            reading.latency_s += FILTER_FRAMES * SLOWEST_FRAME_S
        return reading

    def _slope(self, new: Reading, last: Reading, reference: float) -> float:
        """The angle's slope, which is far less noisy than the frequency field, unless that field contradicts it."""
        field = (new.reported_frequency + last.reported_frequency) / 2
        excess = math.remainder(new.angle - last.angle - field * new.elapsed_s, math.tau)
        slope = field + excess / new.elapsed_s
        # The excess is clipped, so that one jump does not pass for a drift.
        most, weight = math.tau * 3 * guards.DRIFT.limit, min(new.elapsed_s, guards.TRANSIENT_S / 2)
        self._field_error += weight * (field - reference - self._field_error)
        self._angle_error += weight * (field + min(max(slope - field, -most), most) - reference - self._angle_error)
        if self._monitors.check(guards.DRIFT, abs(self._angle_error - self._field_error) / math.tau):
            if abs(self._angle_error) > abs(self._field_error):
                self._board.report(EventName.TIME_SYNC_LOST, self._name, "its angles drift from its frequency")
                return new.reported_frequency
            self._board.report(EventName.PMU_DISAGREES, self._name, "its frequency field is off; using its angles")
            return slope
        unexplained = abs(excess) - abs(new.reported_frequency - last.reported_frequency) * new.elapsed_s
        explained = abs(slope - last.frequency) < abs(field - last.frequency)
        real = explained or size(new.power - last.power) > REAL_JUMP * self._rating
        jumped = self._monitors.check(guards.ANGLE_JUMP, 0.0 if real else unexplained, math.degrees(excess))
        return field if jumped else slope

    @property
    def angles_are_sound(self) -> bool:
        return not (guards.DRIFT in self._monitors.raised or guards.ANGLE_JUMP in self._monitors.raised)


def size(phasor: complex) -> float:
    """Without the reactive part, if a device has none. `abs` would raise an error where this gives infinity."""
    return math.hypot(phasor.real, 0.0 if math.isnan(phasor.imag) else phasor.imag)
