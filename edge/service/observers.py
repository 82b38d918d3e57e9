"""Starting and stopping all that watches the cycle."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from akooc._files.errors import LinkError
from edge.cycle.lull import Lull
from edge.laws.lqr import Design
from edge.recording.recorder import Recorder
from edge.service.caretaker import Caretaker
from edge.service.process import apply_process_settings
from edge.service.systemd import notify_systemd
from edge.service.watchdog import hardware_watchdog
from edge.site.file import Site
from edge.site.service_tables import beside
from edge.status.advice import Trouble


@contextmanager
def start_observers(site: Site, site_path: Path, design: Callable[[], Design | None]) -> Iterator[Caretaker]:
    """Start what the site asks for. The watchdogs run from here on, so cycles must follow at once."""
    with ExitStack() as stack:
        lull = Lull(site.control.period_s)
        caretaker = Caretaker()
        caretaker.add("the lull", lull.observe)
        side_threads: list[threading.Thread] = []
        recorder = None
        if site.recorder:
            recorder = stack.enter_context(Recorder(site, site_path, lull))
            caretaker.add("the recorder", recorder.observe, recorder.thread)
            caretaker.watch(Trouble.RECORDER_FAILING, lambda: recorder.problem if recorder else None)
            side_threads.append(recorder.thread)
        if site.status:
            # Imported here so that a site without a status page does not hold it in memory.
            from edge.status.routes import status_server

            server, observer = status_server(site, site.status, design, recorder, lull)
            side_threads.append(stack.enter_context(server).thread)
            caretaker.add("the status page", observer, server.thread)
            caretaker.watch(Trouble.STATUS_FAILING, lambda: server.problem)
        apply_process_settings(site.process, side_threads)
        if os.environ.get("NOTIFY_SOCKET"):
            caretaker.add("the link to systemd", stack.enter_context(notify_systemd(os.environ)))
        # Last, so that it is disarmed before a stop waits for the disk.
        if device := site.process.watchdog_device:
            caretaker.add("the watchdog", stack.enter_context(hardware_watchdog(beside(site_path, device))))
        yield caretaker
        if caretaker.failure:
            raise LinkError(f"stopped by an internal error: {caretaker.failure}")
