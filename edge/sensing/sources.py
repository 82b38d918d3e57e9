"""Who holds what: for each DER and axis, whether the site file leaves that axis to droop alone just now, and why.

A set that holds the frequency or the voltage wins against any push, at the cost of its own load. So in doubt it counts
as running, and as being in every island.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from edge.sensing.meters import Metered
from edge.sensing.monitor import Board
from edge.site.events import Event, EventName
from edge.site.file import Site
from edge.site.guards import CLEAR_S
from edge.site.meters import AXES, Genset

STOPPED_PU = 0.01  # of its rated current; a set with less is off the bus
STOPPED_S = 1.0  # it must look stopped for this long, since a running set's current can pass through zero

_HELD = (EventName.FREQUENCY_HELD, EventName.VOLTAGE_HELD)


class Holds(NamedTuple):
    """The same object until something in it changes."""

    reasons: tuple[tuple[str, ...], ...]  # for each DER and axis, why the controller must not regulate it, or empty
    running: tuple[bool | None, ...]  # of each genset; None if nothing shows it


class _Watch:
    """Whether one set runs, by its bit and its measurement."""

    def __init__(self, site: Site, genset: Genset) -> None:
        self._least = STOPPED_PU * 1000 * genset.rating_kva / site.base_va
        self._signal = next((i for i, signal in enumerate(site.signals) if signal is genset.running), None)
        self._meter = [meter.name for meter in site.meters].index(genset.name) if genset.measurement else None
        self._running_at = self._stopped_at = -math.inf  # when it was last seen so

    def running(self, now: float, signals: Sequence[bool | None], meters: Sequence[Metered]) -> bool | None:
        """None if nothing shows it."""
        signs = [] if self._signal is None else [signals[self._signal]]
        if self._meter is not None and meters:
            power = meters[self._meter].apparent
            signs.append(None if math.isnan(power) else power > self._least)
        if True in signs:
            self._running_at = now
        elif False in signs:
            self._stopped_at = now
        if now - self._running_at < STOPPED_S:
            return True
        return False if now - self._stopped_at < CLEAR_S else None  # a few lost frames hand nothing over


class Sources:
    def __init__(self, site: Site, board: Board) -> None:
        self._site, self._board, self._index = site, board, {der.name: i for i, der in enumerate(site.ders)}
        self._watches = [_Watch(site, genset) for genset in site.gensets]
        self._running: list[bool | None] = [None] * len(site.gensets)
        self._labels = [0] * len(site.ders)
        self._holds = self._conclude()

    def update(self, signals: Sequence[bool | None], meters: Sequence[Metered], labels: list[int]) -> Holds:
        """`signals` and `meters` are in the site's order, and `labels` gives each DER's island."""
        if self._watches:
            state = [watch.running(self._board.now, signals, meters) for watch in self._watches], labels
            if state != (self._running, self._labels):
                self._running, self._labels = state
                self._holds = self._conclude()
        for event in self._events:
            self._board.report(event.name, event.der, event.detail)
        return self._holds

    def _conclude(self) -> Holds:
        control, self._events = self._site.control, list[Event]()
        reasons = [[control.why_unregulated(axis) for axis in AXES] for _ in self._labels]
        for genset, running in zip(self._site.gensets, self._running, strict=True):
            for k, axis in enumerate(AXES):
                if running is False or not genset.may_hold[k] or control.why_unregulated(axis):
                    continue
                reason = genset.why_held(axis, seen_running=bool(running))
                self._events.append(Event(_HELD[k], genset.name, reason))
                for row, label in zip(reasons, self._labels, strict=True):
                    if not genset.beside or label == self._labels[self._index[genset.beside]]:
                        row[k] = row[k] or reason
        return Holds(tuple(map(tuple, reasons)), tuple(self._running))
