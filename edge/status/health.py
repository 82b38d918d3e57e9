"""Whether the controller is doing its job, and if not, why."""

from typing import NamedTuple

from edge.cycle.result import Cycle
from edge.protection.supervisor import EVENT_CLASSES, Severity
from edge.site.events import EventName, Mode
from edge.site.file import Site
from edge.site.meters import AXES, Genset

_WORKING = (Mode.SHADOW, Mode.CONTROL, Mode.DEGRADED)
_LIMITING = (EventName.DER_LIMITED, EventName.BATTERIES_LOW)


class Condition(NamedTuple):
    reason: str
    qualifier: str = ""  # what the mode alone would hide
    healthy: bool = False
    standing_by: bool = False  # the grid or running gensets leave it nothing to regulate
    limited: bool = False  # it would be healthy, but for a device's limit or state of charge


def standing_by(cycle: Cycle) -> bool:
    """Whether the grid, and nothing else, keeps the controller from controlling."""
    keeping = (
        e.name for e in cycle.events if e.name in EVENT_CLASSES and EVENT_CLASSES[e.name].severity >= Severity.BLIND
    )
    return cycle.mode in (Mode.WAITING, Mode.FALLBACK) and set(keeping) == {EventName.GRID_TIED}


def condition(site: Site, cycle: Cycle | None, islands: list[int]) -> Condition:
    """`islands` has a label for each DER."""
    if cycle is None:
        return Condition("starting")
    if standing_by(cycle):
        return Condition(cycle.reason, standing_by=True)
    barred = site.usual_mode != site.control.mode  # it is meant to control, and may not write
    if barred or cycle.mode not in _WORKING:
        return Condition(cycle.reason)
    states = list(zip(site.gensets, cycle.running, strict=True))
    if names := _holding_all(site, [genset for genset, running in states if running], islands):
        return Condition(f"every regulated axis is left to {names}", "standing by", standing_by=True)
    if names := _holding_all(site, [genset for genset, running in states if running is not False], islands):
        reason = f"every regulated axis is left to {names}, since nothing shows whether a set has stopped"
        return Condition(reason, "not regulating")
    if limit := next((event for event in cycle.events if event.name in _LIMITING), None):
        return Condition(limit.describe(), "limited", limited=True)
    if cycle.trial and cycle.mode is Mode.CONTROL:
        reason = "testing whether an unlisted source holds the frequency, by moving it 30 mHz for some seconds"
        return Condition(reason, healthy=True)
    return Condition(cycle.reason, healthy=True)


def _holding_all(site: Site, gensets: list[Genset], islands: list[int]) -> str:
    """The names of the sets that hold something, if together they hold every regulated axis of every island."""
    island_of = dict(zip((der.name for der in site.ders), islands, strict=True))
    names: dict[str, None] = {}
    for k, axis in enumerate(AXES):
        if site.control.why_unregulated(axis):
            continue
        holders = [genset for genset in gensets if genset.may_hold[k]]
        reached = {island_of[genset.beside] if genset.beside else None for genset in holders}
        if None not in reached and reached != set(islands):
            return ""
        names |= dict.fromkeys(genset.name for genset in holders)
    return ", ".join(names)
