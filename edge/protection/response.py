"""Does each inverter obey? Its droop law shows the setpoint that is really acting, whatever it acknowledges.

An inverter's acting setpoint may differ from the one sent by 6 % in P plus 0.05 Hz on the droop, by 10 % in Q plus 3 %
in voltage, and by a droop that the site file has wrong twofold. A slow inverter passes for as long as it comes 2 %
nearer every 2.5 s, or every 0.8 s once it has been seen to be quick. Under angle droop only Q is judged.

One that stays where it is, or gives far less than it was sent, is released to its own setpoints. It is tried again
after 2 s, and then four times as long each time, up to 10 minutes. One that goes the other way or much further has a
wrong sign or scale in its profile, and waits 60 s at first. Its last setpoints are corrected for the sign or scale, so
that it reaches droop alone before its timer takes it there.
"""

import math

import numpy as np

from edge.sensing.debounce import Backoff
from edge.sensing.snapshot import Snapshot
from edge.site.events import Event, EventName, Events
from edge.site.file import Site
from edge.site.fleet import Flags, Floats, Powers, by_axis, droop_offset


class ResponseMonitor:
    """Arrays have a row for each DER and columns for P and Q, in per unit of its rating."""

    def __init__(self, site: Site) -> None:
        fleet, guard = self._fleet, self._guard = site.fleet(), site.guards().response
        self._names, self._rating = [der.name for der in site.ders], fleet.rating[:, None]
        self._tolerance = guard.power + by_axis(droop_offset(fleet, guard.rate, 1 + guard.voltage_pu)) / self._rating
        # Angle droop's law holds an angle that is known only inside the inverter, so its P is not judged.
        self._tolerance[np.isfinite(fleet.angle_tau_s), 0] = np.inf
        self._droop_lag_s = np.maximum(guard.droop_lag_s, np.outer(fleet.voltage_tau_s, (0, 1)))
        self._reactance = guard.reactance_pu / (fleet.voltage_droop * fleet.rating)
        zeros = np.zeros_like(self._tolerance)
        self._means = np.zeros((3, *zeros.shape))
        self._low = self._high = self._power_lately = self._acting_lately = self._calm = self._mark = zeros
        self._idle_s = self._astray = self._off_s = zeros
        self._slowest_s = np.full_like(zeros, np.nan)  # the longest that it has taken to follow, once it has
        self._judged: Flags = np.zeros(len(site.ders), dtype=bool)
        self._retry_at, self._retries = np.full(len(site.ders), -math.inf), [Backoff(*guard.retry) for _ in site.ders]
        self._verdicts: dict[int, Event] = {}
        self.gain: Floats = np.ones_like(zeros)  # of a released inverter: what it makes of a setpoint

    def released(self, now: float) -> tuple[Flags, Events]:
        for i in [i for i in self._verdicts if now >= self._retry_at[i]]:
            del self._verdicts[i]
            self.gain[i] = 1.0
        return now < self._retry_at, tuple(self._verdicts.values())

    def update(self, now: float, snapshot: Snapshot, in_force: Powers, commanded: Flags) -> None:
        guard, seconds = self._guard, snapshot.elapsed_s
        offset = droop_offset(self._fleet, snapshot.rate, snapshot.voltage)
        values = np.array([offset, snapshot.power, in_force]).view(float).reshape(3, -1, 2) / self._rating
        going_on, self._judged = (self._judged & commanded)[:, None], commanded & (now >= self._retry_at)
        self._means += np.where(going_on, min(1.0, seconds / guard.average_s), 1.0) * (values - self._means)
        offsets, power, sent = self._means
        acting, memory = power + offsets, np.where(going_on, min(1.0, seconds / guard.memory_s), 1.0)

        # It may be anywhere between where it had got to and all that it was lately sent.
        low = self._low + memory * (np.minimum(sent, acting) - self._low)
        high = self._high + memory * (np.maximum(sent, acting) - self._high)
        self._low = np.minimum(sent, np.where(going_on, np.maximum(low, self._low), low))
        self._high = np.maximum(sent, np.where(going_on, np.minimum(high, self._high), high))
        self._acting_lately = self._acting_lately + memory * (acting - self._acting_lately)
        settled = np.abs(values[1] - power) < guard.jump  # the droop follows a jump in power a moment late
        calming = np.maximum(settled * min(1.0, seconds / guard.calm_s), ~going_on)
        self._calm = self._calm + calming * (values[0] + values[1] - self._calm)
        lag = np.maximum(memory, np.minimum(seconds / self._droop_lag_s, 1.0))
        self._power_lately = self._power_lately + lag * (power - self._power_lately)

        off = self._excess(offsets, sent - power) > 0
        if off.any():
            # A limit of the inverter's own replaces its droop law, but can only take its power back toward zero.
            current = np.maximum(np.hypot(*power.T), np.hypot(*values[1].T) / np.minimum(snapshot.voltage, 1.0))
            within = (current < guard.on_droop)[:, None] | ((acting - sent) * power > 0)
            off &= going_on & within & np.column_stack([snapshot.power_known, snapshot.power_known & snapshot.seen])
        followed = ~off & (np.abs(acting - self._acting_lately) > self._tolerance)
        self._slowest_s = np.where(followed, np.fmax(self._slowest_s, self._off_s), self._slowest_s)
        self._off_s = (self._off_s + seconds) * off
        if not off.any():
            self._mark, self._idle_s, self._astray = self._calm, np.zeros_like(acting), np.zeros_like(acting)
            return
        nearing = ~off | ((self._calm - self._mark) * np.sign(sent - acting) > guard.progress)
        counted_s = off * seconds * snapshot.power_fresh[:, None]
        self._mark = np.where(nearing, self._calm, self._mark)
        self._idle_s = (self._idle_s + counted_s) * ~nearing
        astray = self._excess(offsets, np.clip(acting, self._low, self._high) - power)
        stirred = np.abs(values[1] - self._power_lately)
        stirred[:, 1] = stirred.sum(axis=1) * self._reactance  # a step first drops the voltage across it
        self._astray = (self._astray + counted_s * np.clip(astray - stirred, 0, guard.most_astray)) * off
        patience_s = np.fmin(guard.idle_s + self._slowest_s, guard.longest_s) + snapshot.latency_s
        failed = (self._idle_s > patience_s) | (self._astray > guard.astray)
        for i, axis in zip(*failed.nonzero(), strict=True):
            moved = abs(acting[i, axis] - self._acting_lately[i, axis]) > guard.moved * self._tolerance[i, axis]
            gain = acting[i, axis] / math.copysign(max(abs(sent[i, axis]), guard.progress), sent[i, axis])
            if 0.5 < gain < 1.5 or not (moved or abs(gain + 1) < 0.25):
                self._release(now, i, axis, None)
            elif abs(gain) > 0.5 or self._idle_s[i, axis] > 2 * guard.idle_s:  # a slow one may be passing through zero
                self._release(now, i, axis, gain)

    def _excess(self, offset: Floats, expected: Floats) -> Floats:
        """Beyond the tolerance, and beyond a droop gain that the site file has wrong by a factor of two."""
        allowed = np.minimum(np.abs(offset), np.abs(expected)) * (offset * expected > 0)
        return np.abs(offset - expected) - allowed - self._tolerance

    def _release(self, now: float, der: int, axis: int, gain: float | None) -> None:
        least_s, quantity = 0.0, "PQ"[axis]
        if gain is None:
            cause = f"its {quantity} does not follow its setpoint"
        elif gain < -0.25:
            cause = f"its {quantity} goes against its setpoint, so the sign in its profile looks reversed"
        elif gain > 1:
            cause = f"it takes {quantity} at {gain:.2g} times the setpoint, so the scale in its profile looks wrong"
        else:
            cause = f"it gives far less {quantity} than its setpoint: a limit of its own, or its profile's scale"
        if gain is not None and abs(gain) > 0.5:
            self.gain[der, axis], least_s = gain, self._guard.wrong_retry_s
        if der not in self._verdicts:
            self._retry_at[der] = now + (wait_s := self._retries[der].start(now, least_s))
            detail = f"{cause}; it is released, and tried again after {wait_s:g} s"
            self._verdicts[der] = Event(EventName.INVERTER_NOT_ACTING, self._names[der], detail)
