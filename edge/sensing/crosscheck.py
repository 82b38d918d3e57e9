"""The checks of one PMU's readings against their own past, the other PMUs and the inverter."""

import math
from collections import deque
from dataclasses import replace
from itertools import islice, takewhile
from operator import attrgetter

from edge.sensing.debounce import Debounce
from edge.sensing.screening import Reading
from edge.site.events import Event, EventName, Events
from edge.site.file import Der, Site
from firmware_bridge.value import value

_VOLTAGE, _RATE, _P, _Q = map(attrgetter, ("voltage", "rate", "power.real", "power.imag"))


@value
class OwnReading:
    """An inverter's own measurements, in the units of a `Reading`. NaN where it has none."""

    at: float
    since: float  # when these values were first read; many inverters refresh them slowly
    voltage: float
    power: complex
    rate: float


@value
class Move:
    size: float  # above 1 it is more than noise
    jump: bool


class CrossCheck:
    def __init__(self, site: Site, der: Der) -> None:
        self._name = der.name
        guards = site.guards()
        self._spike, self._peers, self._guard = guards.spike, guards.peers, guards.cross_check
        self._rating = 1000 * der.rating_kva / site.base_va
        kept_s = guards.stale.readings_s + guards.stale.refresh_s
        self._history: deque[tuple[float, Reading]] = deque(maxlen=math.ceil(kept_s / site.control.period_s) + 3)
        self._own: deque[OwnReading] = deque(maxlen=self._history.maxlen)
        self._accepted: Reading | None = None
        self._compared_at = self._resumed_at = -math.inf
        self._stale_s = max(site.safety.stale_s, 2 * site.control.period_s)
        self._roughness = 0.0
        raise_s, clear_s = self._guard.raise_s, self._guard.clear_s
        self._noisy, self._reversed = Debounce(0.0, clear_s), Debounce(0.0, clear_s)
        self._stray, self._disagrees, self._mismatch = (Debounce(raise_s, clear_s) for _ in range(3))

    def move(self, now: float, reading: Reading) -> Move:
        """From the last accepted reading, unless the readings have since settled somewhere else."""
        if not self._accepted or now - self._history[-1][0] > self._spike.memory_s:
            return Move(0.0, False)
        move = self._between(reading, self._accepted)
        if move.jump:
            recent = [self._between(reading, past) for _, past in islice(reversed(self._history), self._spike.settled)]
            if not any(step.jump for step in recent):
                return recent[0]
        return move

    def excuse_swings(self) -> None:
        """Those of a short circuit are no noise."""
        self._roughness = 0.0

    def check(
        self, now: float, reading: Reading, lone_jump: bool, peer_voltage: float, own: OwnReading | None
    ) -> tuple[Reading | None, Events]:
        """Return what can be trusted of the reading. `peer_voltage` is NaN where there are too few peers."""
        if self._history:
            at, last = self._history[-1]
            change, weight = abs(reading.voltage - last.voltage), reading.elapsed_s / self._spike.memory_s
            self._roughness += (weight if weight < 1 else 1.0) * ((change if change < 0.1 else 0.1) - self._roughness)
            if now - at > self._stale_s:
                self._resumed_at = now
        self._history.append((now, reading))
        if own and own.since >= self._resumed_at:  # what it read during a gap, as in a short circuit, matches nothing
            self._compare(now, reading, own)
        # The inverter is the better witness: a DER's voltage can truly differ from that of its peers.
        unconfirmed = own is None or math.isnan(own.voltage)
        stray = self._stray.update(now, unconfirmed and abs(reading.voltage - peer_voltage) > self._peers.voltage_pu)
        noisy = self._noisy.update(now, self._roughness > self._spike.noisy_pu)
        if self._disagrees.raised or stray:
            why = "or frequency is not its inverter's" if self._disagrees.raised else "is far from the other PMUs'"
            return None, (Event(EventName.PMU_DISAGREES, self._name, f"its voltage {why}"),)
        if noisy or lone_jump:
            detail = "it is too noisy" if noisy else "it jumped while no other PMU moved"
            return None, (Event(EventName.PMU_SPIKE, self._name, detail),)
        self._accepted = reading
        if self._reversed.raised or self._mismatch.raised:
            detail = "its current looks reversed" if self._reversed.raised else "its power is not its inverter's"
            return replace(reading, power=None), (Event(EventName.POWER_MISMATCH, self._name, detail),)
        return reading, ()

    def _between(self, one: Reading, other: Reading) -> Move:
        voltage, rate = abs(one.voltage - other.voltage), abs(one.rate - other.rate)
        power = 0.0 if one.power is None or other.power is None else abs(one.power - other.power) / self._rating
        stir, jump = self._spike.stir, self._spike.jump
        size = max(voltage / stir[0], power / stir[1], rate / stir[2])
        return Move(size, voltage > jump[0] or power > jump[1] or rate > jump[2])

    def _compare(self, now: float, reading: Reading, own: OwnReading) -> None:
        """A comparison with NaN is false, so a quantity that the inverter lacks raises nothing."""
        guard, tolerance = self._guard, self._guard.power * self._rating
        self._own.append(own)
        while self._own[0].at < own.at - guard.lead_s - reading.latency_s:
            self._own.popleft()
        if reading.power is not None:
            # No wait for this one, unless a meter is slow: a reversed current would turn the baseline's sign.
            apart = abs(reading.power - own.power)
            opposed = apart > 2 * tolerance and abs(reading.power + own.power) < guard.reversed * apart
            if opposed and not self._reversed.raised:
                seen = [past.power for past in self._since(own.since if own.at > own.since else now)]
                opposed = all(
                    abs(power - o.power) > tolerance for power in seen if power is not None for o in self._own
                )
            self._reversed.update(now, opposed)
        if own.since == self._compared_at:
            return
        self._compared_at = own.since
        ease = 0.5 if self._disagrees.raised else 1.0  # hysteresis, for an error near the tolerance
        volts, rate = ease * guard.voltage_pu, ease * guard.rate
        disagrees = self._apart(own, reading, _VOLTAGE, volts) or self._apart(own, reading, _RATE, rate)
        self._disagrees.update(now, disagrees)
        if reading.power is not None:
            mismatch = self._apart(own, reading, _P, tolerance) or self._apart(own, reading, _Q, tolerance)
            self._mismatch.update(now, mismatch)

    def _apart(self, own: OwnReading, reading: Reading, part: "attrgetter[float]", tolerance: float) -> bool:
        """Whether the spans that the two have lately read are so far apart. They hold the newest two values."""
        if not abs(part(own) - part(reading)) > tolerance:
            return False
        recent = self._since(own.since - self._guard.look_back_s)
        one = list(map(part, self._own))
        other = [part(past) for past in recent if past.power is not None or part in (_VOLTAGE, _RATE)]
        return max(one) < min(other) - tolerance or min(one) > max(other) + tolerance

    def _since(self, start: float) -> list[Reading]:
        """The newest reading at least."""
        start = min(start, self._history[-1][0])
        return [past for _, past in takewhile(lambda entry: entry[0] >= start, reversed(self._history))]
