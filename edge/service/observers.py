"""Starting and stopping all that watches the cycle."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from edge.cycle import Observer
from edge.operations import beside
from edge.service.process import apply_process_settings
from edge.service.systemd import notify_systemd
from edge.service.watchdog import hardware_watchdog
from edge.site import Site


@contextmanager
def start_observers(site: Site, site_path: Path, design: Callable[[], Any]) -> Iterator[list[Observer]]:
    """Start what the site asks for. The watchdogs run from here on, so cycles must follow at once."""
    with ExitStack() as stack:
        observers: list[Observer] = []
        apply_process_settings(site.process)
        if os.environ.get("NOTIFY_SOCKET"):
            observers.append(stack.enter_context(notify_systemd(os.environ)))
        if device := site.process.watchdog_device:
            observers.append(stack.enter_context(hardware_watchdog(beside(site_path, device))))
        yield observers
