"""What a PMU and an inverter each measured at one DER, averaged over the time that they were heard."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edge.sensing.channels import Binding
from firmware_bridge.c37118.frames import DataFrame
from firmware_bridge.modbus.inverters import Readings

Phasors = NDArray[np.complex128]

# Two meters agree within the sum of these. It is tighter than what the running controller puts up with.
POWER_OF_RATING = 0.02
POWER_OF_READING = 0.05


@dataclass(frozen=True, slots=True)
class Metered:
    """NaN where the device does not measure it."""

    voltage_v: float  # line to line
    frequency_hz: float
    power_va: complex
    unrest_va: float  # the power's standard deviation

    @property
    def has_power(self) -> bool:
        return math.isfinite(abs(self.power_va))


def from_pmu(binding: Binding, frames: Sequence[DataFrame]) -> Metered:
    voltage, current = np.array([binding.phasors(frame) for frame in frames]).T
    frequency_hz = [frame.stations[binding.station].frequency_hz for frame in frames]
    return _averaged(math.sqrt(3) * abs(voltage), np.array(frequency_hz), 3 * voltage * current.conj())


def from_inverter(readings: Sequence[Readings]) -> Metered:
    voltage_v, frequency_hz, p_w, q_var = np.array([(r.voltage_v, r.frequency_hz, r.p_w, r.q_var) for r in readings]).T
    return _averaged(voltage_v, frequency_hz, p_w + 1j * q_var)


def _averaged(*columns: NDArray[Any]) -> Metered:
    voltage_v, frequency_hz, power_va = (
        known if (known := values[np.isfinite(values)]).size else np.array([math.nan]) for values in columns
    )
    return Metered(float(voltage_v.mean()), float(frequency_hz.mean()), complex(power_va.mean()), float(power_va.std()))


def tolerance_va(pmu: Metered, own: Metered, rating_va: float) -> float:
    """An inverter's readings lag, so the two means differ more while the load moves."""
    return POWER_OF_RATING * rating_va + POWER_OF_READING * abs(own.power_va) + pmu.unrest_va / 2


def same_power(pmu: Metered, own: Metered, rating_va: float) -> bool:
    return abs(pmu.power_va - own.power_va) <= tolerance_va(pmu, own, rating_va)


def phases(terms: Sequence[tuple[int, complex]], station: int, frames: Sequence[DataFrame]) -> Phasors:
    """The channels of a binding as they were sent, with a row for each frame in which all are present."""
    values = np.array([[frame.stations[station].phasors[position] for position, _ in terms] for frame in frames])
    return values[np.isfinite(values).all(axis=1)]
