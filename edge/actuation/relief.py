"""Letting frequency and voltage give way while an island's DERs have no room left."""

import numpy as np

from edge.laws.protocol import Observation
from edge.site.events import Event, EventName, Events
from edge.site.file import Site
from edge.site.fleet import Floats


class Relief:
    """A restored frequency takes load off diesel sets and hides an overload from load shedding. A restored voltage
    adds load. So the setpoints move toward those of droop alone, as far as it takes to come within the ratings.
    """

    def __init__(self, site: Site) -> None:
        self._rating = site.fleet().rating
        self._guard = site.guards().overload
        self._full = self._guard.full * self._rating
        self._longest_s = 2 * site.control.period_s
        self._part: Floats = np.zeros(len(site.ders))  # of the way to droop alone, by DER

    def reset(self) -> None:
        self._part = np.zeros_like(self._part)

    def update(self, seen: Observation) -> Floats | None:
        size, island = np.hypot(seen.p, seen.q), seen.island
        if not (np.count_nonzero(self._part) or np.count_nonzero(size > self._full)):
            return None
        size *= seen.controlled
        loading = size / self._rating
        worst = np.zeros(island.max() + 1)
        np.maximum.at(worst, island, loading)
        together = np.bincount(island, size) / np.maximum(np.bincount(island, self._rating * seen.controlled), 1e-9)
        excess = np.minimum(worst - self._guard.full, together - self._guard.no_room)
        shared = np.bincount(island, self._part) / np.maximum(np.bincount(island), 1)  # islands may have just joined
        gain = self._guard.gain_per_s * min(seen.elapsed_s, self._longest_s)
        self._part = np.clip(shared + gain * excess, 0.0, 1.0)[island]
        return self._part

    def events(self) -> Events:
        if max(self._part.tolist()) <= self._guard.told_part:
            return ()
        return (Event(EventName.OVERLOAD, detail="the DERs have no room, so frequency and voltage give way"),)
