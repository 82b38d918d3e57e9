"""Sums, means and shares over the DERs of each island."""

import numpy as np

from edge.laws.protocol import Observation
from edge.site.fleet import Flags, Floats


class Peers:
    """Who shares with whom. It changes rarely, so the matrices are kept for as long as `describes` holds."""

    def __init__(self, observation: Observation) -> None:
        self._key = _key(observation)
        self.controlled, self.measured = observation.controlled.copy(), observation.measured.copy()
        sharers = (observation.island[:, None] == observation.island) & observation.controlled
        witnesses = sharers & observation.measured
        self.blind: Flags = ~witnesses.any(axis=1)  # the island has nothing but stand-ins to go by
        sharers |= np.diag(~sharers.any(axis=1))
        self._witnesses = np.where(self.blind[:, None], sharers, witnesses)
        self.total: Floats = sharers.astype(float)  # total @ x sums x over the island's controlled DERs
        self.mean = self.weighted(np.ones(len(sharers)))  # mean @ x averages x over those that are also measured
        # One DER for each distinct group, and each DER's place among those.
        self.representatives = np.unique(self._witnesses.argmax(axis=1), return_index=True, return_inverse=True)[1:]

    def weighted(self, weights: Floats) -> Floats:
        """Like `mean`, with `weights`."""
        return self._witnesses * weights / (self._witnesses @ weights)[:, None]

    def describes(self, observation: Observation) -> bool:
        return self._key == _key(observation)

    def share(self, weights: Floats) -> Floats:
        """The matrix that turns measured powers into each DER's share of them, in proportion to `weights`."""
        return (weights / (self._witnesses @ weights))[:, None] * self._witnesses


def _key(observation: Observation) -> tuple[bytes, bytes, bytes]:
    return observation.island.tobytes(), observation.controlled.tobytes(), observation.measured.tobytes()
