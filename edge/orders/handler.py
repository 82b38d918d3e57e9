"""Where orders from every source meet. All but `save`, which waits for the disk, runs on the service thread."""

import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future

from edge.cycle.result import Cycle
from edge.orders.client import IN_FORCE_WITHIN_S
from edge.orders.places import Place
from edge.orders.store import OrderFile
from edge.orders.table import OrderTable
from edge.site.file import Site
from edge.site.orders import Orders, Resync
from firmware_bridge.transport import in_background

_SAVE_EVERY_S = 2.0  # unless it is urgent; a master may change its orders all day, and cards wear out
_MAX_TOLD = 3


class OrderHandler:
    def __init__(self, site: Site, places: Sequence[Place]) -> None:
        self.places, self._file = places, OrderFile(places)
        self.place: Place | None = None  # the one that took the socket
        self.table, problems = self._file.load(site)
        # What was left out must not come back at a later start, and a doubt must.
        self._saved = None if problems or self.table.unknown else self.table
        self._save_at = -math.inf
        self._saving_since = math.inf
        self._marking: Future[None] | None = None
        self._deliver: Callable[[Orders], None] = lambda _: None
        self.in_force = self.table.standing  # in the last cycle
        self.tried_serial = self.in_force.serial  # of the last orders that were saved, or could not be
        self.resync = Resync.IDLE  # of the latest attempt, also once it has ended
        self.dropped = "; ".join(problems[:_MAX_TOLD]) + "; and more" * (len(problems) > _MAX_TOLD) or None
        self.unsaved: str | None = None

    def deliver_to(self, deliver: Callable[[Orders], None]) -> None:
        self._deliver = deliver
        deliver(self.table.standing)

    def observe(self, cycle: Cycle) -> None:
        self.in_force = cycle.inputs.orders
        if self.in_force.resync or self.resync not in (Resync.CLOSED, Resync.GAVE_UP):
            self.resync = cycle.resync
        self.change(self.table.after(cycle))

    def change(self, table: OrderTable, urgent: bool = False) -> None:
        if urgent or table.standing.mode != self.table.standing.mode:  # a mode is too grave to wait for the next save
            self._save_at = -math.inf
        self.table = table
        self._deliver(table.standing)

    def should_save(self, now: float) -> bool:
        """Says so once for each try."""
        if due := self.table is not self._saved and now >= self._save_at:
            self._save_at = now + _SAVE_EVERY_S
            if now - self._saving_since > IN_FORCE_WITHIN_S:
                self.give_up_waiting()
        return due

    def save(self) -> None:
        if (table := self.table) is self._saved:
            return
        self._saving_since = time.monotonic()
        try:
            if self.place is None:
                raise OSError(0, "no folder can be written to")
            self._file.save(table, self.place)
            self._saved, self.unsaved = table, None
        except OSError as error:
            self.unsaved = f"cannot write {self.place.file if self.place else 'the orders'}: {error.strerror}"
            self._file.mark_unsaved(table)
        self.tried_serial, self._saving_since = table.standing.serial, math.inf

    def give_up_waiting(self) -> None:
        """The save hangs, so the mark needs a thread of its own. That may hang too, and then one is enough."""
        self.unsaved = "the disk is not keeping up"
        if self._marking is None or self._marking.done():
            self._marking = in_background(lambda: self._file.mark_unsaved(self.table))
