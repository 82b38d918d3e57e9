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
from edge.site.fleet import Flags, Floats, Powers
from edge.site.guards import Response


class _Axis:
    """One DER's P or Q, in per unit of its rating. It spares `min` and `max` in what runs every cycle."""

    def __init__(self, guard: Response, axis: int, tolerance: float, stated_lag_s: float) -> None:
        self._guard, self._tolerance, self._most_astray = guard, tolerance, guard.most_astray[axis]
        self._droop_lag_s = max(guard.droop_lag_s[axis], stated_lag_s)
        self._slowest_s = math.inf  # the longest that it has taken to follow, once it has
        self.start(0.0, 0.0, 0.0)

    def start(self, offset: float, power: float, sent: float, paused: bool = False) -> None:
        """One that was never seen to follow may have caused the pause itself, so where it has got to is no excuse."""
        self._offset, self.power, self._sent, self.power_lately = offset, power, sent, power
        self._acting = self._calm = self._mark = offset + power
        self._idle_s = self._off_s = 0.0
        if not paused or self._slowest_s < math.inf:
            self._low = self._high = self._acting_lately = self._acting
            self._astray = 0.0
        self._low, self._high = min(sent, self._low), max(sent, self._high)

    def follow(self, offset: float, power: float, sent: float, seconds: float, gains: list[float]) -> bool:
        """Take in a sample, and say whether the acting setpoint is off. `offset` is that of the droop."""
        average, memory, calming = gains
        self._offset += average * (offset - self._offset)
        self.power += average * (power - self.power)
        sent = self._sent = self._sent + average * (sent - self._sent)
        acting = self._acting = self.power + self._offset
        # It may be anywhere between where it had got to and all that it was lately sent.
        low, high = (sent, acting) if sent < acting else (acting, sent)
        low = self._low + memory * (low - self._low) if low > self._low else self._low
        high = self._high + memory * (high - self._high) if high < self._high else self._high
        self._low, self._high = low if low < sent else sent, high if high > sent else sent
        self._acting_lately += memory * (acting - self._acting_lately)
        if abs(power - self.power) < self._guard.jump:  # the droop follows a jump in power a moment late
            self._calm += calming * (offset + power - self._calm)
        lag = seconds / self._droop_lag_s
        self.power_lately += (1.0 if lag > 1 else lag if lag > memory else memory) * (self.power - self.power_lately)
        return abs(acting - sent) > self._tolerance and self._excess(sent) > 0

    @property
    def beyond(self) -> bool:
        """A limit of the inverter's own replaces its droop law, but can only take its power back toward zero."""
        return (self._acting - self._sent) * self.power > 0

    def excuse(self) -> None:
        if abs(self._acting - self._acting_lately) > self._tolerance:
            self._slowest_s = max(self._slowest_s, self._off_s) if self._slowest_s < math.inf else self._off_s
        self._mark, self._idle_s, self._astray, self._off_s = self._calm, 0.0, 0.0, 0.0

    def fails(self, snapshot: Snapshot, fresh: bool, stirred: float, swinging: bool) -> bool:
        """Count a sample in which it is off. `stirred` is what a recent change in power may explain.

        While its P is `swinging`, an inertia hides whether it is coming nearer.
        """
        guard, counted_s = self._guard, snapshot.elapsed_s * fresh
        self._off_s, self._idle_s = self._off_s + snapshot.elapsed_s, self._idle_s + counted_s * (not swinging)
        if (self._calm - self._mark) * math.copysign(1.0, self._sent - self._acting) > guard.progress:
            self._mark, self._idle_s = self._calm, 0.0
        astray = self._excess(min(max(self._acting, self._low), self._high)) - stirred
        self._astray += counted_s * min(max(astray, 0.0), self._most_astray)
        patience_s = min(guard.idle_s + self._slowest_s, guard.longest_s) + snapshot.latency_s
        return self._idle_s > patience_s or self._astray > guard.astray

    def gain(self) -> float | None:
        """What it makes of a setpoint: NaN if it merely does not follow, and None if it is too early to say."""
        guard, sent = self._guard, self._sent
        moved = abs(self._acting - self._acting_lately) > guard.moved * self._tolerance
        gain = self._acting / math.copysign(max(abs(sent), guard.progress), sent)
        if 0.5 < gain < 1.5 or not (moved or abs(gain + 1) < 0.25):
            return math.nan
        return gain if abs(gain) > 0.5 or self._idle_s > 2 * guard.idle_s else None  # it may be passing through zero

    def _excess(self, setpoint: float) -> float:
        """Beyond the tolerance, and beyond a droop gain that the site file has wrong by a factor of two."""
        offset, expected = self._offset, setpoint - self.power
        allowed = min(abs(offset), abs(expected)) * (offset * expected > 0)
        return abs(offset - expected) - allowed - self._tolerance


