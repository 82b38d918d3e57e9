"""The options of `akooc` and `tracking`. A site needs none of them."""

from typing import Literal

from pydantic import Field

from akooc._files.toml import Section

Axis = Literal["frequency", "voltage"]
AXES: tuple[Axis, Axis] = ("frequency", "voltage")


class BaselineSettings(Section):
    """The switches exist for study. A site needs none of them."""

    # 0 lets each DER hold its own nominal voltage, as far as the ratings allow. 1 holds only the island's mean there,
    # and leaves Q to the droops.
    reactive_sharing: float = Field(0.0, ge=0, le=1)
    # The setpoints follow the measured power, which shows a load step in full before the frequency does. If false, they
    # stay as first found.
    baseline: bool = True
    # The P setpoint is a share of the island's power. If false it is the DER's own, as in the paper's (5), which
    # cancels the droop, so that nothing shares the load.
    sharing: bool = True
    # No DER is asked for more than 95 % of its rating while others have room. If it still delivers more Q, its voltage
    # gives way, since exact voltages drive reactive power around a stiff network.
    ratings: bool = True
    # Powers pass a filter that averages what lies within the measured noise, and follows anything larger at once. Q
    # that circulates between DERs is tracked over 0.2 s, except in the cycle of a load step, since on a stiff network
    # it overshoots its setpoint.
    smoothing: bool = True
    # During a fresh voltage sag, the baseline allows for the load that returns with the voltage, which would otherwise
    # come as a second step.
    anticipation: bool = True


class Response(Section):
    """How one DER answers on one axis. The saved model is a list of these."""

    der: int = Field(ge=0)  # its place in the site file, from 0
    axis: Axis  # which of its two setpoints
    delay_s: float = Field(0.0, ge=0, le=1000)  # the whole loop's dead time, the PMU's included
    lag_s: float = Field(0.0, ge=0, le=1000)  # the lag with which it follows its setpoint
    ramp_s: float = Field(0.0, ge=0, le=1000)  # the time that its ramp takes to cover the rating
    droop_lag_s: float = Field(0.0, ge=0, le=1000)  # the droop's own lag, such as an inertia or a voltage loop
    gain: float = Field(1.0, gt=0, le=1000)  # its response over what the site file's droop implies
    # the further deviation that its power causes, in the site file's droops
    excess: float = Field(0.0, ge=-10, le=1000)
    cross: float = Field(0.0, ge=-10, le=1000)  # the same for its power on the other axis


class Settings(BaselineSettings):
    probe: bool = False  # moves the setpoints a little to learn the inverters; `akooc init` turns it on
    # The largest sensor error that can be corrected, as a part of the rating: U of the paper's (34). The lead on a
    # tested or slow plant may go up to the rating.
    bound: float = Field(0.15, gt=0, le=1)
    window_s: float = Field(12.0, ge=0.1, le=60)  # evidence fades over so many seconds of moving setpoints
    known: tuple[Response, ...] = ()  # figures to start from, in place of the saved ones
    lqr: bool = True  # the lead and the offset; without them, the law is `tracking`
    learning: bool = True  # the ensemble, the offset and the probe; if false, the site file's model is used
    ensemble: bool = True  # the members are averaged; if false, the likeliest is used alone
    offset: bool = True  # removes the steady error that a sensor's gain or a wrong droop leaves
    leak: bool = True  # does nothing, and is accepted for the site files that have it
    prior: bool = True  # likewise
    ridge: bool = True  # likewise
    weighting: bool = True  # likewise
    guard: bool = True  # likewise
