"""Each inverter's P, Q, kVA and rate limits, with what they cut off passed to the DERs that have room."""

import numpy as np

from edge.sensing.measurements import Powers
from edge.site.events import Guard
from edge.site.file import Site
from edge.site.fleet import Flags, Floats, Labels


class Limits:
    def __init__(self, site: Site) -> None:
        per_kw = 1000 / site.base_va
        self._rating = per_kw * np.array([der.rating_kva for der in site.ders])
        self._p_min, self._p_max = per_kw * np.array([der.p_range_kw for der in site.ders]).T
        self._q_min, self._q_max = per_kw * np.array([der.q_range_kvar for der in site.ders]).T
        # Active power comes first, but it leaves room for any reactive power that the Q range insists on.
        least_q = np.clip(0.0, self._q_min, self._q_max)
        p_room = np.sqrt(self._rating**2 - least_q**2)
        self._p_min, self._p_max = np.maximum(self._p_min, -p_room), np.minimum(self._p_max, p_room)
        self._off = frozenset(site.safety.disabled_guards)

    def apply(self, wanted: Powers, last: Powers, max_step: Floats, free: Flags, island: Labels) -> Powers:
        """Move the `free` DERs from `last` toward `wanted`, keeping each island's total as far as there is room.

        The others stay at `last`. Where the two conflict, a power limit wins over `max_step`.
        """
        step = np.where(free, np.inf if Guard.RATE_LIMIT in self._off else max_step, 0.0)
        wanted = np.where(free, wanted, last)
        if Guard.LIMITS in self._off:
            unbounded = np.full(len(last), 1e6)
            p = _share(wanted.real, last.real, step, -unbounded, unbounded, free, island)
            return p + 1j * _share(wanted.imag, last.imag, step, -unbounded, unbounded, free, island)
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
