"""Where the setpoints go when control gives way: to droop alone, as far as all of an island's inverters come along.

A shift that is common to all droop lines moves no power. Only differences do. So while one inverter stays on a raised
line, whatever it acknowledges, the others stay level with it. In an overload it is then let go, so that its own timer
takes it back.
"""

from typing import NamedTuple

import numpy as np

from edge.protection.obedience import tolerance
from edge.protection.stage import Findings
from edge.sensing.stage import Sensed
from edge.site import guards
from edge.site.file import Site
from edge.site.fleet import Flags, Floats, droops


class Home(NamedTuple):
    setpoints: Floats
    raised: Flags  # its droop law shows a higher setpoint than it has acknowledged


class Lines:
    """The droop lines that the inverters are really on."""

    def __init__(self, site: Site) -> None:
        fleet, fallback = site.fleet(), site.fallback()
        self._droops, self._tolerance = droops(fleet), tolerance(fleet) * fleet.rating
        self._droop_alone = Home(fallback, np.zeros(len(site.ders), dtype=bool))
        self._highest = fallback  # that each inverter can still have, of all that it was sent
        self._period_s, self._lagging_s = fleet.period_s, np.zeros(len(site.ders))
        self._fading = min(fleet.period_s / guards.CLEAR_S, 1.0)

    def home(self, sensed: Sensed, findings: Findings, sent: Floats, giving_way: Flags) -> Home:
        """Call it once in each cycle. A DER's droop law is believed only while it is `giving_way` to the ratings."""
        faded = self._highest + self._fading * np.fmin(sensed.by_droop - self._highest, 0.0)
        self._highest = np.maximum(np.maximum(sent, sensed.in_force), faded)
        if not np.count_nonzero(giving_way):
            self._lagging_s[:] = 0.0
            return self._droop_alone
        home, shown = self._droop_alone.setpoints.copy(), giving_way & np.isfinite(sensed.by_droop[0])
        stuck = giving_way & ~(sensed.ready & ~findings.released)
        acting = np.where(shown, np.fmax(np.fmin(sensed.by_droop, self._highest), sensed.in_force), sensed.in_force)
        lag, lift = (acting - sensed.in_force) * self._droops, (acting - home) * self._droops
        least = self._tolerance * self._droops
        for label in np.unique(sensed.island):
            members = sensed.running & (sensed.island == label)
            # A lag that all share is only a delay, or a droop that the site file has wrong.
            common = max(lag[0, members & shown].min(initial=np.inf), 0.0)
            self._lagging_s[members] = ((self._lagging_s + self._period_s) * (lag[0] - common > least[0]))[members]
            if (behind := members & (stuck | (self._lagging_s > guards.TRANSIENT_S / 2))).any():
                level = np.average(lift[0, behind], weights=1 / self._droops[0, behind])
                home[0] += (members & ~behind) * level / self._droops[0]
            # A voltage that is still raised adds load, by up to its square, and the frequency is not to pay for that.
            if (members & shown).any() and not sensed.fault_current:
                home[0] += members * 2 * max(lift[1, members].mean(), 0.0) * np.fmax(sensed.power, 0.0)
        return Home(home, shown & (lag > least).any(axis=0))
