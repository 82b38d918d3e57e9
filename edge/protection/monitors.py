"""Watchdogs on the plant's side of the loop: are the inverters there, do they act, and is the result calm?"""

import math
from collections.abc import Sequence

import numpy as np

from edge.sensing.debounce import Debounce
from edge.sensing.measurements import READINGS_MAX_AGE_S, Powers, Snapshot
from edge.site.events import Event, EventName, Guard
from edge.site.file import Site
from edge.site.fleet import Flags
from firmware_bridge.modbus.inverters import InverterStatus

REJOIN_S = 0.5
RESPONSE_P, RESPONSE_Q = 0.05, 0.25  # of the rating, between a DER's power and what its droop law predicts
METERING_P = 0.05  # more, for a meter's error, unless the PMU and the inverter agree better than that
METERING_PU = 0.015  # of voltage
RESPONSE_S = 0.6
SWING_RAD_S, SWING_VOLTAGE = math.tau * 0.15, 0.035  # of the fleet's mean; one DER may swing further
SWINGS, SWING_MAX_S = 5, 1.5
RETRY_S = (5.0, 300.0)  # the wait after an oscillation doubles between these


class LinkMonitor:
    """Which inverters can be commanded."""

    def __init__(self, site: Site) -> None:
        self._names = [der.name for der in site.ders]
        self._guarded = Guard.INVERTER_LINK not in site.safety.disabled_guards
        self._absent = [Debounce(0.0, REJOIN_S) for _ in site.ders]
        self._restarts = [0] * len(site.ders)
        self._ever_online = [False] * len(site.ders)

    def update(self, now: float, inverters: Sequence[InverterStatus], events: list[Event]) -> Flags:
        available = []
        for i, (name, status) in enumerate(zip(self._names, inverters, strict=True)):
            readings = status.readings
            tripped = readings is not None and not readings.running and now - readings.at <= READINGS_MAX_AGE_S
            restarted, self._restarts[i] = status.restarts != self._restarts[i], status.restarts
            self._ever_online[i] |= status.online
            found = [
                Event(event, name, detail)
                for holds, event, detail in (
                    (not status.online, EventName.INVERTER_OFFLINE, status.problem or "no answer yet"),
                    (tripped, EventName.DER_TRIPPED, "it says that it is not running"),
                    (restarted, EventName.INVERTER_RESTARTED, "it is set up again"),
                )
                if holds and self._guarded
            ]
            events += found
            available.append(not (self._absent[i].update(now, bool(found)) if self._ever_online[i] else found))
        if not any(available):
            events.append(Event(EventName.NO_INVERTERS, detail="no inverter is ready"))
        return np.array(available)


class ResponseMonitor:
    """Finds an inverter that acknowledges setpoints but does not act, since it then breaks its droop law.

    Such an inverter keeps getting its last setpoint, and rejoins once it obeys that.
    """

    def __init__(self, site: Site) -> None:
        self._names = [der.name for der in site.ders]
        self._fleet = site.fleet()
        self._guarded = Guard.RESPONSE not in site.safety.disabled_guards
        # Angle droop's law holds an angle that is known only inside the inverter, so its P is not judged.
        self._p_tolerance = np.where(np.isinf(self._fleet.angle_tau_s), RESPONSE_P * self._fleet.rating, np.inf)
        self._error: Powers = np.zeros(len(site.ders), dtype=complex)
        self._idle = [Debounce(RESPONSE_S, REJOIN_S) for _ in site.ders]
        self.idle: Flags = np.zeros(len(site.ders), dtype=bool)

    def update(self, now: float, snapshot: Snapshot, in_force: Powers, commanded: Flags, events: list[Event]) -> None:
        fleet = self._fleet
        p_shift, q_shift = snapshot.rate / fleet.frequency_droop, (snapshot.voltage - 1) / fleet.voltage_droop
        below_current_limit = np.abs(snapshot.power) < 1.2 * fleet.rating
        judged = commanded & snapshot.power_known & below_current_limit
        error = snapshot.power - in_force + p_shift + 1j * q_shift * snapshot.seen
        self._error += min(1.0, snapshot.elapsed_s / 0.2) * (error * judged - self._error)
        # The allowances cover a droop gain that the site file has wrong by a factor of two.
        metering = np.fmin(np.abs(snapshot.power.real - snapshot.own_power.real), METERING_P * fleet.rating)
        off_p = np.abs(self._error.real) > self._p_tolerance + metering + np.abs(p_shift)
        # Whatever its gain, a droop without lag is at nominal voltage while Q is at Q*. A wrong sign of Q* is not.
        instant = np.abs((snapshot.power - in_force).imag) + METERING_PU / fleet.voltage_droop
        q_allowed = np.minimum(np.abs(q_shift), np.where(fleet.voltage_tau_s > 0, np.inf, instant))
        off_q = np.abs(self._error.imag) > RESPONSE_Q * fleet.rating + q_allowed
        off = ((off_p | off_q & snapshot.seen) & self._guarded).tolist()
        self.idle = np.array([flag.update(now, value) for flag, value in zip(self._idle, off, strict=True)])
        for i in np.flatnonzero(self.idle):
            events.append(
                Event(EventName.INVERTER_NOT_ACTING, self._names[i], "its power does not follow its setpoint")
            )


