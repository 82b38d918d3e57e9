"""What a PMU, a meter or an inverter measured, averaged over the time that it was heard."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edge.sensing.channels import Binding
from edge.site.fleet import Floats, Phasors
from firmware_bridge.c37118.frames import DataFrame
from firmware_bridge.modbus.inverters import Readings

# Two meters agree within the sum of these. It is tighter than what the running controller puts up with.
POWER_OF_RATING = 0.02
POWER_OF_READING = 0.05
LIGHT_LOAD = 0.08  # of the rating; below it a current's angle says little


@dataclass(frozen=True, slots=True)
class Metered:
    """NaN where the device does not measure it."""

    voltage_v: float  # line to line
    frequency_hz: float
    power_va: complex
    unrest_va: float  # the power's standard deviation
    step_hz: float = 0.0  # of its register

    @property
    def has_power(self) -> bool:
        return math.isfinite(abs(self.power_va))


def from_pmu(binding: Binding, frames: Sequence[DataFrame]) -> Metered:
    voltage, current = np.array([binding.phasors(frame) for frame in frames]).T
    frequency_hz = np.array([frame.stations[binding.station].frequency_hz for frame in frames])
    power = 3 * voltage * current.conj()
    return _averaged([math.sqrt(3) * abs(voltage), frequency_hz, power.real, power.imag], 0.0)


def from_readings(readings: Sequence[Readings]) -> Metered:
    return _averaged(list(values_of(readings).T), readings[-1].resolution.step_hz)


def values_of(readings: Sequence[Readings]) -> Floats:
    """Rows of the voltage, the frequency, P and Q."""
    return np.array([(r.voltage_v, r.frequency_hz, r.p_w, r.q_var) for r in readings]).reshape(-1, 4)


def _averaged(columns: Sequence[Floats], step_hz: float) -> Metered:
    volts, hz, p, q = (known if (known := each[np.isfinite(each)]).size else np.array([math.nan]) for each in columns)
    unrest_va = math.hypot(p.std(), np.nan_to_num(q.std()))
    return Metered(float(volts.mean()), float(hz.mean()), complex(p.mean(), q.mean()), unrest_va, step_hz)


def tolerance_va(other: Metered, own: Metered, rating_va: float) -> float:
    """An inverter's readings lag, so the two means differ more while the load moves."""
    return POWER_OF_RATING * rating_va + POWER_OF_READING * abs(own.power_va) + other.unrest_va / 2


def same_power(other: Metered, own: Metered, rating_va: float) -> bool:
    return abs(other.power_va - own.power_va) <= tolerance_va(other, own, rating_va)


def phases(terms: Sequence[tuple[int, complex]], station: int, frames: Sequence[DataFrame]) -> Phasors:
    """The channels of a binding as they were sent, with a row for each frame in which all are present."""
    values = np.array([[frame.stations[station].phasors[position] for position, _ in terms] for frame in frames])
    return values[np.isfinite(values).all(axis=1)]
