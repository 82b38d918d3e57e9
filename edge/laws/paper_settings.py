"""The paper's Tables II and III, and the readings of what it leaves open."""

import math
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from akooc._files.toml import Section, validate
from edge.site.fleet import Fleet


class PaperSettings(Section):
    """Table II, for droop (1)."""

    window: int = Field(10, ge=1, le=1000)  # N
    passes: int = Field(150, ge=1, le=1000)  # N_ITER
    gamma: PositiveFloat = 5.0
    tolerance: NonNegativeFloat = 1e-16  # ε
    q_angle: NonNegativeFloat = 1e-5
    q_voltage: NonNegativeFloat = 1.0
    q_frequency: NonNegativeFloat = 1e-5
    bound: PositiveFloat = 1 / 15  # U_UB = −U_LB
    # R = I and the bound are per unit of the paper's 30 kVA. This is that base over the four-bus mean rating.
    base: PositiveFloat = 30 / 39.5
    # The paper does not say what Δθ deviates from.
    angle: Literal["nominal", "relative", "window", "leaky", "step"] = "nominal"
    # Who adds P and Q in (5). "inverter" needs inverters that do so, which only the bench has.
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
