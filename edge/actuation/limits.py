"""Each inverter's P, Q, kVA and rate limits, with what they cut off passed to the DERs that have room."""

from collections.abc import Sequence

import numpy as np

from edge.site.file import Site
from edge.site.fleet import Flags, Floats, Labels, Powers
from firmware_bridge.modbus.inverters import Capability


class Limits:
    def __init__(self, site: Site) -> None:
        fleet, guards = site.fleet(), site.guards()
        assert fleet.p_range and fleet.q_range
        wider = np.outer((-1, 1), guards.limits.excess * fleet.rating)
        self._site = (*(fleet.p_range + wider), *(fleet.q_range + wider), fleet.rating + wider[1])
        self._base_va, self._step_excess = site.base_va, guards.rate_limit.excess
        self._stated: Sequence[Capability | None] = ()
        self.narrow([None] * len(site.ders))

    def narrow(self, stated: Sequence[Capability | None]) -> None:
        """Keep also within what the devices say that they can give. Where it and the site conflict, a device wins."""
        if stated == self._stated:
            return
        self._stated, (p_min, p_max, q_min, q_max, rating) = stated, self._site
        sizes = [(c.charge_w, c.discharge_w, c.absorb_var, c.inject_var, c.apparent_va) for c in map(_or_any, stated)]
        charge, discharge, absorb, inject, apparent = np.array(sizes).T / self._base_va
        self._rating = np.minimum(rating, apparent)
        absorb, inject = np.minimum(absorb, self._rating), np.minimum(inject, self._rating)
        self._q_min, self._q_max = _clip(q_min, -absorb, inject), _clip(q_max, -absorb, inject)
        # Active power comes first, but it leaves room for any reactive power that the Q range insists on.
        least_q = np.clip(0.0, self._q_min, self._q_max)
        p_room = np.sqrt(self._rating**2 - least_q**2)
        charge, discharge = np.minimum(charge, p_room), np.minimum(discharge, p_room)
        self._p_min, self._p_max = _clip(p_min, -charge, discharge), _clip(p_max, -charge, discharge)
        self._each = np.array([self._p_min, self._p_max, self._q_min, self._q_max, self._rating]).T.tolist()

    def clip(self, wanted: Powers) -> Powers:
        each = np.arange(len(wanted))
        return self.apply(wanted, wanted, np.zeros(len(wanted)), each < 0, each)

    def apply(self, wanted: Powers, last: Powers, max_step: Floats, free: Flags, island: Labels) -> Powers:
        """Move the `free` DERs from `last` toward `wanted`, keeping each island's total as far as there is room.

        The others stay at `last`. Where the two conflict, a power limit wins over `max_step`.
        """
        if self._all_fit(wanted, last, max_step, free):
            return wanted
        step = np.where(free, max_step + self._step_excess, 0.0)
        wanted = np.where(free, wanted, last)
        p = _share(wanted.real, last.real, step, self._p_min, self._p_max, free, island)
        q_room = np.sqrt(np.maximum(self._rating**2 - p**2, 0.0))
        q_min, q_max = np.maximum(self._q_min, -q_room), np.minimum(self._q_max, q_room)
        return p + 1j * _share(wanted.imag, last.imag, step, q_min, q_max, free, island)

    def _all_fit(self, wanted: Powers, last: Powers, max_step: Floats, free: Flags) -> bool:
        columns = zip(wanted.tolist(), last.tolist(), max_step.tolist(), free.tolist(), self._each, strict=True)
        for new, old, step, moves, (p_min, p_max, q_min, q_max, rating) in columns:
            within = p_min <= new.real <= p_max and q_min <= new.imag <= q_max and abs(new) <= rating
            if not (moves and within and abs(new.real - old.real) <= step >= abs(new.imag - old.imag)):
                return False
        return True


def _or_any(stated: Capability | None) -> Capability:
    return stated or Capability()


def _share(
    wanted: Floats, last: Floats, step: Floats, low: Floats, high: Floats, free: Flags, island: Labels
) -> Floats:
    low, high = _clip(last - step, low, high), _clip(last + step, low, high)
    given = _clip(wanted, low, high)
    cut = (wanted - given) * free
    if not np.count_nonzero(cut):
        return given
    remainder = np.bincount(island, cut)[island]
    room = np.where(remainder > 0, high - given, low - given)
    total_room = np.bincount(island, room)[island]
    fraction = np.divide(remainder, total_room, out=np.ones_like(room), where=np.abs(total_room) > np.abs(remainder))
    return _clip(given + fraction * room * (remainder != 0), low, high)


def _clip(values: Floats, low: Floats, high: Floats) -> Floats:
    return np.minimum(np.maximum(values, low), high)  # several times quicker than np.clip on small arrays
