"""The first stage: all that this cycle knows of the site."""

import math
from typing import NamedTuple

import numpy as np

from edge.sensing.battery import Battery
from edge.sensing.inputs import Inputs, Sent
from edge.sensing.islands import Islands
from edge.sensing.link import Link
from edge.sensing.meters import Metered, Meters
from edge.sensing.monitor import Board, Monitors
from edge.sensing.rival import RivalMonitor
from edge.sensing.snapshot import Measurements, Snapshot
from edge.sensing.sources import Holds, Sources
from edge.site import guards
from edge.site.events import EventName
from edge.site.file import Site
from edge.site.fleet import Flags, Floats, Labels, droops
from firmware_bridge.modbus.inverters import Capability


class Sensed(NamedTuple):
    """Arrays have a column for each DER, and those with two rows have one for each axis."""

    inputs: Inputs
    snapshot: Snapshot | None  # None without enough new and sound data
    fault_current: bool
    in_force: Floats  # the setpoints that the inverters have
    by_droop: Floats  # the ones that their droop laws show, from samples that are not cross-checked; NaN if unknown
    power: Floats  # one row: P from the same samples
    running: Flags
    engaged: Flags  # it can be commanded, and got a setpoint in the last cycle; in shadow mode, would have
    ready: Flags  # it is engaged, or can be taken over now without a bump
    answering: Flags  # it can be commanded, and its link is up
    certain: Flags  # of its setpoint in force
    reverting: bool  # some inverter that can be commanded is on a ramp of its own
    island: Labels  # the same object until the islands change
    apart: Floats  # how far from its target each DER's frequency is to be held, in rad/s
    in_sight: Flags  # some PMU in the DER's island is usable
    holds: Holds  # the axes that are left to a listed source
    meters: tuple[Metered, ...]  # in the order of `Site.meters`
    stated: tuple[Capability | None, ...]  # what is believed of each inverter's limits and battery


class Sensing:
    def __init__(self, site: Site, board: Board) -> None:
        self._site, self._board, self._droops = site, board, droops(site.fleet())
        self._links = [Link(site, der, board) for der in site.ders]
        self._measurements, self._islands = Measurements(site, board), Islands(site, board)
        self._meters, self._sources, self._rival = Meters(site), Sources(site, board), RivalMonitor(site, board)
        self._batteries, self._monitors = [Battery(der, board) for der in site.ders], Monitors(board)
        self._snapshot: Snapshot | None = None

    def read(self, inputs: Inputs, sent: Sent) -> Sensed:
        self._board.now, links, islands = inputs.now, self._links, self._islands
        stalled, yielding = self._check_own_state(inputs), self._rival.check(inputs)
        # After a stall the inverters may have reverted, so none counts as engaged.
        was_engaged = [False] * len(links) if stalled or yielding else sent.engaged.tolist()
        self._snapshot = None if stalled else self._snapshot
        self._update_links(inputs, sent, was_engaged)
        rows = [
            (
                link.available and was,
                link.available and (was or (link.no_unseen_ramp and not link.reverting)),
                link.answering,
            )
            for link, was in zip(links, was_engaged, strict=True)
        ]
        engaged, ready, answering = np.array(rows).T & (not yielding)
        running, in_force = [i for i, link in enumerate(links) if link.running], [link.in_force for link in links]
        meters = self._meters.read(inputs) if inputs.meters else ()
        snapshot = self._snapshot = self._measurements.check(inputs, meters, running, in_force, islands.labels.tolist())
        islands.update(snapshot, self._measurements.fault_current, inputs.signals)
        by_droop = self._measurements.by_droop()
        for battery, status in zip(self._batteries, inputs.inverters, strict=True):
            battery.check(status)
        return Sensed(
            inputs=inputs,
            snapshot=snapshot,
            fault_current=self._measurements.fault_current,
            in_force=np.array(in_force).view(float).reshape(-1, 2).T,
            by_droop=by_droop[:2],
            power=by_droop[2],
            running=np.array([link.running for link in links]),
            engaged=engaged,
            ready=ready,
            answering=answering,
            certain=np.array([link.certain for link in links]),
            reverting=any(link.available and link.reverting for link in links),
            island=islands.labels,
            apart=islands.apart,
            in_sight=_in_sight(snapshot, islands.labels),
            holds=self._sources.update(inputs.signals, meters, islands.labels),
            meters=meters,
            stated=tuple([battery.stated for battery in self._batteries]),
        )

    def _check_own_state(self, inputs: Inputs) -> bool:
        """Say whether the controller has stalled."""
        site, late_ms = self._site, 1000 * inputs.late_s
        if inputs.stopping:
            self._board.report(EventName.STOPPING, detail="asked to stop")
        if site.permissive:
            self._monitors.check(guards.GRID_TIED, inputs.signals[-1] is False)
            self._monitors.check(guards.NO_PERMISSIVE, inputs.signals[-1] is None)
        stalled = self._monitors.check(guards.STALLED, inputs.late_s > site.safety.stale_s, late_ms)
        self._monitors.check(guards.LATE, inputs.late_s > site.control.period_s and not stalled, late_ms)
        return stalled

    def _update_links(self, inputs: Inputs, sent: Sent, was_engaged: list[bool]) -> None:
        by_droop = [complex(math.nan, math.nan)] * len(was_engaged)
        if (seen := self._snapshot) and not (sent.written and all(was_engaged)):
            implied = np.where(seen.measured, seen.power + seen.deviation / self._droops, np.nan)
            by_droop = list(map(complex, *implied.tolist()))
        setpoints = map(complex, *sent.setpoints.tolist())
        each = zip(self._links, inputs.inverters, setpoints, was_engaged, by_droop, strict=True)
        for link, status, setpoint, was, its_by_droop in each:
            link.update(status, setpoint if was and sent.written else None, its_by_droop)


def _in_sight(snapshot: Snapshot | None, island: Labels) -> Flags:
    if snapshot is None:
        return np.zeros(len(island), dtype=bool)
    return (np.bincount(island, snapshot.seen)[island] > 0) & ~snapshot.adrift
