"""Each inverter's P, Q, kVA and rate limits, with what they cut off passed to the DERs that have room."""

import math
from collections.abc import Sequence

import numpy as np

from edge.site.file import Site
from edge.site.fleet import Flags, Floats, Labels, Powers
from firmware_bridge.modbus.inverters import Capability

_Window = tuple[float, float, float, float]  # what is wanted, the nearest that fits, and the least and most that fit


class Limits:
    def __init__(self, site: Site) -> None:
        fleet, off = site.fleet(), site.safety.disabled_guards
        assert fleet.p_range and fleet.q_range
        wider = np.outer((-1, 1), fleet.rating * (1000 if "limits" in off else 0))
        self._site = (*(fleet.p_range + wider), *(fleet.q_range + wider), fleet.rating + wider[1])
        self._fallback = site.fallback()[0]
        self._base_va, self._step_excess = site.base_va, math.inf if "rate-limit" in off else 0.0
        self._stated: Sequence[Capability | None] = ()
        self.narrow((None,) * len(site.ders))

    def narrow(self, stated: Sequence[Capability | None]) -> None:
        """Keep also within what the devices say that they can give. Where it and the site conflict, a device wins."""
        if stated == self._stated:
            return
        self._stated, (p_min, p_max, q_min, q_max, rating) = stated, self._site
        sizes = [(c.charge_w, c.discharge_w, c.absorb_var, c.inject_var, c.apparent_va) for c in map(_or_any, stated)]
        charge, discharge, absorb, inject, apparent = np.array(sizes).T / self._base_va
        rating = np.minimum(rating, apparent)
        absorb, inject = np.minimum(absorb, rating), np.minimum(inject, rating)
        q_min, q_max = np.clip([q_min, q_max], -absorb, inject)
        # Active power comes first, but it leaves room for any reactive power that the Q range insists on.
        p_room = np.sqrt(rating**2 - np.clip(0.0, q_min, q_max) ** 2)
        p_range = np.clip([p_min, p_max], -np.minimum(charge, p_room), np.minimum(discharge, p_room))
        # To hold all droop lines below the fallback's, or above, would relieve nobody and only move the frequency.
        if not p_range[0].sum() <= self._fallback.sum() <= p_range[1].sum():
            p_range = np.array([np.minimum(p_range[0], self._fallback), np.maximum(p_range[1], self._fallback)])
        self._p_range, self._q_range = p_range.T.tolist(), np.array([q_min, q_max, rating**2]).T.tolist()

    def clip(self, wanted: Powers) -> Powers:
        count = len(wanted)
        return self.apply(wanted, wanted, np.zeros(count), np.zeros(count, dtype=bool), np.arange(count))

    def apply(self, wanted: Powers, last: Powers, max_step: Floats, free: Flags, island: Labels) -> Powers:
        """Move the `free` DERs from `last` toward `wanted`, keeping each island's total as far as there is room.

        The others stay at `last`. Where the two conflict, a power limit wins over `max_step`. What only the rate holds
        back is not passed on, since that would set the droop lines still further apart.
        """
        moves = [
            (new, old, step + self._step_excess) if movable else (old, old, 0.0)
            for new, old, step, movable in zip(*map(np.ndarray.tolist, (wanted, last, max_step, free)), strict=True)
        ]
        ps = _share(
            [
                _window(new.real, old.real, step, low, high)
                for (new, old, step), (low, high) in zip(moves, self._p_range, strict=True)
            ],
            free,
            island,
        )
        windows = []
        for (new, old, step), p, (low, high, square) in zip(moves, ps, self._q_range, strict=True):
            room = math.sqrt(square - p * p) if square > p * p else 0.0
            low, high = low if low > -room else -room, high if high < room else room
            windows.append(_window(new.imag, old.imag, step, low, high))
        return np.array(list(map(complex, ps, _share(windows, free, island))))


def _or_any(stated: Capability | None) -> Capability:
    return stated or Capability()


def _window(wanted: float, last: float, step: float, low: float, high: float) -> _Window:
    wanted = _clip(wanted, last - step, last + step)
    low, high = _clip(last - step, low, high), _clip(last + step, low, high)
    return wanted, _clip(wanted, low, high), low, high


def _share(windows: list[_Window], free: Flags, island: Labels) -> Sequence[float]:
    asked, fitted, *_ = zip(*windows, strict=True)
    if asked == fitted:
        return fitted
    wanted, given, low, high = np.array(windows).T
    remainder = np.bincount(island, (wanted - given) * free)[island]
    room = np.where(remainder > 0, high - given, low - given)
    total_room = np.bincount(island, room)[island]
    fraction = np.divide(remainder, total_room, out=np.ones_like(room), where=np.abs(total_room) > np.abs(remainder))
    return np.minimum(np.maximum(given + fraction * room * (remainder != 0), low), high).tolist()


def _clip(value: float, low: float, high: float) -> float:
    value = low if value < low else value  # several times quicker than `max` and `min`
    return high if value > high else value
