"""The second stage: do the inverters act, and is the result calm and within their ratings?"""

from itertools import compress
from typing import NamedTuple

import numpy as np

from edge.protection.oscillation import OscillationMonitor
from edge.protection.response import ResponseMonitor
from edge.sensing.debounce import Debounce
from edge.sensing.inputs import Sent
from edge.sensing.stage import Sensed
from edge.site.events import Event, EventName, Events
from edge.site.file import Site
from edge.site.fleet import Flags


class Findings(NamedTuple):
    controlled: Flags  # the DERs that the law may move
    events: Events


class Protection:
    def __init__(self, site: Site) -> None:
        self._names, overload = [der.name for der in site.ders], site.guards().overload
        self._oscillation, self._response = OscillationMonitor(site), ResponseMonitor(site)
        self._most, self._over = overload.told * site.fleet().rating, [Debounce(overload.told_s, 0) for _ in site.ders]

    def judge(self, sensed: Sensed, sent: Sent) -> Findings:
        now, snapshot = sensed.inputs.now, sensed.snapshot
        events = self._oscillation.check(now, snapshot if sent.controlling else None)
        if not snapshot:
            return Findings(sensed.in_sight, events)
        idle = self._response.idle(now, snapshot, sensed.in_force, sensed.engaged & sensed.in_sight & sent.controlling)
        above = (np.abs(snapshot.power) > self._most).tolist()
        over = [flag.update(now, value) for flag, value in zip(self._over, above, strict=True)]
        events += self._at(idle, EventName.INVERTER_NOT_ACTING, "its power does not follow its setpoint")
        events += self._at(over, EventName.OVERLOAD, "it is above its rating")
        return Findings(sensed.available & sensed.in_sight & np.logical_not(idle), events)

    def _at(self, ders: list[bool], name: EventName, detail: str) -> Events:
        return tuple(Event(name, der, detail) for der in compress(self._names, ders))
