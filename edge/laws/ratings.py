"""Keeps each DER within its rating and its ranges while others in its island have room."""

import numpy as np

from edge.laws.peers import Peers
from edge.site.fleet import Fleet, Floats

FULL = 0.95  # of the rating; the rest allows for sensor error
LEAST_Q_ROOM = 0.1  # of the rating
RELIEF_S = 0.3
FOLLOWING = 0.05  # of the rating: a setpoint further than this from the last proposal did not come from it
SIDES = np.array([[1.0], [-1.0]])  # a room has two rows: how far a power may go up from zero, and how far down


class Ratings:
    def __init__(self, fleet: Fleet) -> None:
        self._rating = fleet.rating
        self._full = FULL * fleet.rating
        whole = (-fleet.rating, fleet.rating)
        self._p_room = np.minimum(SIDES * np.array(fleet.p_range or whole)[::-1], self._full)
        self._q_room = SIDES * np.array(fleet.q_range or whole)[::-1]
        self._least_q_room = LEAST_Q_ROOM * fleet.rating
        self._relief_gain = min(fleet.period_s / RELIEF_S, 0.25)
        self.reset()

    def reset(self) -> None:
        self._relief = np.zeros((2, len(self._rating)))
        self._proposed_q = np.zeros_like(self._rating)

    def apply(self, p: Floats, q: Floats, delivered_q: Floats, q_set: Floats, peers: Peers) -> tuple[Floats, Floats]:
        """Move what does not fit to the DERs with room. Each island's totals stay as they are."""
        p = _spill(p, self._p_room, self._rating, peers)
        beside_p = np.sqrt(np.maximum(self._full**2 - p**2, self._least_q_room**2))
        q = _spill(q, np.minimum(self._q_room, beside_p), self._rating, peers)
        if np.count_nonzero(self._relief) or np.count_nonzero(np.abs(delivered_q) > beside_p):
            q = q - self._relieve(delivered_q, q_set, beside_p, peers)
        self._proposed_q = q
        return p, q

    def _relieve(self, delivered_q: Floats, q_set: Floats, room: Floats, peers: Peers) -> Floats:
        """Q is not Q* once a DER is off nominal voltage, so integrate what it really delivers beyond its room."""
        excess = SIDES * delivered_q - _enough(room, delivered_q, self._rating, peers)
        following = np.abs(q_set - self._proposed_q) < FOLLOWING * self._rating
        change = self._relief_gain * np.where(following, excess, np.minimum(excess, 0.0))
        self._relief = np.minimum(np.maximum(self._relief + change, 0.0), self._rating) * peers.controlled
        relief = self._relief[0] - self._relief[1]
        return relief - room * (peers.total @ relief) / (peers.total @ room)


def _enough(room: Floats, power: Floats, rating: Floats, peers: Peers) -> Floats:
    """`room`, with any part of an island's total that does not fit added in proportion to the ratings."""
    lacking = np.maximum((SIDES * power - room) @ peers.total.T, 0.0)
    return room + rating * lacking / (peers.total @ rating)


def _spill(wanted: Floats, room: Floats, rating: Floats, peers: Peers) -> Floats:
    if not (np.count_nonzero(wanted > room[0]) or np.count_nonzero(-wanted > room[1])):
        return wanted
    up, down = _enough(room, wanted, rating, peers)
    given = np.minimum(np.maximum(wanted, -down), up)
    cut = peers.total @ (wanted - given)
    spare = np.where(cut > 0, up - given, down + given)
    return given + cut * spare / np.maximum(peers.total @ spare, 1e-9 * rating)
