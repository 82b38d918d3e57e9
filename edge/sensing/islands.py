"""Which DERs are electrically connected: by breaker status where the site has it, and by the frequencies in any case.

Connected DERs cannot turn against each other without moving power. So a steady slip between two groups, with no change
in their power, is a split. A synchronism-check relay needs slip to close, so islands are held a hair apart in
frequency, and so is a site with an open breaker to a zone that has no DER. When that slip stops, two islands have
joined. A meter has no angle, so its frequency is summed up instead, and so is the error that this may have.
"""

import math
from collections import deque
from collections.abc import Sequence
from itertools import combinations, pairwise
from operator import sub
from statistics import fmean
from typing import NamedTuple

import numpy as np

from edge.sensing.measured import Snapshot
from edge.sensing.monitor import Board
from edge.site import guards
from edge.site.events import EventName
from edge.site.file import Site
from edge.site.fleet import Floats, Labels

WINDOWS_S = (0.3, 1.2, guards.RETRY_S)  # a slower slip needs a longer look
LEAST_SLIP = 0.12  # rad in a window; well above the angles' noise
ANGLE_DROOP_SLIP = 0.04  # rad; under angle droop an island slips only a little, and ever more slowly
WEAKEST = 0.5  # of the rating for each radian; a weaker connection counts as none
METER_ERROR = math.tau * 0.01  # rad/s; of a usual meter's frequency
APART = math.tau * 0.017  # rad/s; a relay's window comes round in a minute, and no load or clock is troubled


# A DER's running totals: its angle, that by its second opinion, its seconds unmeasured, and its angle's error. Then its
# P and Q, of its rating.
_Moment = list[tuple[float, ...]]
_ANGLE, _SECOND, _UNSEEN, _ERROR, _P, _Q = range(6)


class Layout(NamedTuple):
    """The same object until the islands change."""

    labels: list[int]  # of each DER's island
    members: list[list[int]]  # of each island


