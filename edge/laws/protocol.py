"""What a control law is given and what it returns. Arrays have one entry for each DER.

Powers are per unit of one base that is common to the site. Voltages are per unit of each DER's nominal voltage.
"""

import math
from typing import Protocol

from edge.estimation.model import Model
from edge.site.fleet import Flags, Floats, Labels
from firmware_bridge.value import value


@value
class Observation:
    """One cycle's checked measurements. Every value is finite."""

    elapsed_s: float  # between the PMU time stamps of this cycle and the last; the period only on average
    angle_step: Floats  # rad gained on the nominal frequency over `elapsed_s`
    voltage: Floats
    p: Floats
    q: Floats
    p_set: Floats  # the setpoints in force: the last proposal as limited and sent, or else the inverter's own
    q_set: Floats
    measured: Flags  # False where the values are stand-ins, which a law must not learn from
    controlled: Flags  # False where the DER takes no setpoints now; its proposal is ignored
    island: Labels  # DERs with the same label are electrically connected
    pace_s: Floats  # the shortest time between two setpoints that each inverter takes
    model: Model | None = None  # what the controller has learned of each DER; None outside it
    shadow: bool = False  # the proposal will not be written


@value
class Proposal:
    """Setpoints P* and Q*, before the site's limits, and the health of the model behind them, if there is one."""

    p: Floats
    q: Floats
    prediction_error: float = math.nan  # (35)
    no_change_error: float = math.nan  # (35) for the prediction that nothing changes
    spectral_radius: float = math.nan  # of the model's closed loop
    learned: bool = False  # whether the learned model is in use
    model: Model | None = None  # what the default law knows of each DER


class Law(Protocol):
    def reset(self, observation: Observation) -> None:
        """Take over from the setpoints in force, without a bump. Called before the first step after any pause."""

    def step(self, observation: Observation) -> Proposal: ...
