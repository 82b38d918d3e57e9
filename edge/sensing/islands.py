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
from typing import NamedTuple

import numpy as np

from edge.sensing.monitor import Board
from edge.sensing.snapshot import Snapshot
from edge.site import guards
from edge.site.events import EventName
from edge.site.file import Site
from edge.site.fleet import Flags, Floats, Labels

WINDOWS_S = (0.3, 1.2, guards.RETRY_S)  # a slower slip needs a longer look
LEAST_SLIP = 0.12  # rad in a window; well above the angles' noise
ANGLE_DROOP_SLIP = 0.04  # rad; under angle droop an island slips only a little, and ever more slowly
WEAKEST = 0.5  # of the rating for each radian; a weaker connection counts as none
METER_ERROR = math.tau * 0.01  # rad/s; of a usual meter's frequency
APART = math.tau * 0.017  # rad/s; a relay's window comes round in a minute, and no load or clock is troubled


class _Moment(NamedTuple):
    turned: Floats  # running totals: the angle, by the second opinion too; the seconds unmeasured; the angle's error
    loading: Floats  # P and Q, of the rating


class Islands:
    def __init__(self, site: Site, board: Board) -> None:
        fleet, count = site.fleet(), len(site.ders)
        self._site, self._board, self._rating = site, board, fleet.rating
        self._can_slip = bool(np.isinf(fleet.angle_tau_s).all())
        first = _Moment(np.zeros((4, count)), np.zeros((2, count)))
        self._history = deque([first], maxlen=round(WINDOWS_S[-1] / fleet.period_s) + 3)
        self._closed = [True] * len(site.breakers)
        self._inferred: Labels = np.zeros(count, dtype=np.intp)
        self._since, self._cycles = 0, 0  # snapshots since the last change, and in all
        self.labels: Labels = np.zeros(count, dtype=np.intp)  # a new array at each change
        self._apart = np.zeros(count)
        self._names, self._frequency, self._recent = "", np.zeros(count), 0.0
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
            rates = np.array([snapshot.deviation[0], snapshot.second_frequency, ~snapshot.seen, self._error(snapshot)])
            turned = self._history[-1].turned + rates * snapshot.elapsed_s
            self._history.append(_Moment(turned, snapshot.power / self._rating))
            self._since, self._cycles = self._since + 1, self._cycles + 1
            # The short window is tried in every cycle, and the long ones take turns.
            if not (self._split(WINDOWS_S[0]) or self._split(WINDOWS_S[1 + self._cycles % 2])) and self._inferred.any():
                self._join()
        if self._names:
            self._board.report(EventName.ISLANDS_SPLIT, detail=self._names)

    def _error(self, snapshot: Snapshot) -> Floats:
        """Of each frequency: a meter's own, its rounding, and any recent change that a slow one has yet to show."""
        if not np.count_nonzero(refresh_s := snapshot.refresh_s):
            return refresh_s
        change, self._frequency = np.abs(snapshot.deviation[0] - self._frequency).max(), snapshot.deviation[0]
        self._recent = change + self._recent * max(1 - snapshot.elapsed_s / snapshot.latency_s, 0.0)
        return (METER_ERROR + self._recent / 2) * (refresh_s > 0) + snapshot.steps[0] / 2

    @property
    def apart(self) -> Floats:
        """How far from its target each DER's frequency is to be held. A breaker first gets time to reclose in phase."""
        waiting = self._since * self._site.control.period_s < guards.RETRY_S and not self._inferred.any()
        return 0 * self._apart if waiting else self._apart

    def _window(self, window_s: float) -> tuple[_Moment, _Moment, _Moment] | None:
        """Its start, middle and end, if it lies after the last change."""
        span, history = max(2, round(window_s / self._site.control.period_s)), self._history
        return (history[-1 - span], history[-1 - span // 2], history[-1]) if self._since > span else None

    def _split(self, window_s: float) -> bool:
        if not (window := self._window(window_s)):
            return False
        least = LEAST_SLIP if self._can_slip or window_s < WINDOWS_S[-1] else ANGLE_DROOP_SLIP
        angle, _, unseen_s, error = window[2].turned - window[0].turned
        least += 2 * max(error.tolist())
        if max(each := angle.tolist()) - min(each) < least:
            return False
        watched = unseen_s < guards.TRANSIENT_S / 2
        for label in range(self.labels.max() + 1):
            members = np.flatnonzero(watched & (self.labels == label))
            members = members[np.argsort(angle[members])]
            gaps = np.diff(angle[members])
            if gaps.size and gaps.max() >= least:
                behind, ahead = np.split(members, [gaps.argmax() + 1])
                if self._is_slipping(behind, ahead, window):
                    self._split_off(behind, ~watched & (self.labels == label))
                    return True
        return False

    def _is_slipping(self, behind: Labels, ahead: Labels, window: tuple[_Moment, ...]) -> bool:
        start, middle, end = (each.turned[:2, ahead].mean(1) - each.turned[:2, behind].mean(1) for each in window)
        whole, by_second_opinion = end - start
        moved = np.sum([np.hypot(*(after.loading - before.loading)) for before, after in pairwise(window)], axis=0)
        steady = min(middle[0] - start[0], end[0] - middle[0]) > whole / 4  # and not one jump
        unmoved = max(moved[ahead].mean(), moved[behind].mean()) < WEAKEST * whole
        # Angle droop turns a group for as long as it is off its share. Across a connection, that ends the excess.
        first, last = (each.loading[0, behind].mean() - each.loading[0, ahead].mean() for each in window[::2])
        unshared = not self._can_slip and last > max(first / 2, 2 * ANGLE_DROOP_SLIP / WEAKEST) and first > 0
        return bool(
            steady and (unmoved or unshared) and by_second_opinion > whole / 2
        )  # a drifting clock turns only the phasors

    def _split_off(self, behind: Labels, unwatched: Flags) -> None:
        """The new label is held the faster, which turns the two back into phase for a reclosure."""
        inferred, ders = self._inferred.copy(), self._site.ders
        inferred[behind], names = inferred.max() + 1, {ders[i].name for i in behind}
        for i in np.flatnonzero(unwatched):  # these go with most of their neighbours
            if 2 * len(names.intersection(ders[i].neighbours)) > len(ders[i].neighbours):
                inferred[i] = inferred[behind[0]]
        self._relabel(inferred)

    def _join(self) -> None:
        """Joined islands stop slipping, or move power as they slip. Angle droop's are simply tried again in a while."""
        inferred, age_s = self._inferred, self._since * self._site.control.period_s
        window_s = min(
            WINDOWS_S[1] * self.labels.max() * self._slip / APART, WINDOWS_S[-1]
        )  # more islands slip more slowly
        if not self._can_slip and age_s > guards.NOTICE_S / 2:
            self._relabel(np.zeros_like(inferred))
        elif self._can_slip and age_s > window_s + 1 and (window := self._window(window_s)):
            watched = (window[2].turned - window[0].turned)[2] < guards.TRANSIENT_S / 2
            sizes = np.bincount(inferred, watched)
            means = np.where(sizes, 1 / sizes.clip(1), np.nan)[:, None] * (np.unique(inferred)[:, None] == inferred)
            halves = [((b.turned - a.turned)[0], (b.loading - a.loading)[0]) for a, b in pairwise(window)]
            turned, moved = (np.array(halves) * watched @ means.T).transpose(1, 2, 0)
            for one, other in combinations(range(len(sizes)), 2):
                slip = turned[one] - turned[other]
                unexplained = np.abs(slip) - np.maximum(np.sign(slip) * (moved[one] - moved[other]), 0) / WEAKEST
                if (unexplained < self._slip / self.labels.max() * window_s / 3).all():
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
        labels = self.labels = np.unique(by_breakers * len(ders) + self._inferred, return_inverse=True)[1]
        beyond = bool(breakers) and not set(group.values()) <= set(by_breakers.tolist())
        rank = np.linspace(-1, 1, labels.max() + 1) * (labels.any() or beyond)
        self._apart = self._slip * rank[labels] * self._can_slip
        islands = (np.flatnonzero(labels == label) for label in range(labels.max() + 1))
        self._names = " | ".join(", ".join(ders[i].name for i in each) for each in islands) if labels.any() else ""
