"""Each inverter's P, Q, kVA and rate limits, with what they cut off passed to the DERs that have room."""

import numpy as np

from edge.site.file import Site
from edge.site.fleet import Flags, Floats, Labels, Powers


class Limits:
    def __init__(self, site: Site) -> None:
        fleet, guards = site.fleet(), site.guards()
        assert fleet.p_range and fleet.q_range
        wider = np.outer((-1, 1), guards.limits.excess * fleet.rating)
        self._rating, self._step_excess = fleet.rating + wider[1], guards.rate_limit.excess
        (p_min, p_max), (self._q_min, self._q_max) = fleet.p_range + wider, fleet.q_range + wider
        # Active power comes first, but it leaves room for any reactive power that the Q range insists on.
        least_q = np.clip(0.0, self._q_min, self._q_max)
        p_room = np.sqrt(self._rating**2 - least_q**2)
        self._p_min, self._p_max = np.maximum(p_min, -p_room), np.minimum(p_max, p_room)

    def apply(self, wanted: Powers, last: Powers, max_step: Floats, free: Flags, island: Labels) -> Powers:
        """Move the `free` DERs from `last` toward `wanted`, keeping each island's total as far as there is room.

        The others stay at `last`. Where the two conflict, a power limit wins over `max_step`.
        """
        step = np.where(free, max_step + self._step_excess, 0.0)
        wanted = np.where(free, wanted, last)
        p = _share(wanted.real, last.real, step, self._p_min, self._p_max, free, island)
        q_room = np.sqrt(np.maximum(self._rating**2 - p**2, 0.0))
        q_min, q_max = np.maximum(self._q_min, -q_room), np.minimum(self._q_max, q_room)
        return p + 1j * _share(wanted.imag, last.imag, step, q_min, q_max, free, island)


def _share(
    wanted: Floats, last: Floats, step: Floats, low: Floats, high: Floats, free: Flags, island: Labels
) -> Floats:
    low, high = _clip(last - step, low, high), _clip(last + step, low, high)
    given = _clip(wanted, low, high)
    cut = (wanted - given) * free
    if not cut.any():
        return given
    remainder = np.bincount(island, cut)[island]
    room = np.where(remainder > 0, high - given, low - given)
    total_room = np.bincount(island, room)[island]
    fraction = np.divide(remainder, total_room, out=np.ones_like(room), where=np.abs(total_room) > np.abs(remainder))
    return _clip(given + fraction * room * (remainder != 0), low, high)


def _clip(values: Floats, low: Floats, high: Floats) -> Floats:
    return np.minimum(np.maximum(values, low), high)  # several times quicker than np.clip on small arrays
