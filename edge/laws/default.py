"""The default law."""

from collections.abc import Mapping
from typing import Any

from edge.laws.baseline import Baseline
from edge.laws.protocol import Fleet, Law, Observation, Proposal


class Tracking:
    """The baseline alone, u = 0."""

    def __init__(self, fleet: Fleet) -> None:
        self._baseline = Baseline(fleet)

    def reset(self, observation: Observation) -> None:
        self._baseline.reset(observation)

    def step(self, observation: Observation) -> Proposal:
        return Proposal(*self._baseline.setpoints(observation, 0.0, 0.0))


def build_tracking(fleet: Fleet, options: Mapping[str, Any]) -> Law:
    return Tracking(fleet)


build = build_tracking
