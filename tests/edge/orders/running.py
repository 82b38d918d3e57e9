"""The real cycle and servers on steady inputs, in a thread."""

import json
import threading
import time
from collections import deque
from contextlib import contextmanager
from dataclasses import replace

import tomli_w

from edge.cycle.controller import Controller
from edge.site.file import load_site
from tests.cli import akooc
from tests.edge.cycles import observing
from tests.edge.sites import inputs, site_tables


def site_file(folder, **keys):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "site.toml").write_text(tomli_w.dumps(site_tables(**keys)))
    return folder / "site.toml"


def standing(cycles):
    return cycles[-1].inputs.orders.values


def events(path):
    return {event["name"] for event in json.loads(akooc("status", path, "--json")[1])["events"]}


@contextmanager
def running(path):
    """Yields the list of cycles so far."""
    site, cycles, stop = load_site(path), [], threading.Event()
    controller, delivered = Controller(site), deque(maxlen=1)

    def step():
        cycles.append(controller.step(replace(inputs(time.monotonic()), orders=delivered[0])))
        observe(cycles[-1])

    def loop():
        while not stop.wait(site.control.period_s):
            step()

    with observing(site, path) as observe:
        observe.orders.deliver_to(delivered.append)
        step()
        (thread := threading.Thread(target=loop)).start()
        try:
            yield cycles
        finally:
            stop.set()
            thread.join()
