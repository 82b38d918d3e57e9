"""The optional tables that make a unit of a plant file act as real equipment does. An empty one takes every default."""

from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, model_validator

from akooc._files.toml import Section

Seconds = Annotated[float, Field(ge=0, le=1e6)]
Lag = Annotated[float, Field(ge=0, le=100)]
Stages = Annotated[tuple[tuple[Annotated[float, Field(gt=0, le=20)], Seconds], ...], Field(max_length=8)]


class LimitLoops(Section):
    """PI loops that shift frequency at a limit of P, and voltage at a limit of Q. Per unit, and per second."""

    p_kp: float = Field(0.01, ge=0, le=1)
    p_ki: float = Field(0.1, ge=1e-3, le=10)
    q_kp: float = Field(3.0, ge=0, le=20)
    q_ki: float = Field(20.0, ge=0, le=200)


class RegfmA1(Section):
    """WECC's droop model: an emf behind a reactance, which a slow PI loop moves to hold the terminals' voltage."""

    x_pct: float = Field(15.0, ge=1, le=100)
    voltage_kp: float = Field(0.0, ge=0, le=5)
    voltage_ki: float = Field(5.86, ge=0.01, le=200)
    emf_max_pu: float = Field(1.15, ge=1, le=2)


class RegfmB1(RegfmA1):
    """WECC's virtual synchronous machine: the same, with a swing equation."""

    x_pct: float = Field(10.0, ge=1, le=100)
    voltage_ki: float = Field(5.0, ge=0.01, le=200)
    inertia_s: float = Field(0.5, ge=0.01, le=30)
    damping_pu: float = Field(100.0, ge=0, le=1000)  # D2, on the speed after a washout
    washout_rad_s: float = Field(50.0, ge=0.01, le=400)


class Battery(Section):
    energy_kwh: float = Field(ge=1e-4, le=1e8)
    soc_pct: float = Field(50.0, ge=0, le=100)  # at the start
    min_soc_pct: float = Field(5.0, ge=0, le=100)
    max_soc_pct: float = Field(95.0, ge=0, le=100)
    taper_pct: float = Field(5.0, ge=0.01, le=100)  # each limit falls to zero over this much of the charge
    charge_kw: float | None = Field(None, ge=0, le=1e6)  # the inverter's rating, if left out
    discharge_kw: float | None = Field(None, ge=0, le=1e6)
    efficiency_pct: float = Field(95.0, ge=10, le=100)  # each way

    @model_validator(mode="after")
    def _some_room(self) -> Self:
        if self.max_soc_pct - self.min_soc_pct < 1:
            raise ValueError("max_soc_pct must be at least 1 above min_soc_pct; both are in percent")
        return self


class Degov(Section):
    """(1 + sT3)/(1 + sT1 + s²T1T2), then K (1 + sT4)/(s (1 + sT5)(1 + sT6)), then the engine's dead time."""

    gain: float = Field(20.0, ge=0.01, le=500)
    t1_s: Lag = 0.01
    t2_s: Lag = 0.02
    t3_s: Lag = 0.2
    t4_s: Lag = 0.25
    t5_s: Lag = 0.009
    t6_s: Lag = 0.0384
    dead_time_s: float = Field(0.024, ge=0, le=0.5)


class ReversePower(Section):
    pct: float = Field(8.0, gt=0, le=100)  # of the rating
    delay_s: Seconds = 5.0


class FrequencyWatt(Section):
    deadband_hz: float = Field(0.036, ge=0, le=5)
    droop_pct: float = Field(5.0, ge=0.5, le=100)
    response_s: float = Field(5.0, ge=0.05, le=1000)  # to 90 %


class VoltVar(Section):
    """Q runs from +q_pu at the first voltage to zero between the middle two, and to -q_pu at the last."""

    voltages_pu: tuple[float, float, float, float] = (0.92, 0.98, 1.02, 1.08)
    q_pu: float = Field(0.44, ge=0, le=1)
    response_s: float = Field(5.0, ge=0.05, le=1000)  # to 90 %

    @model_validator(mode="after")
    def _rising(self) -> Self:
        low, middle, high = (b - a for a, b in pairwise(self.voltages_pu))
        if min(low, high) < 1e-3 or middle < 0 or not 0.5 <= self.voltages_pu[0] < self.voltages_pu[3] <= 1.5:
            raise ValueError("voltages_pu must rise, from 0.5 to 1.5 at most; only the middle two may be equal")
        return self


class RideThrough(Section):
    """IEEE 1547-2018, category III. A stage of a trip is [level, seconds], with hertz counted from nominal."""

    cease_below_pu: float = Field(0.5, ge=0, le=0.95)
    cease_above_pu: float = Field(1.1, ge=1.02, le=2)
    restore_s: float = Field(0.4, ge=0.01, le=1e6)
    under_voltage_pu: Stages = ((0.88, 21.0), (0.5, 2.0))
    over_voltage_pu: Stages = ((1.1, 13.0), (1.2, 0.16))
    under_frequency_hz: Stages = ((1.5, 300.0), (3.5, 0.16))
    over_frequency_hz: Stages = ((1.2, 300.0), (2.0, 0.16))
    reconnect_s: Seconds = 300.0
    ramp_s: float = Field(300.0, ge=0.01, le=1e6)

    @model_validator(mode="after")
    def _either_side_of_nominal(self) -> Self:
        if any(pu >= 1 for pu, _ in self.under_voltage_pu) or any(not 1 < pu <= 2 for pu, _ in self.over_voltage_pu):
            raise ValueError("a stage is [pu, seconds]: below 1 pu in under_voltage_pu, and 1 to 2 in over_voltage_pu")
        return self


class Motor(Section):
    """Makes a load an induction motor, which stands still until a `motor-start` starts it on line."""

    start_current_pu: float = Field(6.0, ge=1, le=15)  # of its running current
    start_power_factor: float = Field(0.3, ge=0.05, le=1)
    run_up_s: float = Field(1.0, ge=0.05, le=100)  # at nominal voltage


class SyncCheck(Section):
    """The most that the two sides of a breaker may differ by when it closes."""

    angle_deg: float = Field(10.0, ge=0.1, le=180)
    slip_hz: float = Field(0.1, ge=1e-3, le=10)
    voltage_pct: float = Field(3.0, ge=0.1, le=100)
    dwell_s: float = Field(0.1, ge=0.02, le=1e6)  # for which all three must hold
