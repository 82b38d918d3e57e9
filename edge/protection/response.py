"""Finds an inverter that acknowledges setpoints but does not act, since it then breaks its droop law.

Such an inverter keeps getting its last setpoint, and rejoins once it obeys that.
"""

import numpy as np

from edge.sensing.debounce import Debounce
from edge.sensing.snapshot import Snapshot
from edge.site.file import Site
from edge.site.fleet import Flags, Powers, droop_offset


class ResponseMonitor:
    def __init__(self, site: Site) -> None:
        fleet, guard = self._fleet, self._guard = site.fleet(), site.guards().response
        # Angle droop's law holds an angle that is known only inside the inverter, so its P is not judged.
        self._p_tolerance = np.where(np.isinf(fleet.angle_tau_s), guard.p * fleet.rating, np.inf)
        self._error: Powers = np.zeros(len(site.ders), dtype=complex)
        self._idle = [Debounce(guard.raise_s, guard.clear_s) for _ in site.ders]

    def idle(self, now: float, snapshot: Snapshot, in_force: Powers, commanded: Flags) -> list[bool]:
        fleet, guard = self._fleet, self._guard
        offset, excess = droop_offset(fleet, snapshot.rate, snapshot.voltage), snapshot.power - in_force
        judged = commanded & snapshot.power_known & (np.abs(snapshot.power) < guard.on_droop * fleet.rating)
        error = excess + np.where(snapshot.seen, offset, offset.real)
        self._error += min(1.0, snapshot.elapsed_s / guard.average_s) * (error * judged - self._error)
        # The allowances cover a droop gain that the site file has wrong by a factor of two.
        metering = np.fmin(np.abs(snapshot.power.real - snapshot.own_power.real), guard.metering_p * fleet.rating)
        off_p = np.abs(self._error.real) > self._p_tolerance + metering + np.abs(offset.real)
        # Whatever its gain, a droop without lag is at nominal voltage while Q is at Q*. A wrong sign of Q* is not.
        instant = np.abs(excess.imag) + guard.metering_pu / fleet.voltage_droop
        q_allowed = np.minimum(np.abs(offset.imag), np.where(fleet.voltage_tau_s > 0, np.inf, instant))
        off_q = np.abs(self._error.imag) > guard.q * fleet.rating + q_allowed
        off = (off_p | off_q & snapshot.seen).tolist()
        return [flag.update(now, value) for flag, value in zip(self._idle, off, strict=True)]
