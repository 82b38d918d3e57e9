"""A DER's droop as users state it, in site and plant files."""

import math
from typing import Self

from pydantic import PositiveFloat, model_validator

from akooc._files.toml import Section


class Droop(Section):
    """Copy the droop from the inverter's own settings.

    Give one of `frequency_pct`, `hz_per_kw` and `angle_rad`, and one of `voltage_pct` and `v_per_kvar`.
    """

    frequency_pct: PositiveFloat | None = None  # frequency droop: the fall at rated power
    hz_per_kw: PositiveFloat | None = None  # frequency droop: the fall for each kW
    angle_rad: PositiveFloat | None = None  # angle droop: the fall in angle at rated power
    angle_tau_s: PositiveFloat | None = None  # the time constant of angle droop, which needs it
    voltage_pct: PositiveFloat | None = None  # the fall in voltage at rated reactive power
    v_per_kvar: PositiveFloat | None = None  # the fall in line-to-line RMS volts for each kvar
    voltage_tau_s: PositiveFloat | None = None  # the time constant, if the voltage droop is of first order
    # Confirms a droop outside 0.1 to 10 % for frequency, or 0.2 to 15 % for voltage. Otherwise it is refused as a
    # likely slip of units.
    unusual: bool = False

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        if [self.frequency_pct, self.hz_per_kw, self.angle_rad].count(None) != 2:
            raise ValueError("give exactly one of frequency_pct, hz_per_kw and angle_rad")
        if [self.voltage_pct, self.v_per_kvar].count(None) != 1:
            raise ValueError("give exactly one of voltage_pct and v_per_kvar")
        if (self.angle_rad is None) != (self.angle_tau_s is None):
            raise ValueError("angle_rad and angle_tau_s go together")
        return self

    def rated_rad_s(self, rating_kva: float, nominal_hz: float) -> float:
        """The fall in frequency at rated power: σω for droop (1), and σθ/τθ for droop (4)."""
        if self.angle_rad and self.angle_tau_s:
            return self.angle_rad / self.angle_tau_s
        if self.hz_per_kw:
            return math.tau * self.hz_per_kw * rating_kva
        return math.tau * nominal_hz * (self.frequency_pct or 0) / 100

    def rated_hz(self, rating_kva: float, nominal_hz: float) -> float:
        return self.rated_rad_s(rating_kva, nominal_hz) / math.tau

    def rated_pu(self, rating_kva: float, nominal_v: float) -> float:
        """The steady fall in voltage at rated reactive power."""
        return self.v_per_kvar * rating_kva / nominal_v if self.v_per_kvar else (self.voltage_pct or 0) / 100

    def check_units(self, rating_kva: float, nominal_hz: float, nominal_v: float) -> None:
        """Refuse a droop so steep or so flat that its unit is probably wrong."""
        if self.unusual:
            return
        frequency_pct = 100 * self.rated_hz(rating_kva, nominal_hz) / nominal_hz
        voltage_pct = 100 * self.rated_pu(rating_kva, nominal_v)
        # A droop that acts through a time constant is steep by design.
        checks = (
            ("frequency", frequency_pct, 0.1, 10.0, self.angle_tau_s),
            ("voltage", voltage_pct, 0.2, 15.0, self.voltage_tau_s),
        )
        slips = [
            f"the {what} droop means {pct:.3g} % at rated power, and {low:g} to {high:g} % is usual"
            for what, pct, low, high, tau_s in checks
            if tau_s is None and not low <= pct <= high
        ]
        if slips:
            raise ValueError(
                "; ".join(slips) + ". Check its unit (Hz or rad/s, kW or W, percent or a fraction), "
                "or confirm it with droop.unusual = true"
            )