class ResponseMonitor:
    def __init__(self, site: Site) -> None:
        fleet, guard = site.fleet(), site.guards().response
        self._guard, self._names, self._ratings = guard, [der.name for der in site.ders], fleet.rating.tolist()
        self._droops = (np.array([fleet.frequency_droop, fleet.voltage_droop]) * fleet.rating).T.tolist()
        self._axes = [
            (
                # Angle droop's law holds an angle that is known only inside the inverter, so its P is not judged.
                _Axis(guard, 0, guard.power[0] + guard.rate / of_p if math.isinf(angle_s) else math.inf, 0.0),
                _Axis(guard, 1, guard.power[1] + guard.voltage_pu / of_q, float(voltage_s)),
            )
            for (of_p, of_q), angle_s, voltage_s in zip(
                self._droops, fleet.angle_tau_s, fleet.voltage_tau_s, strict=True
            )
        ]
        self._retry_at, self._retries = np.full(len(site.ders), -math.inf), [Backoff(*guard.retry) for _ in site.ders]
        self._verdicts: dict[int, Event] = {}
        self.gain: Floats = np.ones((len(site.ders), 2))  # of a released inverter: what it makes of P* and of Q*

    def released(self, now: float) -> tuple[Flags, Events]:
        for i in [i for i in self._verdicts if now >= self._retry_at[i]]:
            del self._verdicts[i]
            self.gain[i] = 1.0
        return now < self._retry_at, tuple(self._verdicts.values())

    def update(self, now: float, snapshot: Snapshot, in_force: Powers, commanded: list[bool], paused: bool) -> None:
        guard, seconds = self._guard, snapshot.elapsed_s
        gains = [min(1.0, seconds / span_s) for span_s in (guard.average_s, guard.memory_s, guard.calm_s)]
        columns = snapshot.rate, snapshot.voltage, snapshot.power, in_force, self._retry_at
        for i, (rate, voltage, power, sent, retry_at) in enumerate(zip(*map(np.ndarray.tolist, columns), strict=True)):
            (p, q), (of_p, of_q), rating = self._axes[i], self._droops[i], self._ratings[i]
            power, sent = power / rating, sent / rating
            if not commanded[i] or now < retry_at:
                p.start(rate / of_p, power.real, sent.real, paused)
                q.start((voltage - 1) / of_q, power.imag, sent.imag)
                continue
            p_off = p.follow(rate / of_p, power.real, sent.real, seconds, gains)
            q_off = q.follow((voltage - 1) / of_q, power.imag, sent.imag, seconds, gains)
            if (p_off or q_off) and snapshot.power_known[i]:
                self._judge(now, i, snapshot, power, (p_off, q_off and snapshot.seen[i]))
            else:
                p.excuse()
                q.excuse()

    def _judge(self, now: float, der: int, snapshot: Snapshot, power: complex, off: tuple[bool, bool]) -> None:
        guard, (p, q) = self._guard, self._axes[der]
        on_droop = max(math.hypot(p.power, q.power), abs(power) / min(snapshot.voltage[der], 1.0)) < guard.on_droop
        p_stirred, fresh = abs(power.real - p.power_lately), snapshot.power_fresh.item(der)
        # A step first drops the voltage across the inverter's reactance.
        q_stirred = (p_stirred + abs(power.imag - q.power_lately)) * guard.reactance_pu / self._droops[der][1]
        for index, (axis, stirred) in enumerate(((p, p_stirred), (q, q_stirred))):
            if not (off[index] and (on_droop or axis.beyond)):
                axis.excuse()
            elif axis.fails(snapshot, fresh, stirred, p_stirred > guard.jump) and (gain := axis.gain()) is not None:
                self._release(now, der, index, gain)

    def _release(self, now: float, der: int, axis: int, gain: float) -> None:
        least_s, quantity = 0.0, "PQ"[axis]
        if math.isnan(gain):
            cause = f"its {quantity} does not follow its setpoint"
        elif gain < -0.25:
            cause = f"its {quantity} goes against its setpoint, so the sign in its profile looks reversed"
        elif gain > 1:
            cause = f"it takes {quantity} at {gain:.2g} times the setpoint, so the scale in its profile looks wrong"
        else:
            cause = f"it gives far less {quantity} than its setpoint: a limit of its own, or its profile's scale"
        if abs(gain) > 0.5:
            self.gain[der, axis], least_s = gain, self._guard.wrong_retry_s
        if der not in self._verdicts:
            self._retry_at[der] = now + (wait_s := self._retries[der].start(now, least_s))
            detail = f"{cause}; it is released, and tried again after {wait_s:g} s"
            self._verdicts[der] = Event(EventName.INVERTER_NOT_ACTING, self._names[der], detail)
