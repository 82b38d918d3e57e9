"""The paper's Tables II and III, and the readings of what it leaves open."""

import math
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from akooc._files.toml import Section, validate
from edge.site.fleet import Fleet


class PaperSettings(Section):
    """The defaults are the paper's Table II. If every DER has angle droop, they are its Table III.

    Table III has 250 passes, a tolerance of 1e-20, costs of 0, 100 and 1, a bound of 1/20 and a base of 1.
    """

    window: int = Field(10, ge=1, le=1000)  # N, the samples in the rolling window
    passes: int = Field(150, ge=1, le=1000)  # N_ITER, the most passes of the ensemble
    gamma: PositiveFloat = 5.0  # the paper's γ
    tolerance: NonNegativeFloat = 1e-16  # the paper's ε
    q_angle: NonNegativeFloat = 1e-5  # the cost on the angle in equation (33), where R = I
    q_voltage: NonNegativeFloat = 1.0  # the cost on the voltage
    q_frequency: NonNegativeFloat = 1e-5  # the cost on the frequency
    bound: PositiveFloat = 1 / 15  # U of equation (34), per unit of the paper's power base
    # the paper's power base over the DERs' mean rating: 30 kVA over that of the four-bus plant
    base: PositiveFloat = 30 / 39.5
    # What Δθ deviates from, which the paper does not say. "nominal" is the angle gained on the nominal frequency.
    # "relative" takes off the DERs' mean, and "window" the window's first sample. "leaky" keeps 0.8 of it in each step,
    # and "step" none.
    angle: Literal["nominal", "relative", "window", "leaky", "step"] = "nominal"
    # Who adds P and Q in equation (5). "inverter" is for the bench only, with `inverters.adds_own_power = true`.
    baseline: Literal["controller", "inverter"] = "controller"


TABLE_III = {
    "passes": 250,
    "tolerance": 1e-20,
    "q_angle": 0.0,
    "q_voltage": 100.0,
    "q_frequency": 1.0,
    "bound": 1 / 20,
    "base": 1.0,  # 150 kVA, which is each DER's rating
}


def paper_settings(fleet: Fleet, options: Mapping[str, Any]) -> PaperSettings:
    """Table III if every DER has droop (4), or else Table II, with the options over it."""
    table = TABLE_III if np.all(fleet.angle_tau_s < math.inf) else {}
    return validate(PaperSettings, {**table, **options}, "control.options")
