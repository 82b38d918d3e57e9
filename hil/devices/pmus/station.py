"""One emulated PMU: from the plant's true phasors to a station's part of a data frame."""

import cmath
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Literal

import numpy as np

from firmware_bridge.c37118.frames import (
    ABSENT,
    STAT_CONFIGURATION_CHANGE,
    STAT_TRIGGER,
    Component,
    PhasorChannel,
    StationConfig,
    StationData,
)
from firmware_bridge.pmu.health import DEAD_INPUT_HZ
from hil.devices.context import Context, Place
from hil.devices.pmus.filters import Truth
from hil.devices.pmus.settings import PmuDevice, Quirk
from hil.faults.base import Roster
from hil.faults.pmu import Episode, PmuFault, Reading, ReversedCurrent

ISLANDED = "ISLANDED"

_STAT_ABSENT = 0x8000
_STAT_CLOCK_FAILED = 0x21F0
_NOISE_BLOCK = 256  # frames
_NOISE_STREAM = 37118  # keeps these draws apart from others made with the same seed
_ROTATIONS = (1, cmath.rect(1, -math.tau / 3), cmath.rect(1, math.tau / 3))  # of phases A, B and C


def digital_channels(context: Context) -> dict[str, Callable[[], bool]]:
    """The site's status bits, by name."""
    plant, breakers = context.plant, (*context.spec.breakers, *context.spec.names("diesel"))
    return {ISLANDED: lambda: not plant.grid_tied} | {name: partial(plant.closed, name) for name in breakers}


class Station:
    def __init__(self, place: Place, device: PmuDevice, together: Sequence[str], context: Context) -> None:
        """`together` names all that the same PMU measures, this one included."""
        self.pmu = together[0]  # the station's name in the frames
        self.name, self.device, spec = place.name, device, context.spec
        self.rearranged = self.missing = False
        self._seed, self._index, self._nominal_hz = context.seed, place.terminal, spec.nominal_hz
        self._terminal = spec.names("der").index(other) if (other := device.wiring.measures) else place.terminal
        nominal_v = place.voltage_v / math.sqrt(3)
        rated_a = 1000 * place.rating_kva / (3 * nominal_v)
        episodes = [
            (fault, Episode(context.fault_dice(fault, self.name), spec.nominal_hz, nominal_v, rated_a))
            for fault in context.faults_of(PmuFault, *together)
            if fault.hits(self.name) or not isinstance(fault, ReversedCurrent)
        ]
        self.faults = Roster(episodes, itemgetter(0))
        self._noise: list[tuple[complex, complex, float]] = []
        self._noise_block = -1
        quirks = device.quirks
        self._stat = STAT_TRIGGER * (Quirk.TRIGGER in quirks) | _STAT_CLOCK_FAILED * (Quirk.CLOCK_FAILED in quirks)
        self._warns = Quirk.RARE_CONFIGURATION in quirks  # of a change, for a minute from 5 s on
        integers = device.encoding.startswith("integer")
        self._frequency_base = spec.nominal_hz if Quirk.FREQUENCY_DEVIATION in quirks and not integers else 0
        self._analogs = (1.0, 2.0) if Quirk.ANALOGS in quirks else ()
        self.voltage_factors = _factors(device, "voltage", spec.nominal_hz)
        self.current_factors = _factors(device, "current", spec.nominal_hz)
        self._dead = device.wiring.dead_input
        usual = device.phases == 1 and device.encoding == "float-polar" and len(together) == 1
        self.plain = usual and not (quirks or self._dead)
        digital_names = tuple(digital_channels(context))
        offset_rad = math.pi / 6 if integers and Quirk.CFG3_ONLY in quirks else 0.0
        number = "" if self.pmu == self.name else f" {self._index + 1}"
        self._config = StationConfig(
            name=self.name,
            station_id=101 + self._index,
            nominal_hz=spec.nominal_hz,
            phasors=(
                *_channels("voltage", device.phases, number, 2 * nominal_v * device.wiring.voltage_ratio, offset_rad),
                *_channels("current", device.phases, number, 4 * rated_a * device.wiring.current_ratio, 0.0),
            ),
            digital_names=digital_names + ("",) * (-len(digital_names) % 16),
            analog_names=("AUX1", "AUX2")[: len(self._analogs)],
            polar=device.encoding.endswith("polar"),
            float_phasors=not integers,
            float_analogs=not integers,
            float_frequency=not integers,
        )

    @property
    def config(self) -> StationConfig:
        """The layout of the last reading."""
        first = self._config
        if not self.rearranged:
            return first
        phasors = tuple(replace(channel, scale=2 * channel.scale) for channel in reversed(first.phasors))
        return replace(first, phasors=phasors, polar=not first.polar, change_count=1)

    def channel_names(self, kind: str) -> list[str]:
        return [channel.name for channel in self._config.phasors if channel.kind == kind]

    def measure(self, number: int, truth: Truth) -> tuple[complex, complex, float]:
        """The voltage, current and frequency for frame `number`, with their noise."""
        block, row = divmod(number, _NOISE_BLOCK)
        if block != self._noise_block:
            self._draw_noise(block)
        voltage, current, frequency = truth[self._terminal]
        voltage_noise, current_noise, frequency_noise = self._noise[row]
        return voltage * voltage_noise, current * current_noise, frequency + frequency_noise

    def read(self, number: int, time_s: float, truth: Truth, digitals: tuple[int, ...]) -> StationData:
        """The same with its faults, its wiring and its quirks."""
        voltage, current, frequency = self.measure(number, truth)
        stat = self._stat | STAT_CONFIGURATION_CHANGE if self._warns and 5 <= time_s < 65 else self._stat
        self.rearranged = self.missing = False
        if faults := self.faults.at(time_s):
            reading = Reading(time_s, voltage, current, frequency, stat)
            for fault, episode in faults:
                fault.distort(reading, episode)
            voltage, current, frequency, stat = reading.voltage_v, reading.current_a, reading.frequency_hz, reading.stat
            self.rearranged, self.missing = reading.rearranged, reading.missing
            if reading.missing:
                voltage, current, frequency, stat = ABSENT, ABSENT, math.nan, _STAT_ABSENT | stat
                digitals = (0,) * len(digitals)
        if self._dead:
            voltage, current, frequency = 0j, 0j, DEAD_INPUT_HZ
        phasors = (*map(voltage.__mul__, self.voltage_factors), *map(current.__mul__, self.current_factors))
        if self.rearranged:
            phasors = phasors[::-1]
        return StationData(stat, frequency - self._frequency_base, phasors, digitals, self._analogs)

    def _draw_noise(self, block: int) -> None:
        """The noise depends on the seed, the DER and the frame's number, and on nothing that a controller does."""
        dice = np.random.default_rng([_NOISE_STREAM, abs(self._seed), self._index, block])
        draws = dice.standard_normal((5, _NOISE_BLOCK))
        factors = (1 + self.device.noise * draws[:2]) * np.exp(1j * self.device.noise * draws[2:4])
        frequency = self.device.frequency_noise(self._nominal_hz) * draws[4]
        self._noise = list(zip(factors[0].tolist(), factors[1].tolist(), frequency.tolist(), strict=True))
        self._noise_block = block


