"""Gives way to another controller that writes to the same inverters.

Each of the two bears the other's writes for a time that grows with how long it has been writing, so the newer one
yields first. If both do, they wait for different times, and the first to return is then heard by the other.
"""

import math
import random

from edge.sensing.inputs import Inputs
from edge.site.events import Event, EventName, Events
from edge.site.file import Site


class RivalMonitor:
    def __init__(self, site: Site) -> None:
        self._guard, self._names = site.guards().rival, [der.name for der in site.ders]
        self._usual = site.control.mode
        self._counts = [0] * len(site.ders)
        self._before_spell = self._counts
        self._writing_since = self._bear_until = math.inf
        self._heard_at = self._yield_until = -math.inf
        self._events: Events = ()

    def check(self, inputs: Inputs) -> Events:
        """While there is an event, nothing may be written, not even a ramp."""
        now, guard, inverters = inputs.now, self._guard, inputs.inverters
        quiet_s = guard.quiet_s + guard.quiet_paces * max(status.pace_s for status in inverters)
        writing = any(status.written_at is not None and now - status.written_at < quiet_s for status in inverters)
        self._writing_since = min(self._writing_since, now) if writing else math.inf
        before, self._counts = self._counts, [status.foreign_writes for status in inverters]
        # A shadow may well run beside another controller.
        if before != self._counts and (inputs.orders.mode or self._usual) == "control":
            if now - self._heard_at > guard.spell * quiet_s:
                self._before_spell = before
                seniority_s = max(0.0, now - self._writing_since - guard.newcomer_s)
                self._bear_until = now + guard.bear_s * seniority_s / (seniority_s + guard.senior_s)
            self._heard_at = now
            signs = [new - old for old, new in zip(self._before_spell, self._counts, strict=True)]
            if now < self._yield_until or (max(signs) >= guard.signs and now >= self._bear_until):
                # Two clocks never agree to the last digit, and a replay draws the same again.
                self._yield_until = now + quiet_s * (1 + random.Random(now).random())
                where = self._names[signs.index(max(signs))]
                detail = f"the inverter of {where} takes setpoints that this controller did not write"
                self._events = self._events or (Event(EventName.ANOTHER_CONTROLLER, detail=detail),)
        if now >= self._yield_until:
            self._events = ()
        return self._events
