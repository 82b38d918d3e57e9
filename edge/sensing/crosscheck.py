"""The checks of one PMU's readings against their own past, the other PMUs and the inverter."""

import math
from collections import deque
from dataclasses import dataclass, replace
from itertools import islice

from edge.sensing.debounce import Debounce
from edge.sensing.screening import Reading
from edge.site.events import Event, EventName, Guard
from edge.site.file import Der, Site

# Changes in one cycle: the least that is not noise, and the least that is suspect. Powers are of the rating.
STIR_VOLTAGE, STIR_POWER, STIR_RAD_S = 0.025, 0.05, math.tau * 0.25
JUMP_VOLTAGE, JUMP_POWER, JUMP_RAD_S = 0.06, 0.4, math.tau * 1.0
NOISY_VOLTAGE = 0.045  # mean change from cycle to cycle
# How far a PMU may be from its inverter, and from the median of the other PMUs.
INVERTER_VOLTAGE, INVERTER_POWER, INVERTER_RAD_S = 0.03, 0.1, math.tau * 0.07
PEER_VOLTAGE = 0.08
_SETTLED_SAMPLES = 3
_LOOK_BACK_S = 0.15  # an inverter filters its readings, so they match some recent PMU value and not the newest


@dataclass(frozen=True, slots=True)
class OwnReading:
    """An inverter's own measurements, in the units of a `Reading`. NaN where it has none."""

    at: float
    voltage: float
    power: complex
    rate: float


@dataclass(frozen=True, slots=True)
class Move:
    size: float  # above 1 it is more than noise
    jump: bool


class CrossCheck:
    def __init__(self, site: Site, der: Der) -> None:
        self._name = der.name
        self._off = frozenset(site.safety.disabled_guards)
        self._rating = 1000 * der.rating_kva / site.base_va
        self._history: deque[tuple[float, Reading]] = deque(maxlen=math.ceil(1.0 / site.control.period_s) + 3)
        self._accepted: Reading | None = None
        self._compared_at = -math.inf
        self._roughness = 0.0
        self._noisy = Debounce(0.0, 0.5)
        self._stray = Debounce(0.2, 0.5)
        self._disagrees = Debounce(0.2, 0.5)
        self._mismatch = Debounce(0.2, 0.5)
        self._reversed = Debounce(0.0, 0.5)

    def move(self, now: float, reading: Reading) -> Move:
        """From the last accepted reading, unless the readings have since settled somewhere else."""
        if not self._accepted or now - self._history[-1][0] > 0.5:
            return Move(0.0, False)
        move = self._between(reading, self._accepted)
        if move.jump:
            recent = [self._between(reading, past) for _, past in islice(reversed(self._history), _SETTLED_SAMPLES)]
            if not any(step.jump for step in recent):
                return recent[0]
        return move

    def excuse_swings(self) -> None:
        """Those of a short circuit are no noise."""
        self._roughness = 0.0

    def check(
        self,
        now: float,
        reading: Reading,
        lone_jump: bool,
        peer_voltage: float,
        own: OwnReading | None,
        events: list[Event],
    ) -> Reading | None:
        """Return what can be trusted of the reading. `peer_voltage` is NaN where there are too few peers."""
        if self._history:
            change = min(abs(reading.voltage - self._history[-1][1].voltage), 0.1)
            self._roughness += min(1.0, reading.elapsed_s / 0.5) * (change - self._roughness)
        self._history.append((now, reading))
        if own and Guard.CROSS_CHECK not in self._off:
            self._compare(now, reading, own)
        # The inverter is the better witness: a DER's voltage can truly differ from that of its peers.
        unconfirmed = own is None or math.isnan(own.voltage)
        stray = self._stray.update(now, unconfirmed and abs(reading.voltage - peer_voltage) > PEER_VOLTAGE)
        noisy = self._noisy.update(now, self._roughness > NOISY_VOLTAGE)
        if self._disagrees.raised:
            objection = Event(EventName.PMU_DISAGREES, self._name, "its voltage or frequency is not its inverter's")
        elif stray and Guard.PEERS not in self._off:
            objection = Event(EventName.PMU_DISAGREES, self._name, "its voltage is far from the other PMUs'")
        elif (noisy or lone_jump) and Guard.SPIKE not in self._off:
            detail = "it is too noisy" if noisy else "it jumped while no other PMU moved"
            objection = Event(EventName.PMU_SPIKE, self._name, detail)
        else:
            self._accepted = reading
            if not (self._reversed.raised or self._mismatch.raised):
                return reading
            detail = "its current looks reversed" if self._reversed.raised else "its power is not its inverter's"
            events.append(Event(EventName.POWER_MISMATCH, self._name, detail))
            return replace(reading, power=None)
        events.append(objection)
        return None

    def _between(self, one: Reading, other: Reading) -> Move:
        voltage, rate = abs(one.voltage - other.voltage), abs(one.rate - other.rate)
        power = 0.0 if one.power is None or other.power is None else abs(one.power - other.power) / self._rating
        return Move(
            size=max(voltage / STIR_VOLTAGE, power / STIR_POWER, rate / STIR_RAD_S),
            jump=voltage > JUMP_VOLTAGE or power > JUMP_POWER or rate > JUMP_RAD_S,
        )

    def _compare(self, now: float, reading: Reading, own: OwnReading) -> None:
        """A comparison with NaN is false, so a quantity that the inverter lacks raises nothing."""
        tolerance = INVERTER_POWER * self._rating
        if reading.power is not None:
            # No wait for this one: a reversed current would turn the baseline's sign.
            apart = abs(reading.power - own.power)
            self._reversed.update(now, apart > 2 * tolerance and abs(reading.power + own.power) < 0.3 * apart)
        if own.at == self._compared_at:
            return
        self._compared_at = own.at
        recent = [past for at, past in self._history if at >= min(own.at - _LOOK_BACK_S, now)]
        ease = 0.5 if self._disagrees.raised else 1.0  # hysteresis, for an error near the tolerance
        self._disagrees.update(
            now,
            _outside(own.voltage, [past.voltage for past in recent], ease * INVERTER_VOLTAGE)
            or _outside(own.rate, [past.rate for past in recent], ease * INVERTER_RAD_S),
        )
        if powers := [past.power for past in recent if past.power is not None]:
            self._mismatch.update(
                now,
                _outside(own.power.real, [power.real for power in powers], tolerance)
                or _outside(own.power.imag, [power.imag for power in powers], tolerance),
            )


def _outside(value: float, span: list[float], tolerance: float) -> bool:
    return value < min(span) - tolerance or value > max(span) + tolerance
