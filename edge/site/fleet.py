"""The DERs of a site as arrays in per unit, with one entry for each."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Labels = NDArray[np.intp]
Powers = NDArray[np.complex128]  # P + jQ


@dataclass(frozen=True, slots=True)
class Fleet:
    """What the site file says of the DERs. One pair of equations holds both of the paper's droop forms:

        dθ/dt = −θ/angle_tau_s − frequency_droop (P − P*)
        voltage_tau_s dV/dt = −(V − 1) − voltage_droop (Q − Q*)

    Frequency droop has an infinite `angle_tau_s` and a zero `voltage_tau_s`. Angle droop has frequency_droop = σθ/τθ.
    """

    period_s: float
    rating: Floats
    frequency_droop: Floats  # rad/s per unit of power
    voltage_droop: Floats
    angle_tau_s: Floats
    voltage_tau_s: Floats
    p_range: tuple[Floats, Floats] | None = None  # the site's lowest and highest P*; ±rating if None
    q_range: tuple[Floats, Floats] | None = None


def droop_offset(fleet: Fleet, rate: Floats | float, voltage: Floats | float) -> Powers:
    """The droop law in steady state: how far the setpoints are above the power, at this rate in rad/s and voltage."""
    return np.asarray(rate / fleet.frequency_droop + 1j * (voltage - 1) / fleet.voltage_droop)


def by_axis(powers: Powers) -> Floats:
    """The same memory, as a row for each DER with its P and its Q."""
    return powers.view(float).reshape(-1, 2)
