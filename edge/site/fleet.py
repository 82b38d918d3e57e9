"""The DERs of a site as arrays in per unit, with one entry for each."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Labels = NDArray[np.intp]
Phasors = NDArray[np.complex128]
Powers = Phasors  # P + jQ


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


def droops(fleet: Fleet) -> Floats:
    """A row for each axis: the frequency's droop, and the voltage's."""
    return np.array([fleet.frequency_droop, fleet.voltage_droop])
