"""The options of `akooc` and `tracking`. A site needs none of them."""

from pydantic import Field

from akooc._files.toml import Section


class BaselineSettings(Section):
    reactive_sharing: float = Field(0.0, ge=0, le=1)  # 0 holds each DER at nominal voltage, 1 only the island's mean
    # The repairs, each of which can be switched off.
    baseline: bool = True  # off: the setpoints first found in force
    sharing: bool = True  # off: P* = P, as in (5)
    ratings: bool = True
    smoothing: bool = True
    anticipation: bool = True


class Settings(BaselineSettings):
    bound: float = Field(0.15, gt=0, le=1)  # of the rating: U of (34)
    window_s: float = Field(4.0, ge=0.1, le=60)
    lqr: bool = True
    learning: bool = True
    ensemble: bool = True  # off: one regression on the full basis
    leak: bool = True  # off: Δθ grows for as long as the frequency is off nominal
    prior: bool = True  # off: A is learned from nothing
    offset: bool = True
    ridge: bool = True
    weighting: bool = True
    guard: bool = True
