"""Cycles from the real core, for tests of what observes them."""

import io
import math
import socket
import time
from contextlib import closing, contextmanager

from edge.cycle.controller import Controller
from edge.service.log import Log
from edge.service.observers import start_observers
from tests.edge.sites import inputs, sample

ODD_NAME = '<b>"Süd"</b> [red]\\'  # means something in HTML, rich markup and a metric's label


def run_core(site, count, start_s=0.0):
    """The cycles of a site whose load swings a little, so that every setpoint depends on the inputs."""
    core, cycles = Controller(site), []
    for number in range(count):
        time_s = start_s + number * site.control.period_s
        reading = sample(time_s, kva=complex(40 + 3 * math.sin(number / 9), 10), hz=49.95)
        cycles.append(core.step(inputs(time_s, [reading] * len(site.ders))))
    return cycles


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


def eventually(condition, within_s=20.0):
    deadline = time.monotonic() + within_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return result


@contextmanager
def observing(site, path, law=None):
    """All that `akooc run` starts beside its loop. Yields what the loop calls with each cycle."""
    with closing(Log(io.StringIO(), as_json=False)) as log, start_observers(site, path, log, law) as observers:
        yield observers
