"""The one observer that runs all the others, so that no failure of theirs cuts a cycle short."""

import logging
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import cast

from edge.cycle.result import Cycle, Observer
from edge.site.events import Event, EventName
from edge.status.advice import Trouble

_log = logging.getLogger("akooc")

Probe = Callable[[], str | None]  # what is wrong now, if anything


class Caretaker:
    """Adds the troubles of the process to each cycle's events. Once there is a `failure`, the process must end."""

    def __init__(self) -> None:
        self.failure: str | None = None
        self._observers: list[tuple[str, Observer]] = []
        self._probes: list[tuple[Trouble, Probe]] = []
        self._told: dict[Trouble, Event] = {}

    def add(self, name: str, observer: Observer, thread: threading.Thread | None = None) -> None:
        """A `thread` must be running already."""
        self._observers.append((name, observer))
        if thread:
            self.watch_thread(name, thread)

    def watch_thread(self, name: str, thread: threading.Thread) -> None:
        self.watch(Trouble.INTERNAL_ERROR, lambda: None if thread.is_alive() else f"the thread of {name} stopped")

    def watch(self, trouble: Trouble, probe: Probe) -> None:
        self._probes.append((trouble, probe))

    def __call__(self, cycle: Cycle) -> None:
        cycle = self._with_troubles(cycle)
        for name, observer in self._observers.copy():
            try:
                observer(cycle)
            except Exception as error:
                self._observers.remove((name, observer))
                self.failure = self.failure or f"{name} failed: {error!r}"
                _log.exception("%s failed", name)

    def _with_troubles(self, cycle: Cycle) -> Cycle:
        found = {trouble: problem for trouble, probe in self._probes if (problem := probe())}
        if failure := self.failure or found.get(Trouble.INTERNAL_ERROR):
            self.failure = found[Trouble.INTERNAL_ERROR] = failure
        if not found and not self._told:
            return cycle
        # Observers use an event's name only as text.
        told, self._told = self._told, {t: Event(cast(EventName, t), detail=problem) for t, problem in found.items()}
        return replace(
            cycle,
            events=(*cycle.events, *self._told.values()),
            raised=(*cycle.raised, *(event for trouble, event in self._told.items() if trouble not in told)),
            cleared=(*cycle.cleared, *(event for trouble, event in told.items() if trouble not in found)),
        )
