"""Letting frequency and voltage give way while an island's DERs have no room left."""

import numpy as np

from edge.laws.protocol import Observation
from edge.site.events import Event, EventName, Guard
from edge.site.file import Site
from edge.site.fleet import Floats

FULL = 0.98  # of a rating; the rest allows for sensor error
NO_ROOM = 0.9  # of the ratings together; below this, it is for the law to share the load better
GAIN_PER_S = 10.0  # a tenth too much takes the setpoints to droop alone in a second
_TOLD_ABOVE = 0.05


class Relief:
    """A restored frequency takes load off diesel sets and hides an overload from load shedding. A restored voltage
    adds load. So the setpoints move toward those of droop alone, as far as it takes to come within the ratings.
    """

    def __init__(self, site: Site) -> None:
        self._rating = site.fleet().rating
        self._guarded = Guard.OVERLOAD not in site.safety.disabled_guards
        self._longest_s = 2 * site.control.period_s
        self.part: Floats = np.zeros(len(site.ders))  # of the way to droop alone, by DER

    def update(self, seen: Observation) -> None:
        size = np.hypot(seen.p, seen.q) * seen.controlled
        loading, island = size / self._rating, seen.island
        if not self._guarded or (loading.max() <= FULL and not self.part.any()):
            return
        worst = np.zeros(island.max() + 1)
        np.maximum.at(worst, island, loading)
        together = np.bincount(island, size) / np.maximum(np.bincount(island, self._rating * seen.controlled), 1e-9)
        excess = np.minimum(worst - FULL, together - NO_ROOM)
        shared = np.bincount(island, self.part) / np.maximum(np.bincount(island), 1)  # islands may have just joined
        self.part = np.clip(shared + GAIN_PER_S * min(seen.elapsed_s, self._longest_s) * excess, 0.0, 1.0)[island]

    def report(self, events: list[Event]) -> None:
        if self.part.max() > _TOLD_ABOVE:
            events.append(Event(EventName.OVERLOAD, detail="the DERs have no room, so frequency and voltage give way"))