class OscillationMonitor:
    """Finds large swings of frequency or voltage that do not die away, and then keeps control off for a while."""

    def __init__(self, site: Site) -> None:
        count = len(site.ders)
        self._guarded = Guard.OSCILLATION not in site.safety.disabled_guards
        self._thresholds = np.array(
            [SWING_RAD_S, SWING_VOLTAGE] + [2 * SWING_RAD_S] * count + [1.7 * SWING_VOLTAGE] * count
        )
        self._peaks: list[list[float]] = [[] for _ in self._thresholds]  # of the last few half swings, with their sign
        self._turned_at = [-math.inf] * len(self._thresholds)
        self._wait_s = RETRY_S[0] / 2
        self._until = -math.inf

    def update(self, now: float, snapshot: Snapshot | None, controlling: bool, events: list[Event]) -> None:
        if snapshot and controlling and self._guarded:
            rate, voltage = snapshot.rate, snapshot.voltage - 1
            signals = np.concatenate(((rate.sum() / len(rate), voltage.sum() / len(rate)), rate, voltage))
            signals /= self._thresholds
            verdicts = [self._swings(now, i, value) for i, value in enumerate(signals.tolist()) if abs(value) > 1]
            if any(verdicts):
                calm = now - self._until > RETRY_S[1]
                self._wait_s = RETRY_S[0] if calm else min(2 * self._wait_s, RETRY_S[1])
                self._until = now + self._wait_s
        if now < self._until:
            events.append(Event(EventName.OSCILLATION, detail=f"control is tried again after {self._wait_s:g} s"))

    def _swings(self, now: float, index: int, value: float) -> bool:
        peaks = self._peaks[index]
        if now - self._turned_at[index] > SWING_MAX_S:
            peaks.clear()
        if peaks and peaks[-1] * value > 0:
            peaks[-1] = max(peaks[-1], value, key=abs)
        else:
            peaks[:] = [*peaks[1 - SWINGS :], value]
            self._turned_at[index] = now
        return len(peaks) == SWINGS and abs(peaks[-1]) > 0.8 * abs(peaks[-3])


class LoadMonitor:
    def __init__(self, site: Site) -> None:
        self._names = [der.name for der in site.ders]
        self._limit = 1.05 * site.fleet().rating
        self._over = [Debounce(0.4, 0.0) for _ in site.ders]

    def update(self, now: float, snapshot: Snapshot, events: list[Event]) -> None:
        for name, flag, over in zip(
            self._names, self._over, (np.abs(snapshot.power) > self._limit).tolist(), strict=True
        ):
            if flag.update(now, over):
                events.append(Event(EventName.OVERLOAD, name, "it is above its rating"))