def _factors(device: PmuDevice, kind: str, nominal_hz: float) -> list[complex]:
    """Each channel's share of the true positive sequence."""
    wiring = device.wiring
    if kind == "voltage":
        gain = cmath.rect(wiring.voltage_ratio, math.radians(wiring.voltage_shift_deg))
    else:
        gain = cmath.rect(wiring.current_ratio, math.radians(wiring.current_shift_deg + 180 * wiring.reversed_current))
    # A wrong clock also turns the reference that angles are measured against.
    gain *= cmath.rect(1, -math.tau * (nominal_hz * device.clock_offset_s % 1))
    swapped = wiring.swapped_phases in (kind, "both")
    if device.phases == 1:
        return [0.01 * gain if swapped else gain]  # all that is left is an ordinary unbalance
    return [gain * _ROTATIONS[phase] for phase in ((0, 2, 1) if swapped else (0, 1, 2))]


def _channels(
    kind: Literal["voltage", "current"], phases: int, number: str, full_scale: float, offset_rad: float
) -> list[PhasorChannel]:
    scale = 1e-5 * min(math.ceil(1e5 * full_scale / 0x7FFF), 0x7FFFFF)  # a whole number of PHUNIT's steps
    parts: list[tuple[str, Component]] = [("1", "positive")] if phases == 1 else [("A", "a"), ("B", "b"), ("C", "c")]
    letter = "V" if kind == "voltage" else "I"
    return [PhasorChannel(letter + suffix + number, kind, scale, offset_rad, component) for suffix, component in parts]