class Islands:
    def __init__(self, site: Site, board: Board) -> None:
        fleet, count = site.fleet(), len(site.ders)
        self._site, self._board, self._period_s, self._rating = site, board, fleet.period_s, fleet.rating.tolist()
        self._can_slip = bool(np.isinf(fleet.angle_tau_s).all())
        first: _Moment = [(0.0,) * 6] * count
        self._history = deque([first], maxlen=round(WINDOWS_S[-1] / fleet.period_s) + 3)
        self._closed = [True] * len(site.breakers)
        self._inferred: Labels = np.zeros(count, dtype=np.intp)
        self._since, self._cycles = 0, 0  # snapshots since the last change, and in all
        self.layout, self._apart, self._is_inferred = Layout([0] * count, [list(range(count))]), [0.0], False
        self._names, self._frequencies, self._recent = "", [0.0] * count, 0.0
        self._slip = APART if all(der.measurement.pmu for der in site.ders) else 2 * APART  # for meters to see it

    def update(self, snapshot: Snapshot | None, disturbed: bool, signals: Sequence[bool | None]) -> None:
        if "islands" in self._board.disabled:
            return
        closed = [last if bit is None else bit for last, bit in zip(self._closed, signals, strict=False)]
        if closed != self._closed:
            self._closed = closed
            self._relabel(np.zeros_like(self._inferred))
        if disturbed:  # a short circuit slips angles that are still connected
            self._since = 0
        if snapshot:
            self._history.append(self._moment(snapshot))
            self._since, self._cycles = self._since + 1, self._cycles + 1
            # The short window is tried in every cycle, and the long ones take turns.
            # One that is shorter than a meter's refresh could put that meter's DER on the wrong side.
            shortest_s = min(snapshot.refresh_s, WINDOWS_S[-1])
            windows_s = [each for each in (WINDOWS_S[0], WINDOWS_S[1 + self._cycles % 2]) if each >= shortest_s]
            if not any(map(self._split, windows_s)) and self._is_inferred:
                self._join()
        if self._names:
            self._board.report(EventName.ISLANDS_SPLIT, detail=self._names)

    def apart(self, label: int) -> float:
        """How far from its target an island's frequency is held. A breaker first gets time to reclose in phase."""
        return self._apart[label] if self._is_inferred or self._since * self._period_s >= guards.RETRY_S else 0.0

    def _moment(self, snapshot: Snapshot) -> _Moment:
        """A frequency's error is a meter's own, its rounding, and any recent change that a slow one has yet to show."""
        seconds, moment = snapshot.elapsed_s, _Moment()
        if snapshot.refresh_s:
            last, self._frequencies = self._frequencies, [der.frequency for der in snapshot.ders]
            change = fmean(map(abs, map(sub, self._frequencies, last)))
            self._recent = change + self._recent * max(1 - seconds / snapshot.latency_s, 0.0)
        for last_moment, der, rating in zip(self._history[-1], snapshot.ders, self._rating, strict=True):
            angle, second, unseen_s, error, _, _ = last_moment
            angle, second = angle + der.frequency * seconds, second + der.second_frequency * seconds
            error += ((METER_ERROR + self._recent / 2) * (der.refresh_s > 0) + der.steps[0] / 2) * seconds
            loading = der.power / rating
            moment.append((angle, second, unseen_s + seconds * (not der.seen), error, loading.real, loading.imag))
        return moment

    def _window(self, window_s: float) -> list[_Moment]:
        """Its start, middle and end, if it lies after the last change."""
        span, history = max(2, round(window_s / self._period_s)), self._history
        return [history[-1 - span], history[-1 - span // 2], history[-1]] if self._since > span else []

    def _split(self, window_s: float) -> bool:
        if not (window := self._window(window_s)):
            return False
        ends = list(zip(window[0], window[2], strict=True))
        angles = [end[_ANGLE] - start[_ANGLE] for start, end in ends]
        least = LEAST_SLIP if self._can_slip or window_s < WINDOWS_S[-1] else ANGLE_DROOP_SLIP
        least += 2 * max([end[_ERROR] - start[_ERROR] for start, end in ends])
        if max(angles) - min(angles) < least:
            return False
        unwatched = {
            i for i, (start, end) in enumerate(ends) if end[_UNSEEN] - start[_UNSEEN] >= guards.TRANSIENT_S / 2
        }
        for members in self.layout.members:
            ranked = sorted((i for i in members if i not in unwatched), key=angles.__getitem__)
            gaps = [angles[ahead] - angles[behind] for behind, ahead in pairwise(ranked)]
            if max(gaps, default=0.0) >= least:
                cut = gaps.index(max(gaps)) + 1
                if self._is_slipping(ranked[:cut], ranked[cut:], np.array(window)):
                    self._split_off(ranked[:cut], unwatched.intersection(members))
                    return True
        return False

    def _is_slipping(self, behind: list[int], ahead: list[int], window: Floats) -> bool:
        start, middle, end = window[:, ahead].mean(axis=1) - window[:, behind].mean(axis=1)
        whole, changes = end[_ANGLE] - start[_ANGLE], np.diff(window, axis=0)
        moved = np.hypot(changes[..., _P], changes[..., _Q]).sum(axis=0)
        steady = min((middle - start)[_ANGLE], (end - middle)[_ANGLE]) > whole / 4  # and not one jump
        unmoved = max(moved[ahead].mean(), moved[behind].mean()) < WEAKEST * whole
        # Angle droop turns a group for as long as it is off its share. Across a connection, that ends the excess.
        first, last = -start[_P], -end[_P]
        unshared = not self._can_slip and last > max(first / 2, 2 * ANGLE_DROOP_SLIP / WEAKEST) and first > 0
        confirmed = (end - start)[_SECOND] > whole / 2  # a drifting clock turns only the phasors
        return bool(steady and (unmoved or unshared) and confirmed)

    def _split_off(self, behind: list[int], unwatched: set[int]) -> None:
        """The new label is held the faster, which turns the two back into phase for a reclosure."""
        inferred, ders = self._inferred.copy(), self._site.ders
        inferred[behind], names = inferred.max() + 1, {ders[i].name for i in behind}
        for i in unwatched:  # these go with most of their neighbours
            if 2 * len(names.intersection(ders[i].neighbours)) > len(ders[i].neighbours):
                inferred[i] = inferred[behind[0]]
        self._relabel(inferred)

    def _join(self) -> None:
        """Joined islands stop slipping, or move power as they slip. Angle droop's are simply tried again in a while."""
        inferred, age_s, splits = self._inferred, self._since * self._period_s, len(self.layout.members) - 1
        window_s = min(WINDOWS_S[1] * splits * self._slip / APART, WINDOWS_S[-1])  # more islands slip more slowly
        if not self._can_slip and age_s > guards.NOTICE_S / 2:
            self._relabel(np.zeros_like(inferred))
        elif self._can_slip and age_s > window_s + 1 and (window := self._window(window_s)):
            halves = np.diff(window, axis=0)
            watched = halves[..., _UNSEEN].sum(axis=0) < guards.TRANSIENT_S / 2
            means = {label: halves[:, watched & (inferred == label)].mean(axis=1) for label in set(inferred[watched])}
            for one, other in combinations(sorted(means), 2):
                slip, moved = (means[one] - means[other])[:, [_ANGLE, _P]].T
                unexplained = np.abs(slip) - np.maximum(np.sign(slip) * moved, 0) / WEAKEST
                if (unexplained < self._slip / splits * window_s / 3).all():
                    self._relabel(np.where(inferred == other, one, inferred))
                    break

    def _relabel(self, inferred: Labels) -> None:
        ders, breakers = self._site.ders, self._site.breakers
        zones = {der.zone for der in ders} | {zone for breaker in breakers for zone in breaker.zones}
        group = {zone: i for i, zone in enumerate(sorted(zones, key=str))}
        for breaker, closed in zip(breakers, self._closed, strict=True):
            kept, merged = (group[zone] for zone in breaker.zones)
            group = {zone: kept if closed and label == merged else label for zone, label in group.items()}
        by_breakers = np.array([group[der.zone] if breakers else 0 for der in ders])
        self._inferred, self._since = np.unique(inferred, return_inverse=True)[1], 0
        labels = np.unique(by_breakers * len(ders) + self._inferred, return_inverse=True)[1]
        members = [np.flatnonzero(labels == label).tolist() for label in range(labels.max() + 1)]
        self.layout, self._is_inferred = Layout(labels.tolist(), members), bool(self._inferred.any())
        beyond = bool(breakers) and not set(group.values()) <= set(by_breakers.tolist())
        slips = self._can_slip and (len(members) > 1 or beyond)
        self._apart = (self._slip * slips * np.linspace(-1, 1, len(members))).tolist()
        self._names = " | ".join(", ".join(ders[i].name for i in each) for each in members) if labels.any() else ""
