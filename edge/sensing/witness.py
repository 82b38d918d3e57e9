"""The checks of one DER's PMU or meter against its own past, the other DERs' and its inverter's readings."""

import math
from array import array
from collections import deque
from dataclasses import replace
from operator import gt, sub

from edge.sensing.monitor import Board, Monitors
from edge.sensing.screening import Reading
from edge.site import guards
from edge.site.file import Der, Site
from firmware_bridge.modbus.inverters import Readings

# Each is for the frequency in rad/s, the voltage in per unit, and the power in per unit of the rating.
JUMP = (math.tau, 0.06, 0.4)  # the least change in one sample that is suspect if no other PMU shares it
TOLERANCE = (math.tau * 0.07, 0.03, 0.1)  # between a PMU and its inverter; above both meters' errors
SHARED = 0.1  # a real step moves another PMU by at least this part of it
PLAIN = 4.0  # tolerances; a gap in frequency that is so wide need not last to be believed
READINGS_S = 1.0  # an inverter's readings that are older say nothing of the present

_Values = tuple[float, float, float, float]  # frequency, voltage, P and Q
_History = deque[tuple[float, _Values]]
_DISPUTES = guards.DISAGREES, guards.MISMATCH, guards.REVERSED, guards.STRAY
_UNKNOWN = (math.nan,) * 4


