"""All that watches the cycle. The loop only appends each cycle to a ring, and feeds the watchdogs.

One service thread answers every client, and works through the ring in batches. It leaves each wait for a disk or a
pipe to a worker, so that one which stalls holds up nothing else.
"""

import gc
import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import cast

from akooc._files.errors import LinkError
from edge.cycle.result import Cycle, Observer
from edge.laws.protocol import Law
from edge.orders.handler import OrderHandler
from edge.orders.local import LocalServer
from edge.orders.places import places
from edge.orders.scada import ScadaServer
from edge.recording.recorder import Recorder
from edge.service import memory
from edge.service.log import Log
from edge.service.process import apply_process_settings
from edge.service.ring import CycleRing
from edge.service.watchdogs import SystemdNotifier, hardware_watchdog
from edge.service.worker import Worker, report_failure
from edge.site.events import Event, EventName
from edge.site.file import Site
from edge.site.service_tables import beside
from edge.status.advice import Trouble
from edge.status.bounded import Poller
from edge.status.history import History
from edge.status.server import StatusServer
from edge.status.summary import Status

COLLECT_GARBAGE_S = 30.0


@contextmanager
def start_observers(site: Site, site_path: Path, log: Log, law: Law | None = None) -> Iterator["Observers"]:
    """Start what the site asks for. The watchdogs run from here on, so cycles must follow at once."""
    with ExitStack() as stack:
        observers = stack.enter_context(closing(Observers(site, site_path, log, law)))
        apply_process_settings(site.process)
        gc.disable()  # so that no collection falls within a cycle
        stack.callback(gc.unfreeze)
        stack.callback(gc.enable)
        if os.environ.get("NOTIFY_SOCKET"):
            observers.watchdogs.append(stack.enter_context(closing(SystemdNotifier(os.environ))).observe)
        if device := site.process.watchdog_device:  # last, so that it is disarmed before a stop waits for the disk
            observers.watchdogs.append(stack.enter_context(hardware_watchdog(beside(site_path, device))))
        yield observers
        if observers.failure:
            raise LinkError(f"stopped by an internal error: {observers.failure}")


class Observers:
    """The loop calls it with each cycle, and must ramp out and end once there is a `failure`."""

    def __init__(self, site: Site, site_path: Path, log: Log, law: Law | None) -> None:
        self.watchdogs: list[Observer] = []
        self.orders = orders = OrderHandler(site, places(site_path, site.orders.directory))
        self._log, self._ring, self._history = log, CycleRing(site.control.period_s), History(site)
        self._recorder = Recorder(site, site_path, self._ring.wait_for_idle_time) if site.recorder else None
        self._troubles: dict[Trouble, Event] = {}
        self._failure: str | None = None
        self._mode: str | None = None

        status = Status(site, self._history, law, self._recorder)
        self._local = LocalServer(orders, status)
        self._page = StatusServer(site.status.listen, status) if site.status else None
        self._scada = ScadaServer(site, site.scada, orders, status) if site.scada else None
        self._poller = Poller([server for server in (self._local, self._scada, self._page) if server])

        self._saver = Worker("the saving of orders", orders.save)
        model_file = memory.ModelFile(site, self._history, orders)
        self._workers = [self._saver, Worker("the saving of the model", model_file.save, memory.SAVE_S)]
        if self._recorder and site.recorder:
            self._flusher = Worker("the recorder", self._recorder.flush, last_job=self._recorder.close)
            self._flush_s = site.recorder.flush_s
            self._workers.append(self._flusher)
        self._service = Worker("the service thread", self._serve)
        self._all_workers = [self._service, log.worker, *self._workers]
        self._service.ask()

    def __call__(self, cycle: Cycle) -> None:
        self._ring.append(cycle)
        if cycle.raised or cycle.cleared or cycle.mode != self._mode:  # the log should not wait for the next batch
            if self._mode is None:
                gc.freeze()  # so that a collection never walks all that the start has made
            self._mode = cycle.mode
            self._poller.wake()
        for watchdog in self.watchdogs:
            self._guarded("a watchdog", watchdog, cycle)

    @property
    def failure(self) -> str | None:
        return self._failure or next((worker.failure for worker in self._all_workers if worker.failure), None)

    def fail(self, reason: str | None) -> None:
        self._failure = self._failure or reason

    def close(self) -> None:
        self._poller.stop()
        self._service.close()
        self._drain()
        for worker in self._workers:
            worker.close()
        self._poller.close()  # last, since removing the socket waits for its disk

    def _serve(self) -> None:
        flush_at = time.monotonic() + self._flush_s if self._recorder else math.inf
        collect_at = time.monotonic() + COLLECT_GARBAGE_S
        while not self._poller.stopped.is_set():
            self._poller.wait(until=flush_at)
            self._ring.wait_for_idle_time()
            self._drain()
            self._history.extend_trend()
            self._poller.serve(self._ring.wait_for_idle_time)
            if self.orders.should_save(now := time.monotonic()):
                self._saver.ask()
            if now >= flush_at:
                flush_at = now + self._flush_s
                self._flusher.ask()
            if now >= collect_at:
                collect_at = now + COLLECT_GARBAGE_S
                self._ring.wait_for_idle_time()
                gc.collect()

    def _drain(self) -> None:
        troubles, now = self._find_troubles(), time.monotonic()
        for number, ended_at, cycle in self._ring.take():
            if troubles or self._troubles:
                cycle = self._with(troubles, cycle)
            self._guarded("the status or the log", self._follow, cycle, ended_at)
            if self._recorder:
                self._guarded("the recorder", self._recorder.observe, cycle, number, now - ended_at)

    def _follow(self, cycle: Cycle, ended_at: float) -> None:
        self.orders.observe(cycle)
        self._log.tell(self._history.observe(cycle, ended_at))

    def _guarded(self, name: str, observer: Callable[..., None], *arguments: object) -> None:
        try:
            observer(*arguments)
        except Exception as error:
            self._failure = self._failure or report_failure(name, error)

    def _find_troubles(self) -> dict[Trouble, Event]:
        problems = {
            Trouble.RECORDER_FAILING: self._recorder.problem if self._recorder else None,
            Trouble.STATUS_FAILING: self._page.problem if self._page else None,
            Trouble.LOG_FAILING: self._log.problem,
            Trouble.ORDERS_FAILING: self._local.problem or self.orders.unsaved,
            Trouble.ORDERS_UNKNOWN: self.orders.table.unknown,
            Trouble.ORDERS_DROPPED: self.orders.dropped,
            Trouble.SCADA_FAILING: self._scada.problem if self._scada else None,
            Trouble.SCADA_SILENT: self._scada.silence if self._scada else None,
            Trouble.INTERNAL_ERROR: self.failure,
        }
        # Observers use an event's name only as text.
        return {name: Event(cast(EventName, name), detail=problem) for name, problem in problems.items() if problem}

    def _with(self, troubles: dict[Trouble, Event], cycle: Cycle) -> Cycle:
        """The troubles of the process are told as events of the cycle."""
        earlier, self._troubles = self._troubles, troubles
        return replace(
            cycle,
            events=(*cycle.events, *troubles.values()),
            raised=(*cycle.raised, *(event for name, event in troubles.items() if name not in earlier)),
            cleared=(*cycle.cleared, *(event for name, event in earlier.items() if name not in troubles)),
        )
