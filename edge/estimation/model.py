"""What the ensemble knows after a sample. The monitors, the law and the allocator all read this one model."""

import math
from typing import NamedTuple

from edge.site.fleet import Flags, Floats

BAND = math.tau * 0.05, 0.01  # the model's unit: the settling bands of 50 mHz and 1 % of voltage
KNOWN = 0.1  # a doubt that only a test of the DER brings it under

Rows = list[list[float]]


class Model(NamedTuple):
    """Each is by axis, and then by DER. Some have the steps of the horizon as a third index.

    A residual is the deviation beyond what the site file's droop makes of the setpoint and the power, in bands, if both
    now stay as they are.
    """

    power_error: Rows  # of the measured P and Q, in their own unit: noise, and what a meter's mean has yet to show
    innovation: Rows  # how far the last new sample was from its prediction
    settled: Rows  # the residual in the end
    coming: Floats  # by how much it differs from that at each step, without the passing disturbance
    passing: Floats  # the passing disturbance at each step
    responses: Floats  # to a step in setpoint and to one in power, and then by period; a new array when revised
    doubt: Floats  # the variance of the response to an impulse in the setpoint, summed over time
    calm_s: float  # since the load last jumped; zero in the sample that shows a jump
    prediction_error: float  # the RMS of the one-step prediction's error, in radians a period and per unit of voltage
    no_change_error: float  # the same for the prediction that nothing changes

    @property
    def known(self) -> Flags:
        return self.doubt < KNOWN

    @property
    def gain(self) -> Floats:
        """What each DER makes of its setpoint in the end, over what the site file says."""
        return self.responses[:, :, 0, -1]
