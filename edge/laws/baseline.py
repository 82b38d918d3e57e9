"""The baseline: setpoints that follow the measured power and share it within each island."""

import numpy as np

from edge.laws.protocol import Fleet, Floats, Observation


class Baseline:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet

    def reset(self, observation: Observation) -> None:
        pass

    def setpoints(self, observation: Observation, dp: Floats | float, dq: Floats | float) -> tuple[Floats, Floats]:
        o, weight = observation, 1 / self._fleet.frequency_droop
        peers = (o.island[:, None] == o.island) & o.controlled & o.measured
        total = peers @ weight
        p = np.where(total > 0, weight * (peers @ (o.p + dp)) / np.maximum(total, 1e-12), o.p_set)
        return p, o.q + dq
