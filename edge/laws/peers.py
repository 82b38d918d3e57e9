"""Sums and means over the DERs of each island."""

import numpy as np

from edge.laws.protocol import Flags, Floats, Observation


class Peers:
    """Who shares with whom. It changes rarely, so the matrices are kept for as long as `describes` holds."""

    def __init__(self, observation: Observation) -> None:
        self._key = _key(observation)
        connected = observation.island[:, None] == observation.island
        self.controlled = observation.controlled.copy()
        self.trusted: Flags = observation.controlled & observation.measured
        self.blind: Flags = ~(connected & self.trusted).any(axis=1)  # no DER of the island is both
        self._sharers = (connected & self.controlled) | np.diag(~(connected & self.controlled).any(axis=1))
        self._witnesses = np.where(self.blind[:, None], self._sharers, connected & self.trusted)
        self.total: Floats = self._sharers.astype(float)  # total @ x sums x over the island's controlled DERs
        self.mean = self.share(np.ones(len(connected)))  # mean @ x averages x over those that are measured too

    def describes(self, observation: Observation) -> bool:
        return self._key == _key(observation)

    def share(self, weights: Floats) -> Floats:
        """The matrix that turns measured powers into each DER's share of them, in proportion to `weights`."""
        return (weights / (self._witnesses @ weights))[:, None] * self._witnesses


def _key(observation: Observation) -> tuple[bytes, bytes, bytes]:
    return observation.island.tobytes(), observation.controlled.tobytes(), observation.measured.tobytes()
