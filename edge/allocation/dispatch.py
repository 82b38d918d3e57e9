"""What each inverter is sent in each mode, with no bump on the way into control or out of it."""

import math

import numpy as np

from edge.allocation.island import ROOM
from edge.allocation.limits import Limits
from edge.protection.stage import Findings
from edge.sensing.stage import Sensed
from edge.site import guards
from edge.site.events import Mode
from edge.site.file import Site
from edge.site.fleet import Flags, Floats, Powers


class Dispatch:
    """Setpoints here are P + jQ."""

    def __init__(self, site: Site) -> None:
        count, rating = len(site.ders), site.fleet().rating
        self._site, self._limits, self._fallback = site, Limits(site), site.fallback()
        self._slew = rating * site.safety.slew_pct_per_s / 100
        self._ramp = np.minimum(rating * site.safety.ramp_pct_per_s / 100, self._slew)
        self._setpoints = _complex(self._fallback)
        self._arrived_s = np.zeros(count)  # for which it has kept up with the law, since it was taken over
        self._held, self._handing_over = np.zeros((2, count), dtype=bool), np.zeros(count, dtype=bool)
        self._landed_s, self._unseen_s = np.zeros(count), np.zeros(count)
        self._sent_at, self._seconds = -math.inf, 0.0
        self._faulted = False  # there has been fault current since the law last ran

    def send(
        self,
        sensed: Sensed,
        findings: Findings,
        mode: Mode,
        wanted: Floats | None,
        let_go: Flags,
        overloaded: Flags,
        home: Floats,
        load_jumped: bool,
    ) -> tuple[Floats, Flags]:
        """The setpoints, and the DERs that get them. Without new data, or in a hold, the last ones simply stand.

        `let_go` DERs are released although they could be controlled.
        """
        now, engaged = sensed.inputs.now, sensed.engaged
        self._seconds, self._sent_at = min(now - self._sent_at, 2 * self._site.control.period_s), now
        # Every move starts from the setpoint that the inverter has. A shadow's go on from its own.
        self._setpoints = np.where(engaged & (mode is Mode.SHADOW), self._setpoints, _complex(sensed.in_force))
        self._faulted = wanted is None and (self._faulted or sensed.fault_current)
        if wanted is not None:
            following = findings.controlled & ~let_go
            # An axis is handed over, and taken back, at the site's ramp, whatever the load does.
            self._handing_over &= self._arrived_s < guards.TRANSIENT_S
            self._handing_over |= (changed := (findings.held != self._held).any(axis=0))
            self._arrived_s[changed], self._held = 0.0, findings.held
            self._arrived_s[~self._handing_over & load_jumped] = math.inf  # as if it had caught up
            self._follow(_complex(wanted), following, overloaded, sensed)
            engaged = following | (engaged & ~self._let_go(engaged & ~following, sensed, findings))
        elif self._faulted and (
            mode is Mode.HOLD or (mode is Mode.FALLBACK and _keeps_level(sensed, home, self._fallback))
        ):
            # Raised setpoints pull a DER at its current limit out of step.
            self._toward(self._limits.clip(_complex(home)), self._slew * engaged)
        elif mode is Mode.FALLBACK:
            # One that does not answer may take half of a setpoint, and its own timer reverts both halves together.
            engaged = engaged & sensed.answering
            engaged &= ~self._land(engaged, self._slew if self._faulted else self._ramp, sensed, findings)
        elif mode is Mode.WAITING:
            engaged = np.zeros_like(engaged)
        if mode in (Mode.FALLBACK, Mode.WAITING):
            self._arrived_s[:] = 0.0
        return np.array([self._setpoints.real, self._setpoints.imag]), engaged

    def _follow(self, wanted: Powers, following: Flags, overloaded: Flags, sensed: Sensed) -> None:
        """A DER that is taken over keeps to the site's ramp until it has caught up, or a real step in load comes.

        So does one in an overload, where a sudden fall would take the frequency below that of droop alone.
        """
        statuses, before = sensed.inputs.inverters, self._setpoints
        self._limits.narrow(sensed.stated)
        self._arrived_s[~(following & [status.online for status in statuses])] = 0.0
        catching_up = self._arrived_s < guards.TRANSIENT_S
        step = np.where(catching_up | overloaded, self._ramp, self._slew) * self._seconds
        self._setpoints = self._limits.apply(wanted, before, step, following, sensed.island)
        if np.count_nonzero(catching_up):
            moved = np.abs((self._setpoints - before).view(float)).reshape(-1, 2).max(axis=1)
            self._arrived_s = self._arrived_s + self._seconds
            self._arrived_s[catching_up & (moved > ROOM * step)] = 0.0

    def _let_go(self, idle: Flags, sensed: Sensed, findings: Findings) -> Flags:
        """One that is out of sight is held for a moment, unless it has been cut off. Say which need no more writes."""
        if not np.count_nonzero(idle):
            self._landed_s[:] = self._unseen_s[:] = 0.0
            return idle
        assert sensed.snapshot
        self._unseen_s = (self._unseen_s + self._seconds) * ~sensed.in_sight
        at_once = sensed.snapshot.adrift | (findings.gain != 1).any(axis=0)
        leaving = idle & (sensed.in_sight | at_once | (self._unseen_s > self._site.safety.hold_s))
        return self._land(leaving, np.where(at_once, self._slew, self._ramp), sensed, findings)

    def _land(self, ders: Flags, rate: Floats, sensed: Sensed, findings: Findings) -> Flags:
        """Ramp to what the inverter makes into droop alone, and repeat it, so that one lost write does not matter."""
        landed = self._toward(self._limits.clip(_complex(self._fallback / findings.gain)), rate * ders) & ders
        self._landed_s = np.where(landed, self._landed_s + self._seconds, 0.0)
        pace_s = np.array([status.pace_s for status in sensed.inputs.inverters])
        return self._landed_s > guards.TRANSIENT_S + self._seconds + pace_s

    def _toward(self, home: Powers, rate: Floats) -> Flags:
        """Say which DERs have arrived. A straight line between two points inside the limits stays inside them."""
        gap, step = home - self._setpoints, rate * self._seconds
        arrived = np.abs(gap) <= step
        self._setpoints = np.where(arrived, home, self._setpoints + gap * step / np.where(arrived, 1.0, np.abs(gap)))
        return arrived


def _keeps_level(sensed: Sensed, home: Floats, fallback: Floats) -> bool:
    """To let go in a short circuit would leave an inverter that is stuck alone on its raised line."""
    return sensed.fault_current and not sensed.inputs.stopping and bool((home != fallback).any())


def _complex(rows: Floats) -> Powers:
    return rows[0] + 1j * rows[1]