class Witness:
    def __init__(self, site: Site, der: Der, board: Board) -> None:
        self._board, self._der, self._nominal_hz, self._base_va = board, der, site.nominal_hz, site.base_va
        self._rating = 1000 * der.rating_kva / site.base_va
        self._tolerance = (*TOLERANCE[:2], *[TOLERANCE[2] * self._rating] * 2)
        self._agreement = [each / 2 for each in self._tolerance]
        self._monitors = Monitors(board, der.name, polled=not der.measurement.pmu)
        self._history: _History = deque(maxlen=math.ceil(guards.RETRY_S / site.control.period_s))
        self._stand_ins, self._heard = self._history.copy(), self._history.copy()
        self._accepted: Reading | None = None
        self._previous: Reading | None = None
        self._accepted_at = self._watched_since = -math.inf
        self._roughness = self._peers_then = self._peers_moved = 0.0
        self.suspect = False
        self._readings: Readings | None = None
        self.inverter: _Values = _UNKNOWN  # the inverter's readings, in the units of a `Reading`; NaN where it has none

    @property
    def disputed(self) -> bool:
        """Its PMU was believed until the inverter or the other PMUs contradicted it."""
        return not self._monitors.raised.keys().isdisjoint(_DISPUTES)

    @property
    def adrift(self) -> bool:
        return guards.ADRIFT in self._monitors.raised

    @property
    def stress(self) -> tuple[float, float]:
        """The voltage and the current by the inverter's readings, in per unit."""
        _, voltage, p, q = self.inverter
        return voltage, math.hypot(p, q) / self._rating / voltage if voltage else math.nan

    @property
    def power(self) -> complex:
        """By the inverter's readings, or NaN if it cannot be so large."""
        p, q = self.inverter[2:]
        return complex(p, q) if math.hypot(p, q) < guards.POWER_RANGE.limit * self._rating else complex(math.nan)

    def hear(self, readings: Readings | None) -> None:
        if readings is None or self._board.now - readings.at > READINGS_S:
            self.inverter = _UNKNOWN
            self._heard.clear()
        elif readings is not self._readings:
            frequency = math.tau * (readings.frequency_hz - self._nominal_hz)
            p, q = readings.p_w / self._base_va, readings.q_var / self._base_va
            last, self.inverter = self.inverter, (frequency, readings.voltage_v / self._der.voltage_v, p, q)
            # Many inverters refresh their readings slowly, and repeat them meanwhile. As bytes, NaN equals itself.
            if not self._heard or array("d", self.inverter).tobytes() != array("d", last).tobytes():
                self._heard.append((readings.at, self.inverter))
        self._readings = readings

    def restart(self) -> None:
        """What the inverter read during a short circuit or a trip matches nothing after it."""
        self._watched_since, self._peers_then = self._board.now + guards.TRANSIENT_S, math.nan

    def moves(self, reading: Reading) -> tuple[float, float]:
        """Its change since the last accepted reading, in jumps: in all, and leaving out the noisy voltage."""
        last = self._accepted
        if not last or self._board.now - self._accepted_at > guards.TRANSIENT_S + reading.elapsed_s:
            return 0.0, 0.0  # a level that lasts is no spike
        return self._between(reading, last)

    def _between(self, one: Reading, other: Reading) -> tuple[float, float]:
        frequency = abs(one.frequency - other.frequency) / JUMP[0]
        shared = max(frequency, abs(one.power - other.power) / self._rating / JUMP[2])
        return max(shared, abs(one.voltage - other.voltage) / JUMP[1]), shared

    def is_frozen(self, reading: Reading, peer_frequency: float) -> bool:
        """A meter may repeat its values for long on a steady site, but not once the others have seen it move."""
        if not reading.repeat or math.isnan(peer_frequency + self._peers_then):
            self._peers_then, self._peers_moved = peer_frequency, 0.0
        self._peers_moved = max(self._peers_moved, abs(peer_frequency - self._peers_then) - reading.steps[0])
        return self._monitors.check(guards.STILL, self._peers_moved / math.tau, longer_s=reading.latency_s)

    def check(self, reading: Reading, own_move: float, others_move: float, peer_voltage: float) -> Reading | None:
        """What can be trusted of the reading. `others_move` and `peer_voltage` are NaN without enough peers."""
        previous, self._previous = self._previous or reading, reading
        change = min(abs(reading.voltage - previous.voltage), 2 * guards.NOISY.limit)
        self._roughness += min(reading.elapsed_s / guards.CLEAR_S, 1 / 8) * (change - self._roughness)
        if math.isnan(others_move):  # with no other PMU to share a jump, the next sample must confirm it
            others_move = 0.0 if self._between(reading, previous)[0] > 1 else math.inf
        values = reading.frequency, reading.voltage, reading.power.real, reading.power.imag
        self._history.append((self._board.now, values))
        frequency, voltage, p, q = self._gaps(self._history, reading, guards.TRANSIENT_S)
        own = complex(*self.inverter[2:])
        # A reversed current would turn the baseline's sign, so it is not waited for.
        apart = abs(reading.power - own)
        wrong_power = self._monitors.check(
            guards.REVERSED, apart / self._tolerance[2] * (abs(reading.power + own) < apart / 3)
        )
        wrong_power |= self._monitors.check(guards.MISMATCH, max(p, q))
        worst = "voltage" if voltage > frequency else "frequency"
        hysteresis = 2 if guards.DISAGREES in self._monitors.raised else 1
        wrong = self._monitors.check(guards.DISAGREES, hysteresis * max(voltage, frequency), worst)
        # The peers count only without the inverter's word, since a DER's voltage can truly differ from theirs.
        stray_pu = (
            abs(reading.voltage - peer_voltage) if math.isnan(self.inverter[1]) or self._der.measurement.own else 0.0
        )
        wrong |= self._monitors.check(guards.STRAY, stray_pu)
        wrong |= self._monitors.check(guards.NOISY, self._roughness)
        wrong |= self._monitors.check(guards.LONE_JUMP, own_move * (others_move < SHARED * own_move))
        if wrong:
            return None
        self._accepted, self._accepted_at = reading, self._board.now
        self._monitors.check(guards.ADRIFT, 0.0)
        self._stand_ins.append(self._history[-1])
        return replace(reading, power=complex(math.nan, math.nan)) if wrong_power else reading

    def check_stand_in(self, stand_in: Reading) -> None:
        """Without a PMU, only the inverter's own frequency can show that the DER has been cut off."""
        self._stand_ins.append((self._board.now, (stand_in.frequency, math.nan, math.nan, math.nan)))
        gap = self._gaps(self._stand_ins, stand_in, 0.0)[0]
        self._monitors.check(guards.ADRIFT, gap, longer_s=guards.SETTLE_S * (gap < PLAIN))

    def _gaps(self, history: _History, reading: Reading, spare_s: float) -> list[float]:
        """In tolerances: how far apart the spans lie that the inverter and the history have lately read.

        The inverter's span begins with the newest reading that so late an instrument must have shown by now.
        Each span is widened by its register's step.
        """
        gaps, (now, newest) = [0.0] * len(self.inverter), history[-1]
        self.suspect = any(map(gt, map(abs, map(sub, self.inverter, newest)), self._agreement))
        if not (self._readings and self.suspect):
            return gaps
        theirs, latest = self._readings.resolution, now - reading.latency_s - spare_s
        read_at = max((at for at, _ in self._heard if at <= latest), default=-math.inf)
        steps = math.tau * theirs.step_hz, theirs.step_v / self._der.voltage_v, *[theirs.step_va / self._base_va] * 2
        for k, tolerance in enumerate(self._tolerance if read_at > self._watched_since else ()):
            if abs(self.inverter[k] - newest[k]) > self._agreement[k]:
                own = _span(self._heard, k, read_at)
                other = _span(history, k, read_at - guards.TRANSIENT_S - theirs.refresh_s)
                gap = max(min(other) - max(own), min(own) - max(other)) - (steps[k] + reading.steps[min(k, 2)]) / 2
                gaps[k] = max(gap, 0.0) / tolerance
        return gaps


def _span(history: _History, index: int, since: float) -> list[float]:
    return [values[index] for at, values in history if at >= since and not math.isnan(values[index])]
