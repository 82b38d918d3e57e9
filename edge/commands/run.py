"""`akooc run`.

It prints one line for each change of mode, each order, and each event raised or cleared. Warnings go to standard error.

With `--log-json`, each line is an object with `at` (monotonic seconds), `kind` (`mode`, `order`, `raised` or
`cleared`), `name`, `der` and `detail`, and for an event raised, `level`, `cause` and `next_step`. A clean stop ends
with one of kind `timing`.
"""

import json
import logging
import signal
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from types import FrameType
from typing import Annotated

import typer

from akooc._files.errors import InputError
from edge.cycle.result import Cycle
from edge.cycle.scheduler import Scheduler
from edge.laws.registry import make_law
from edge.orders.places import places
from edge.service.lock import only_controller
from edge.service.log import Log, standard_streams
from edge.service.loop import run_loop
from edge.service.memory import recall
from edge.service.observers import start_observers
from edge.service.start_check import StartCheck
from edge.site.file import Site, load_site
from firmware_bridge.modbus.links import Links
from firmware_bridge.pmu.sources import open_source

logger = logging.getLogger("akooc")


def command(
    site_file: Annotated[Path, typer.Argument(metavar="SITE.toml")],
    connect_timeout: Annotated[
        float, typer.Option(min=0, help="Give up if a device has not answered in this many seconds. 0 waits for ever.")
    ] = 10.0,
    log_json: Annotated[bool, typer.Option("--log-json", help="Log one JSON object for each change.")] = False,
) -> None:
    """Run the controller until SIGTERM or Ctrl-C."""
    stream = standard_streams()
    logger.setLevel(logging.INFO)
    site = load_site(site_file)
    site = recall(site, places(site_file, site.orders.directory))
    try:
        law = make_law(site.control.law, site.fleet(), site.control.options)
    except InputError as error:
        raise InputError(f"{site_file}: control: {error}") from None
    _warn(site)
    start_check, tally = StartCheck(site, str(site_file), connect_timeout), _Tally()
    sources, links = [open_source(pmu) for pmu in site.pmus], Links(site.buses())  # the loop opens their connections

    def observe(cycle: Cycle) -> None:
        observers(cycle)
        tally(cycle)
        start_check.watch(scheduler, cycle)
        observers.fail(links.lost())
        if observers.failure:
            scheduler.stop()

    scheduler = Scheduler(site, sources, links, [observe], law)
    _stop_on_signals(scheduler)  # before the watchdog is armed, or an early signal would reset the board
    with closing(Log(stream, log_json)) as log:
        with ExitStack() as stack:
            stack.enter_context(only_controller(site_file))
            observers = stack.enter_context(start_observers(site, site_file, log, law))
            for source in sources:
                stack.callback(source.close)
            stack.callback(links.close)
            observers.orders.deliver_to(partial(setattr, scheduler, "orders"))
            run_loop(scheduler, sources, links)
            for name in links.left_raised():
                logger.warning("warning: the inverter of '%s' could not be ramped to its fallback setpoints", name)
        if not start_check.error:
            log.say(tally.summary(log_json))
    if start_check.error:  # outside, since a refusal to start is an orderly stop, which disarms the watchdog
        raise start_check.error


class _Tally:
    def __init__(self) -> None:
        self._cycles = self._late = 0
        self._worst_s = 0.0

    def __call__(self, cycle: Cycle) -> None:
        self._cycles += 1
        self._late += cycle.inputs.late_s > 0.005
        self._worst_s = max(self._worst_s, cycle.inputs.late_s)

    def summary(self, as_json: bool) -> str:
        worst_ms = round(1000 * self._worst_s, 3)
        if as_json:
            return json.dumps(
                {"kind": "timing", "cycles": self._cycles, "late_cycles": self._late, "max_late_ms": worst_ms}
            )
        return f"stopped after {self._cycles} cycles, of which {self._late} began over 5 ms late"


def _warn(site: Site) -> None:
    if site.control.law == "akooc-paper":
        logger.warning("warning: akooc-paper is the method as printed. It fails on the bench and is for study only")
    if guards := site.safety.disabled_guards:
        logger.warning("warning: these guards are off, which is for the bench only: %s", ", ".join(guards))


def _stop_on_signals(scheduler: Scheduler) -> None:
    def stop(number: int, _: FrameType | None) -> None:
        scheduler.stop()
        signal.signal(number, signal.SIG_DFL)  # a second one does not wait for the ramp

    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup ignores it
            signal.signal(number, stop)
