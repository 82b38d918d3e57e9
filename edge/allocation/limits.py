"""Each inverter's P, Q, kVA and rate limits, with what they cut off passed to the DERs that have room."""

import math
from collections.abc import Sequence

import numpy as np

from edge.sensing.nameplate import clip
from edge.site.file import Site
from firmware_bridge.modbus.inverters import Capability

_Window = tuple[float, float, float]  # what is wanted, and the least and the most that fit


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

    def clip(self, der: int, wanted: complex) -> complex:
        return self.apply({der: (wanted, wanted, 0j)})[0]

    def apply(self, moves: dict[int, tuple[complex, complex, complex]]) -> list[complex]:
        """Move some DERs of one island, keeping their total as far as there is room.

        Each has what is wanted, its last setpoint, and its largest steps. Where the two conflict, a power limit wins.
        What only the rate holds back is not passed on, since that would set the droop lines still further apart.
        """
        excess, ranges, windows = self._step_excess, self._p_range, []
        ps = _share([_window(new.real, old.real, by.real + excess, *ranges[i]) for i, (new, old, by) in moves.items()])
        for (i, (new, old, step)), p in zip(moves.items(), ps, strict=True):
            low, high, square = self._q_range[i]
            room = math.sqrt(square - p * p) if square > p * p else 0.0
            low, high = low if low > -room else -room, high if high < room else room
            windows.append(_window(new.imag, old.imag, step.imag + excess, low, high))
        return list(map(complex, ps, _share(windows)))


def _or_any(stated: Capability | None) -> Capability:
    return stated or Capability()


def _window(wanted: float, last: float, step: float, low: float, high: float) -> _Window:
    return clip(wanted, last - step, last + step), clip(last - step, low, high), clip(last + step, low, high)


def _share(windows: list[_Window]) -> list[float]:
    given = [clip(*window) for window in windows]
    if not (remainder := sum([window[0] for window in windows]) - sum(given)):
        return given
    rooms = [(high if remainder > 0 else low) - each for each, (_, low, high) in zip(given, windows, strict=True)]
    part = remainder / sum(rooms) if abs(sum(rooms)) > abs(remainder) else 1.0
    return [clip(each + part * room, *window[1:]) for each, room, window in zip(given, rooms, windows, strict=True)]
