"""Where the setpoints go when control gives way: to droop alone, as far as all of an island's inverters come along.

A shift that is common to all droop lines moves no power. Only differences do. So while one inverter stays on a raised
line, whatever it acknowledges, the others stay level with it. In an overload it is then let go, so that its own timer
takes it back.
"""

import math
from statistics import fmean
from typing import NamedTuple

from edge.protection.obedience import tolerance
from edge.protection.stage import Finding
from edge.sensing.inputs import Sent
from edge.sensing.nameplate import nameplates
from edge.sensing.stage import Sensed
from edge.site import guards
from edge.site.file import Site


class Home(NamedTuple):
    setpoint: complex
    raised: bool = False  # its droop law shows a higher setpoint than it has acknowledged


class Lines:
    """The droop lines that the inverters are really on."""

    def __init__(self, site: Site) -> None:
        plates, self._period_s = nameplates(site), site.control.period_s
        self._tolerances = [complex(*[each * plate.rating for each in tolerance(plate)]) for plate in plates]
        self._droop_alone = [Home(plate.fallback) for plate in plates]
        self._highest = [plate.fallback for plate in plates]  # that each can still have, of all that it was sent
        self._lagging_s: dict[int, float] = {}
        self._fading = min(self._period_s / guards.CLEAR_S, 1.0)

    def homes(self, sensed: Sensed, findings: list[Finding], sent: Sent, giving_way: list[bool]) -> list[Home]:
        """Call it once in each cycle. A DER's droop law is believed only while it is `giving_way` to the ratings."""
        acting = {}
        for i, (der, command, last) in enumerate(zip(sensed.ders, sent.ders, self._highest, strict=True)):
            raw, in_force = der.unchecked, der.link.in_force
            shown = der.plate.setpoint(raw.power, raw.frequency, raw.voltage - 1)
            faded = last + self._fading * (_lower(last, shown) - last)
            self._highest[i] = _higher(_higher(in_force, command.setpoint), faded)  # which may be NaN
            if giving_way[i] and math.isfinite(shown.real):
                acting[i] = _higher(_lower(self._highest[i], shown), in_force)
        if not any(giving_way):
            self._lagging_s.clear()
            return self._droop_alone
        homes = self._droop_alone.copy()
        for island in sensed.islands.members:
            members = [i for i in island if sensed.ders[i].link.running]
            stuck = {i for i in members if giving_way[i] and (findings[i].released or not sensed.ders[i].link.ready)}
            for i, home in zip(members, self._level(sensed, members, stuck, acting), strict=True):
                homes[i] = home
        return homes

    def _level(self, sensed: Sensed, members: list[int], stuck: set[int], acting: dict[int, complex]) -> list[Home]:
        """For the running DERs of one island. `acting` has the setpoints that droop laws show."""
        ders, shown = sensed.ders, [i for i in members if i in acting]
        lags = {i: acting[i] - ders[i].link.in_force if i in acting else 0j for i in members}
        lifts = {i: lags[i] + ders[i].link.in_force - ders[i].plate.fallback for i in members}
        # A lag that all share is only a delay, or a droop that the site file has wrong.
        common = min((lags[i].real * ders[i].plate.droop[0] for i in shown), default=math.inf)
        for i in members:
            lagging = lags[i].real - common / ders[i].plate.droop[0] > self._tolerances[i].real
            self._lagging_s[i] = (self._lagging_s.get(i, 0.0) + self._period_s) * lagging
        # A slow reading may still be from before the setpoints fell.
        behind = stuck | {
            i for i in members if self._lagging_s[i] > guards.TRANSIENT_S / 2 + ders[i].unchecked.latency_s
        }
        level = sum(lifts[i].real for i in behind) / sum(1 / ders[i].plate.droop[0] for i in behind) if behind else 0.0
        # A voltage that is still raised adds load, by up to its square, and the frequency is not to pay for that.
        counts = shown and not sensed.fault_current
        added = 2 * max(fmean(lifts[i].imag * ders[i].plate.droop[1] for i in members), 0.0) if counts else 0.0
        homes = []
        for i in members:
            plate, beyond = ders[i].plate, lags[i] - self._tolerances[i]
            power = min(max(0.0, ders[i].unchecked.power.real), guards.POWER_RANGE.limit * plate.rating)
            lift = level / plate.droop[0] * (i not in behind) + added * power
            homes.append(Home(plate.fallback + lift, beyond.real > 0 or beyond.imag > 0))
        return homes


def _lower(one: complex, other: complex) -> complex:
    """In P and in Q. Where the other is NaN, it is the one."""
    return complex(min(one.real, other.real), min(one.imag, other.imag))


def _higher(one: complex, other: complex) -> complex:
    """Likewise."""
    return complex(max(one.real, other.real), max(one.imag, other.imag))
