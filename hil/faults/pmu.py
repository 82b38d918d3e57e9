"""Faults inside a PMU. Each changes a reading before it is encoded."""

import cmath
import math
import random
from dataclasses import dataclass
from typing import ClassVar, Literal

from pydantic import Field, NonNegativeFloat

from firmware_bridge.c37118.frames import ABSENT, STAT_CONFIGURATION_CHANGE, STAT_UNSYNCHRONISED
from hil.faults.base import Fault

_STAT_PMU_ERROR = 0x4000


@dataclass(slots=True)
class Reading:
    """What a PMU is about to report, as positive sequence."""

    time_s: float
    voltage_v: complex
    current_a: complex
    frequency_hz: float
    stat: int = 0
    missing: bool = False
    rearranged: bool = False  # to be sent in the PMU's second layout


@dataclass(slots=True)
class Episode:
    """One fault at one PMU."""

    dice: random.Random
    nominal_hz: float
    nominal_v: float  # line to neutral
    rated_a: float
    held: tuple[complex, complex, float] | None = None


class PmuFault(Fault):
    where = "pmu"
    aimed_at = "der"

    def distort(self, reading: Reading, episode: Episode) -> None:
        raise NotImplementedError


class Dropout(PmuFault, kind="pmu-dropout", words="The PMU of {} sends no data"):
    """The PMU sends no data. A concentrator marks it as absent."""

    def distort(self, reading: Reading, episode: Episode) -> None:
        reading.missing = True


class Frozen(PmuFault, kind="pmu-frozen", words="The PMU of {} repeats old values"):
    """The values repeat while the time stamps go on."""

    def distort(self, reading: Reading, episode: Episode) -> None:
        episode.held = episode.held or (reading.voltage_v, reading.current_a, reading.frequency_hz)
        reading.voltage_v, reading.current_a, reading.frequency_hz = episode.held


class Bias(PmuFault, kind="pmu-bias", words="The PMU of {} reads with an offset"):
    """An offset on the voltage, the current or the frequency; with none given, 0.1 pu on the voltage."""

    severity: ClassVar = {"voltage_pu": (-0.2, 0.2), "current_pu": (-0.3, 0.3), "frequency_hz": (-1.0, 1.0)}

    voltage_pu: float | None = None  # added to the voltage
    current_pu: float | None = None  # added to the current
    frequency_hz: float | None = None  # added to the frequency

    def distort(self, reading: Reading, episode: Episode) -> None:
        voltage_pu = 0.1 if self.voltage_pu is self.current_pu is self.frequency_hz is None else self.voltage_pu
        reading.voltage_v = _lengthened(reading.voltage_v, (voltage_pu or 0) * episode.nominal_v)
        reading.current_a = _lengthened(reading.current_a, (self.current_pu or 0) * episode.rated_a)
        reading.frequency_hz += self.frequency_hz or 0


class Gain(PmuFault, kind="pmu-gain", words="The PMU of {} reads with a ratio error"):
    """A factor on the voltage or the current; with neither given, 0.9 on the voltage."""

    severity: ClassVar = {"voltage_gain": (0.7, 1.3), "current_gain": (0.5, 1.5)}

    voltage_gain: NonNegativeFloat | None = None  # the factor on the voltage
    current_gain: NonNegativeFloat | None = None  # the factor on the current

    def distort(self, reading: Reading, episode: Episode) -> None:
        if self.current_gain is not None:
            reading.current_a *= self.current_gain
        if self.voltage_gain is not None:
            reading.voltage_v *= self.voltage_gain
        elif self.current_gain is None:
            reading.voltage_v *= 0.9


class Noise(PmuFault, kind="pmu-noise", words="The PMU of {} is noisy"):
    """More noise: `sigma` on relative magnitudes and on angles in rad, and `frequency_hz` on the frequency."""

    severity: ClassVar = {"sigma": (0.005, 0.08), "frequency_hz": (0.03, 0.5)}

    sigma: float = Field(0.03, ge=0, le=10)  # the standard deviation
    frequency_hz: NonNegativeFloat | None = None  # by default, as follows from `sigma` over a two-cycle window

    def distort(self, reading: Reading, episode: Episode) -> None:
        gauss, sigma = episode.dice.gauss, self.sigma
        derived_hz = math.sqrt(2) * sigma * episode.nominal_hz / (2 * math.tau)
        reading.voltage_v *= cmath.rect(gauss(1, sigma), gauss(0, sigma))
        reading.current_a *= cmath.rect(gauss(1, sigma), gauss(0, sigma))
        reading.frequency_hz += gauss(0, derived_hz if self.frequency_hz is None else self.frequency_hz)


class Spikes(PmuFault, kind="pmu-spikes", words="The PMU of {} sends spikes"):
    """Single frames are far off, up or down, in voltage, current and frequency."""

    severity: ClassVar = {"probability": (0.02, 0.3), "size_pu": (0.1, 1.0), "size_hz": (0.5, 8.0)}

    probability: float = Field(0.1, ge=0, le=1)  # the chance for each frame
    size_pu: NonNegativeFloat = 0.3  # their size in voltage and current
    size_hz: NonNegativeFloat = 3.0  # their size in frequency

    def distort(self, reading: Reading, episode: Episode) -> None:
        if episode.dice.random() < self.probability:
            sign = episode.dice.choice((-1, 1))
            reading.voltage_v = _lengthened(reading.voltage_v, sign * self.size_pu * episode.nominal_v)
            reading.current_a = _lengthened(reading.current_a, sign * self.size_pu * episode.rated_a)
            reading.frequency_hz += sign * self.size_hz


