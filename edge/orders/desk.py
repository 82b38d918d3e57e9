"""Where orders from every source meet. The cycle never takes the lock, and only one thread waits for the disk."""

import math
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

from edge.cycle.result import Cycle
from edge.orders.book import Book
from edge.orders.places import Place
from edge.orders.store import load, save
from edge.site.file import Site
from edge.site.orders import Orders, Resync

_LOOK_S = 0.25
_SAVE_EVERY_S = 2.0  # unless somebody waits for it; a master may change its orders all day, and cards wear out
_POLL_S = 0.01
_MAX_TOLD = 3


class Desk:
    def __init__(self, site: Site, places: Sequence[Place]) -> None:
        self.places = places
        self.place: Place | None = None  # the one that took the socket
        self.book, problems = load(site, [place.file for place in places])
        self._saved = None if problems else self.book  # what was left out must not come back at a later start
        self._tried, self._tried_at = self.book, -math.inf
        self._deliver: Callable[[Orders], None] = lambda _: None
        self._lock = threading.Lock()
        self._wake, self._stop = threading.Event(), threading.Event()
        self._heartbeat_s = site.scada.heartbeat_s if site.scada else 0.0
        self._beat: int | None = None
        self._beat_at = time.monotonic() if self.book.scada.given else -math.inf  # the master has time to reconnect
        self._cycle: Cycle | None = None
        self.resync = Resync.IDLE  # of the latest attempt, also once it has ended
        self.dropped = "; ".join(problems[:_MAX_TOLD]) + "; and more" * (len(problems) > _MAX_TOLD) or None
        self.unsaved: str | None = None
        self.expired: str | None = None
        self.thread = threading.Thread(target=self._run, name="orders", daemon=True)

    def __enter__(self) -> Self:
        self.thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._wake.set()
        self.thread.join(3.0)

    def deliver_to(self, deliver: Callable[[Orders], None]) -> None:
        with self._lock:
            self._deliver = deliver
            deliver(self.book.standing)

    def observe(self, cycle: Cycle) -> None:
        self._cycle = cycle
        if cycle.inputs.orders.resync or self.resync not in (Resync.CLOSED, Resync.GAVE_UP):
            self.resync = cycle.resync

    def give(self, settings: Mapping[str, Any], origin: str, until: float) -> bool:
        """Says whether a cycle has taken the order in by `until`. It is on the disk by then, or `unsaved` says why."""
        with self._lock:
            self._change(self.book.give(settings, origin))
            serial, self.dropped = self.book.standing.serial, None
        self._wake.set()
        while True:
            in_force = self._cycle is not None and self._cycle.inputs.orders.serial >= serial
            if in_force and self._tried.standing.serial >= serial:
                return True
            if time.monotonic() > until or self._stop.is_set():
                if self._tried.standing.serial < serial:
                    self.unsaved = "the disk is not keeping up"
                return in_force
            time.sleep(_POLL_S)

    @property
    def master_alive(self) -> bool:
        return time.monotonic() - self._beat_at <= self._heartbeat_s

    @property
    def heartbeat(self) -> int:
        return self._beat or 0

    @property
    def in_force(self) -> Orders:
        return self._cycle.inputs.orders if self._cycle else self.book.standing

    def beat(self, heartbeat: int) -> None:
        with self._lock:
            self._expire()
            if heartbeat != self._beat:  # a gateway goes on repeating a dead master's last value
                self._beat, self._beat_at, self.expired = heartbeat, time.monotonic(), None

    def give_by_scada(self, settings: Mapping[str, Any], origin: str) -> bool:
        """Says whether the master's heartbeat is alive. Without one, it can give no order."""
        with self._lock:
            if alive := self.master_alive:
                self._change(self.book.give_by_scada(settings, origin))
            return alive

    def _change(self, book: Book) -> None:
        self.book = book
        self._deliver(book.standing)

    def _expire(self) -> None:
        if self.book.scada.given and not self.master_alive:
            self.expired = f"no heartbeat for {self._heartbeat_s:g} s"
            self._change(self.book.expired())

    def _run(self) -> None:
        while not self._stop.is_set():
            awaited = self._wake.wait(_LOOK_S)
            self._wake.clear()
            with self._lock:
                self._expire()
                if self._cycle:
                    self._change(self.book.after(self._cycle))
            if awaited or time.monotonic() - self._tried_at >= _SAVE_EVERY_S:
                self._save()
        self._save()

    def _save(self) -> None:
        if (book := self.book) is self._saved:
            return
        try:
            if self.place is None:
                raise OSError(0, "no folder can be written to")
            save(book, self.place.file)
        except OSError as error:
            self.unsaved = f"cannot write {self.place.file if self.place else 'the orders'}: {error.strerror}"
        else:
            self._saved, self.unsaved = book, None
        self._tried, self._tried_at = book, time.monotonic()
