"""Whether the controller may command each inverter: its own state, the permissive and the links."""

import numpy as np

from edge.sensing.debounce import Backoff, Debounce
from edge.sensing.inputs import Inputs
from edge.sensing.rival import RivalMonitor
from edge.site.events import Event, EventName, Events
from edge.site.file import Site
from edge.site.fleet import Flags


class Readiness:
    def __init__(self, site: Site) -> None:
        self._site, self._guards = site, site.guards()
        self._absent = [Debounce(0.0, 0.0) for _ in site.ders]
        self._rejoin = [Backoff(*self._guards.inverter_link.rejoin) for _ in site.ders]
        self._rival = RivalMonitor(site)
        self._restarts = [0] * len(site.ders)
        self._ever_online = [False] * len(site.ders)

    def check(self, inputs: Inputs) -> tuple[Flags, bool, Events]:
        """The inverters that are available, and whether a stall may have let them all revert."""
        site, guards, now, late_s = self._site, self._guards, inputs.now, inputs.late_s
        events = [Event(EventName.STOPPING, detail="asked to stop")] if inputs.stopping else []
        late = late_s > guards.late_cycle.periods * min(site.control.period_s, site.safety.stale_s)
        stalled = late and late_s > site.safety.stale_s
        if late:
            name = EventName.CYCLE_STALLED if stalled else EventName.CYCLE_LATE
            events.append(Event(name, detail=f"a cycle began {1000 * late_s:.0f} ms late"))
        if site.permissive and inputs.signals[-1] not in guards.permissive.allows:
            if inputs.signals[-1] is None:
                events.append(Event(EventName.PERMISSIVE_UNKNOWN, detail="the permissive cannot be read"))
            else:
                events.append(Event(EventName.GRID_TIED, detail="the permissive is off"))
        available = []
        for i, (der, status) in enumerate(zip(site.ders, inputs.inverters, strict=True)):
            readings = status.readings
            tripped = readings is not None and not readings.running and now - readings.at <= guards.stale.readings_s
            restarted, self._restarts[i] = status.restarts != self._restarts[i], status.restarts
            self._ever_online[i] |= status.online
            absent, rejoin = self._absent[i], self._rejoin[i]
            if status.online and not (tripped or restarted or absent.raised):
                available.append(True)
                continue
            found = [
                Event(event, der.name, detail)
                for holds, event, detail in (
                    (not status.online, EventName.INVERTER_OFFLINE, status.problem or "no answer yet"),
                    (tripped, EventName.DER_TRIPPED, "it says that it is not running"),
                    (restarted, EventName.INVERTER_RESTARTED, "it is set up again"),
                )
                if holds and event in guards.inverter_link.heeded
            ]
            if found and self._ever_online[i] and not absent.raised:
                absent.clear_s = rejoin.start(now)
            available.append(not (absent.update(now, bool(found)) if self._ever_online[i] else found))
            if absent.raised and not found and rejoin.wait_s > guards.inverter_link.rejoin[0]:
                detail = f"its link keeps failing, so it must stay good for {rejoin.wait_s:g} s"
                found.append(Event(EventName.INVERTER_OFFLINE, der.name, detail))
            events += found
        if not any(available):
            events.append(Event(EventName.NO_INVERTERS, detail="no inverter is ready"))
        rival = self._rival.check(inputs)
        return np.array([False] * len(available) if rival else available, bool), stalled, (*events, *rival)