class NotANumber(PmuFault, kind="pmu-nan", words="The PMU of {} leaves values out"):
    """Values are absent (NaN, or 0x8000 in integers) under a good STAT."""

    severity: ClassVar = {"probability": (0.05, 1.0)}

    channel: Literal["all", "voltage", "current", "frequency"] = "all"  # which values
    probability: float = Field(1.0, ge=0, le=1)  # the chance for each frame

    def distort(self, reading: Reading, episode: Episode) -> None:
        if episode.dice.random() >= self.probability:
            return
        if self.channel in ("all", "voltage"):
            reading.voltage_v = ABSENT
        if self.channel in ("all", "current"):
            reading.current_a = ABSENT
        if self.channel in ("all", "frequency"):
            reading.frequency_hz = math.nan


class PhaseJump(PmuFault, kind="pmu-phase-jump", words="The angles jump in the PMU of {}"):
    """The angles of voltage and current step together, and step back at the end."""

    severity: ClassVar = {"angle_deg": (-180.0, 180.0)}

    angle_deg: float = 30.0  # the step

    def distort(self, reading: Reading, episode: Episode) -> None:
        _turn(reading, math.radians(self.angle_deg))


class SyncLost(PmuFault, kind="pmu-sync-lost", words="The PMU of {} loses its time source"):
    """The PMU reports that it has lost its time source, and its clock drifts."""

    severity: ClassVar = {"drift_us_per_s": (-500.0, 500.0)}

    drift_us_per_s: float = Field(50.0, ge=-1e5, le=1e5)  # the clock's drift

    def distort(self, reading: Reading, episode: Episode) -> None:
        _drift(reading, episode, self.drift_us_per_s, reading.time_s - self.start_s, flagged=True)


class SyncDrift(PmuFault, kind="pmu-sync-drift", words="The clock drifts in the PMU of {}"):
    """The PMU's clock drifts, which turns its angles, while STAT says nothing unless `flagged`."""

    severity: ClassVar = {"drift_us_per_s": (-2000.0, 2000.0)}

    drift_us_per_s: float = Field(500.0, ge=-1e5, le=1e5)  # the clock's drift
    flagged: bool = False  # STAT reports it

    def distort(self, reading: Reading, episode: Episode) -> None:
        _drift(reading, episode, self.drift_us_per_s, reading.time_s - self.start_s, self.flagged)


class ReversedCurrent(PmuFault, kind="pmu-reversed-current", words="The current is reversed in the PMU of {}"):
    """The current's polarity is reversed."""

    def distort(self, reading: Reading, episode: Episode) -> None:
        reading.current_a = -reading.current_a


class Reconfigure(PmuFault, kind="pmu-reconfigure", words="The PMU of {} rearranges its channels"):
    """The channels change their order, scale and notation at the same frame size, and change back at the end.

    STAT bit 10 is set in between, so one change comes with its rising edge and one with its falling edge.
    """

    flagged: bool = True  # STAT bit 10 announces it

    def distort(self, reading: Reading, episode: Episode) -> None:
        reading.rearranged = True
        if self.flagged:
            reading.stat |= STAT_CONFIGURATION_CHANGE


class Invalid(PmuFault, kind="pmu-invalid", words="The PMU of {} flags its data as bad"):
    """STAT reports an error, and the values are wrong by a plausible amount."""

    severity: ClassVar = {"error_pu": (-0.3, 0.3), "error_hz": (-2.0, 2.0)}

    error_pu: float = 0.05  # the error in magnitude
    error_hz: float = 0.5  # the error in frequency

    def distort(self, reading: Reading, episode: Episode) -> None:
        reading.stat |= _STAT_PMU_ERROR
        reading.voltage_v *= 1 + self.error_pu
        reading.frequency_hz += self.error_hz


def _lengthened(phasor: complex, by: float) -> complex:
    magnitude = abs(phasor)
    return phasor * (max(magnitude + by, 0) / magnitude) if magnitude else complex(max(by, 0))


def _turn(reading: Reading, angle_rad: float) -> None:
    turn = cmath.rect(1, angle_rad)
    reading.voltage_v *= turn
    reading.current_a *= turn


def _drift(reading: Reading, episode: Episode, us_per_s: float, elapsed_s: float, flagged: bool) -> None:
    """A fast clock samples early and counts short seconds, so the angle falls behind and the frequency reads low."""
    _turn(reading, -math.tau * episode.nominal_hz * 1e-6 * us_per_s * elapsed_s)
    reading.frequency_hz /= 1 + 1e-6 * us_per_s
    if flagged:
        reading.stat |= STAT_UNSYNCHRONISED | sum(elapsed_s >= limit for limit in (10, 100, 1000)) << 4
