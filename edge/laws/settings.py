"""The options of `akooc` and `tracking`. A site needs none of them."""

from typing import Literal

from pydantic import Field

from akooc._files.toml import Section

Axis = Literal["frequency", "voltage"]
AXES: tuple[Axis, Axis] = ("frequency", "voltage")


class BaselineSettings(Section):
    reactive_sharing: float = Field(0.0, ge=0, le=1)  # 0 holds each DER at nominal voltage, 1 only the island's mean
    # The repairs, each of which can be switched off.
    baseline: bool = True  # off: the setpoints first found in force
    sharing: bool = True  # off: P* = P, as in (5)
    ratings: bool = True
    smoothing: bool = True
    anticipation: bool = True


class Response(Section):
    """How one DER answers on one axis, in the terms of model.py."""

    der: int = Field(ge=0)  # its place in the site file
    axis: Axis
    delay_s: float = Field(0.0, ge=0, le=1000)
    lag_s: float = Field(0.0, ge=0, le=1000)
    ramp_s: float = Field(0.0, ge=0, le=1000)
    droop_lag_s: float = Field(0.0, ge=0, le=1000)
    gain: float = Field(1.0, gt=0, le=1000)
    excess: float = Field(0.0, ge=-10, le=1000)
    cross: float = Field(0.0, ge=-10, le=1000)


class Settings(BaselineSettings):
    probe: bool = False
    bound: float = Field(0.15, gt=0, le=1)  # of the rating: U of (34)
    window_s: float = Field(12.0, ge=0.1, le=60)  # of moving setpoints, over which evidence fades
    known: tuple[Response, ...] = ()  # what to start from
    lqr: bool = True
    learning: bool = True
    ensemble: bool = True  # off: the likeliest member alone
    offset: bool = True
    # Accepted, for the site files that have them. They no longer switch anything.
    leak: bool = True
    prior: bool = True
    ridge: bool = True
    weighting: bool = True
    guard: bool = True
