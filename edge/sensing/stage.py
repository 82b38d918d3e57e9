"""The first stage: all that this cycle knows of the site."""

from typing import NamedTuple

from edge.sensing.battery import Battery
from edge.sensing.inputs import Inputs, Sent
from edge.sensing.islands import Islands, Layout
from edge.sensing.link import Link
from edge.sensing.measured import Snapshot
from edge.sensing.meters import Metered, Meters
from edge.sensing.monitor import Board, Monitors
from edge.sensing.nameplate import Nameplate, nameplates
from edge.sensing.rival import RivalMonitor
from edge.sensing.screening import Raw
from edge.sensing.snapshot import Measurements
from edge.sensing.sources import Holds, Sources
from edge.site import guards
from edge.site.events import EventName
from edge.site.file import Site
from firmware_bridge.modbus.inverters import Capability, InverterStatus
from firmware_bridge.value import value


@value
class DerState:
    """What is known of one DER with or without a snapshot."""

    plate: Nameplate
    status: InverterStatus
    link: Link
    stated: Capability | None  # what is believed of its limits and its battery
    unchecked: Raw  # its newest values, which are not cross-checked; NaN if unknown
    disputed: bool  # its instrument has been contradicted
    in_sight: bool  # some instrument in its island is usable
    apart: float  # how far from its target its frequency is to be held, in rad/s


class Sensed(NamedTuple):
    inputs: Inputs
    ders: list[DerState]
    snapshot: Snapshot | None  # None without enough new and sound data
    fault_current: bool
    islands: Layout
    holds: Holds  # the axes that are left to a listed source
    meters: tuple[Metered, ...]  # in the order of `Site.meters`
    stated: tuple[Capability | None, ...]  # of all the DERs, to tell at a glance whether any has changed


class Sensing:
    def __init__(self, site: Site, board: Board) -> None:
        self._site, self._board, self._plates = site, board, nameplates(site)
        self._links = [Link(site, plate, board) for plate in self._plates]
        self._measurements, self._islands = Measurements(site, board), Islands(site, board)
        self._meters, self._sources, self._rival = Meters(site), Sources(site, board), RivalMonitor(site, board)
        self._batteries, self._monitors = [Battery(der, board) for der in site.ders], Monitors(board)
        self._snapshot: Snapshot | None = None

    def read(self, inputs: Inputs, sent: Sent) -> Sensed:
        self._board.now, measurements, islands = inputs.now, self._measurements, self._islands
        self._update_links(inputs, sent, self._has_stalled(inputs), self._rival.check(inputs))
        meters = self._meters.read(inputs) if inputs.meters else ()
        snapshot = self._snapshot = measurements.check(inputs, meters, self._links, islands.layout)
        islands.update(snapshot, measurements.fault_current, inputs.signals)
        labels, ders = islands.layout.labels, []
        in_sight = {label for label, der in zip(labels, snapshot.ders, strict=True) if der.seen} if snapshot else set()
        for i, status in enumerate(inputs.inverters):
            sighted = snapshot is not None and labels[i] in in_sight and not snapshot.ders[i].adrift
            fixed, stated = (self._plates[i], status, self._links[i]), self._batteries[i].check(status)
            measured = measurements.unchecked(i), measurements.disputed(i), sighted
            ders.append(DerState(*fixed, stated, *measured, islands.apart(labels[i])))
        holds, all_stated = self._sources.update(inputs.signals, meters, labels), tuple([der.stated for der in ders])
        return Sensed(inputs, ders, snapshot, measurements.fault_current, islands.layout, holds, meters, all_stated)

    def _has_stalled(self, inputs: Inputs) -> bool:
        """It also reports the rest of the controller's own state."""
        site, late_ms = self._site, 1000 * inputs.late_s
        if inputs.stopping:
            self._board.report(EventName.STOPPING, detail="asked to stop")
        if site.permissive:
            self._monitors.check(guards.GRID_TIED, inputs.signals[-1] is False)
            self._monitors.check(guards.NO_PERMISSIVE, inputs.signals[-1] is None)
        stalled = self._monitors.check(guards.STALLED, inputs.late_s > site.safety.stale_s, late_ms)
        self._monitors.check(guards.LATE, inputs.late_s > site.control.period_s and not stalled, late_ms)
        return stalled

    def _update_links(self, inputs: Inputs, sent: Sent, stalled: bool, yielding: bool) -> None:
        """After a stall the inverters may have reverted, so none counts as engaged."""
        for i, (link, last) in enumerate(zip(self._links, sent.ders, strict=True)):
            seen = self._snapshot.ders[i] if self._snapshot and not stalled else None
            engaged = last.engaged and not (stalled or yielding)
            link.update(inputs.inverters[i], last if engaged else None, sent.written, seen)
            if yielding:
                link.ready = link.answering = False
