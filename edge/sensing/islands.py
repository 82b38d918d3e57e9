"""Which DERs are electrically connected: by breaker status where the site has it, and by the PMUs in any case.

Connected DERs cannot turn against each other without moving power. So a steady slip between two groups, with
no change in their power, is a split. Once each island is back at nominal frequency nothing would show a
reclosure, so the islands are held a hair apart in frequency. When that slip stops, they have joined.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edge.sensing.snapshot import Snapshot
from edge.site.events import Event, EventName, Events
from edge.site.file import Site
from edge.site.fleet import Flags, Floats, Labels


class Grouping(NamedTuple):
    labels: Labels
    apart: Floats  # how far from nominal each DER's frequency is to be held, in rad/s
    events: Events = ()


class _History:
    """A ring of running totals, so that the change over any window is one subtraction."""

    def __init__(self, rating: Floats, period_s: float, longest_s: float) -> None:
        self._period_s, count = period_s, len(rating)
        size = round(longest_s / period_s) + 3
        # The angles by the phasors and by the second opinion, and the seconds without the DER's own PMU.
        self._totals = np.zeros((size, 3, count))
        self._powers, self._rating = [(np.zeros(count, dtype=complex), np.zeros(count))] * size, rating  # and each P*
        self._row = 0

    def append(self, snapshot: Snapshot, p_set: Floats) -> None:
        last, row = self._row % len(self._totals), (self._row + 1) % len(self._totals)
        rates = np.array([snapshot.rate, snapshot.second_rate, ~snapshot.seen], float)
        self._totals[row], self._powers[row] = self._totals[last] + rates * snapshot.elapsed_s, (snapshot.power, p_set)
        self._row += 1

    def rows(self, window_s: float) -> tuple[int, int, int] | None:
        """The rows at the window's start, middle and end."""
        span = max(2, round(window_s / self._period_s))
        if self._row <= span:
            return None
        size = len(self._totals)
        return (self._row - span) % size, (self._row - span // 2) % size, self._row % size

    def turned(self, start: int, end: int, source: int = 0) -> Floats:
        return self._totals[end, source] - self._totals[start, source]

    def moved(self, start: int, end: int) -> Floats:
        return np.abs(self._powers[end][0] - self._powers[start][0]) / self._rating

    def excess(self, row: int) -> Floats:
        """P − P*, of the rating."""
        power, p_set = self._powers[row]
        return (power.real - p_set) / self._rating

    def watched(self, start: int, end: int, window_s: float) -> Flags:
        return self._totals[end, 2] - self._totals[start, 2] < 0.1 * window_s


class Islands:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._fleet = site.fleet()
        count = len(site.ders)
        guard = self._guard = site.guards().islands
        self._can_slip = bool(np.isinf(self._fleet.angle_tau_s).all())
        self._long_tests = guard.slips[1:] if self._can_slip else (*guard.slips[1:], guard.angle_droop_slip)
        index = {der.name: i for i, der in enumerate(site.ders)}
        self._neighbours = [[index[name] for name in der.neighbours] for der in site.ders]
        self._history = _History(self._fleet.rating, site.control.period_s, guard.slips[-1][0])
        self._closed = [True] * len(site.breakers)
        self._inferred: Labels = np.zeros(count, dtype=np.intp)
        self._changed_at = -math.inf
        self._cycles = 0
        self._grouping = Grouping(np.zeros(count, dtype=np.intp), np.zeros(count))

    def update(self, now: float, snapshot: Snapshot | None, p_set: Floats, signals: Sequence[bool | None]) -> Grouping:
        opens = self._guard.opens
        closed = [last if bit is None else bit not in opens for last, bit in zip(self._closed, signals, strict=False)]
        if closed != self._closed:
            self._closed = closed
            self._relabel(now, np.zeros_like(self._inferred))
        if snapshot:
            self._history.append(snapshot, p_set)
            self._cycles += 1
            inferred = self._find_split(now)
            if inferred is None and any(self._inferred.tolist()):
                inferred = self._find_join(now)
            if inferred is not None:
                self._relabel(now, inferred)
        return self._grouping

    def _find_split(self, now: float) -> Labels | None:
        # The short window is tried in every cycle, and the long ones take turns.
        for window_s, least_rad in (self._guard.slips[0], self._long_tests[self._cycles % len(self._long_tests)]):
            rows = self._history.rows(window_s)
            if rows is None or now - self._changed_at < window_s:
                continue
            turned = self._history.turned(rows[0], rows[2])
            if max(each := turned.tolist()) - min(each) < least_rad:
                continue
            watched = self._history.watched(rows[0], rows[2], window_s)
            for label in range(self._grouping.labels.max() + 1):
                members = np.flatnonzero(watched & (self._grouping.labels == label))
                members = members[np.argsort(turned[members])]
                gaps = np.diff(turned[members])
                if gaps.size and gaps.max() >= least_rad:
                    behind, ahead = np.split(members, [gaps.argmax() + 1])
                    if self._slipping(behind, ahead, rows):
                        # The new label is held the faster, which turns these two back into phase for a reclosure.
                        return self._split_off(behind, ~watched & (self._grouping.labels == label))
        return None

    def _slipping(self, behind: Labels, ahead: Labels, rows: tuple[int, int, int]) -> bool:
        def slip(start: int, end: int, source: int = 0) -> float:
            turned = self._history.turned(start, end, source)
            return float(turned[ahead].mean() - turned[behind].mean())

        start, middle, end = rows
        whole = slip(start, end)
        moved = self._history.moved(start, end)
        # The droop turns a group for as long as it is off its share. Across a connection, that ends the excess.
        excess = np.array([self._history.excess(start), self._history.excess(end)])
        first, last = excess[:, behind].mean(axis=1) - excess[:, ahead].mean(axis=1)
        unshared = not self._can_slip and min(first, last) > self._guard.unshared and last > 0.5 * first
        return (
            min(slip(start, middle), slip(middle, end)) > 0.25 * whole  # steady, and not one jump
            and slip(start, end, source=1) > 0.5 * whole  # not a drifting clock
            and (unshared or max(moved[ahead].mean(), moved[behind].mean()) < self._guard.power_per_rad * whole)
        )

    def _split_off(self, group: Labels, unwatched: Flags) -> Labels:
        inferred = self._inferred.copy()
        inferred[group] = inferred.max() + 1
        for i in np.flatnonzero(unwatched):  # these go with most of their neighbours
            if 2 * np.isin(self._neighbours[i], group).sum() > len(self._neighbours[i]):
                inferred[i] = inferred[group[0]]
        return inferred

    def _find_join(self, now: float) -> Labels | None:
        if not self._can_slip:
            return np.zeros_like(self._inferred) if now - self._changed_at > self._guard.retry_s else None
        # More islands slip more slowly against each other, so they need longer.
        window_s = min(self._guard.lock_s * self._inferred.max(), self._guard.slips[-1][0])
        rows = self._history.rows(window_s)
        if rows is None or now - self._changed_at < window_s + self._guard.lock_s / 2:
            return None
        watched = self._history.watched(rows[0], rows[2], window_s)  # a stand-in turns with the wrong island
        sizes = np.bincount(self._inferred, watched)
        sums = [np.bincount(self._inferred, self._history.turned(*span) * watched) for span in (rows[:2], rows[1:])]
        halves = np.array(sums) / np.where(sizes, sizes, np.nan)
        expected = self._guard.apart / self._inferred.max() * window_s / 2
        for one in range(len(sizes)):
            for other in range(one):
                if (np.abs(halves[:, one] - halves[:, other]) < self._guard.locked * expected).all():
                    return np.where(self._inferred == one, other, self._inferred)
        return None

    def _relabel(self, now: float, inferred: Labels) -> None:
        self._changed_at = now
        self._inferred = np.unique(inferred, return_inverse=True)[1]
        labels = np.unique(self._by_breakers() * len(inferred) + self._inferred, return_inverse=True)[1]
        most = self._inferred.max()
        apart = self._guard.apart * (self._inferred / most - 0.5) if most and self._can_slip else np.zeros(len(labels))
        groups = (np.flatnonzero(labels == label) for label in range(labels.max() + 1))
        names = " | ".join(", ".join(self._site.ders[i].name for i in group) for group in groups)
        events = (Event(EventName.ISLANDS_SPLIT, detail=names),) if labels.any() else ()
        self._grouping = Grouping(labels, apart, events)

    def _by_breakers(self) -> Labels:
        zones = {der.zone for der in self._site.ders} | {zone for b in self._site.breakers for zone in b.zones}
        group = {zone: i for i, zone in enumerate(sorted(zones, key=str))}
        for breaker, closed in zip(self._site.breakers, self._closed, strict=True):
            if closed:
                kept, merged = (group[zone] for zone in breaker.zones)
                group = {zone: kept if label == merged else label for zone, label in group.items()}
        return np.array([group[der.zone] if self._site.breakers else 0 for der in self._site.ders], dtype=np.intp)
