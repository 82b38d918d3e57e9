"""Steering an island into step with the far side of the tie. The site's own relay closes the breaker."""

import math

from edge.sensing.debounce import Debounce
from edge.sensing.inputs import Inputs
from edge.sensing.meters import Metered
from edge.site.events import Event, EventName, Events
from edge.site.file import Site
from edge.site.guards import Resync as Guard
from edge.site.meters import Tie
from edge.site.orders import Resync


class Attempt:
    """One order to resynchronise, from its first cycle until the breaker closes or it is given up."""

    def __init__(self, site: Site, tie: Tie, inputs: Inputs) -> None:
        self.tie, self._nominal = tie, math.tau * site.nominal_hz
        names = [breaker.name for breaker in site.breakers]
        self._closed = (names.index(tie.breaker), True) if tie.breaker else (-1, False)  # a signal, and what it reads
        self._until, self._now = inputs.now + tie.give_up_s, inputs.now
        self._unfit, self._inside = Debounce(Guard.unfit_s, 0.0), Debounce(Guard.dwell_s, 0.0)
        self._far_rate = self._slip = math.nan
        self._angle = self._trim = self._side = 0.0
        self._caught = self._fought = False
        self._start: tuple[float, float] | None = None
        self.number, self.state, self.voltage_gap = inputs.orders.resync, Resync.STEERING, 0.0
        self.events: Events = ()

    @property
    def steers(self) -> bool:
        return self.state in (Resync.STEERING, Resync.IN_WINDOW) and not math.isnan(self._far_rate)

    def update(self, inputs: Inputs, near: Metered, far: Metered, hindrance: str) -> None:
        """`hindrance` says why the island cannot be steered, if it cannot."""
        now, tie, self.events = inputs.now, self.tie, ()
        seconds, self._now = now - self._now, now
        if self.state in (Resync.CLOSED, Resync.GAVE_UP):
            return
        if inputs.signals[self._closed[0]] is self._closed[1]:
            self.state = Resync.CLOSED
            return
        if unfit := self._unfitness(near, far):
            self.voltage_gap = 0.0
        else:
            self._measure(seconds, near, far)
        window = math.radians(tie.angle_deg)
        turning = abs(self._slip) < math.tau * tie.slip_hz
        self._caught = abs(self._angle) < (Guard.lost_rad if self._caught else window * turning)
        apart = [
            what
            for what, inside in (
                ("slip", turning),
                ("voltage", abs(self.voltage_gap) < tie.voltage_pct / 100 - Guard.meter_pu),
                ("angle", max(abs(self._angle), abs(self._angle + Guard.ahead_s * self._slip)) < window),
            )
            if not inside
        ]
        inside = self._inside.update(now, not (apart or unfit or hindrance))
        if self._fought:
            hindrance = "load keeps moving with the frequency, as it does beside an isochronous set"
        if self._unfit.update(now, bool(unfit or hindrance)) or self._fought or now > self._until:
            late = f"still outside the window in {' and '.join(apart)}" if apart else "the breaker has not closed"
            reason = unfit or hindrance or f"after {tie.give_up_s:g} s, {late}"
            self.state, self.events = Resync.GAVE_UP, (Event(EventName.RESYNC_FAILED, tie.name, reason),)
            return
        self.state = Resync.IN_WINDOW if inside else Resync.STEERING
        self.events = (Event(EventName.RESYNCING, tie.name), *(Event(EventName.IN_SYNC, tie.name),) * inside)

    def rate(self, loading: float, target: float, lowest: float, highest: float) -> float:
        """The frequency to steer for, given the DERs' loading, the last target, and the range that it can reach.

        A relay closes at the window's edge, and the angle left then moves power. So an island whose DERs give power
        catches up from behind, where that lessens their current, unless it cannot go that way.
        """
        self._start = start = self._start or (loading, target)
        moved = target - start[1]
        explained = Guard.drawn + abs(moved) / self._nominal / Guard.droop
        self._fought |= abs(moved) > Guard.least_room and math.copysign(1.0, moved) * (loading - start[0]) > explained
        room = {1.0: highest - self._far_rate, -1.0: self._far_rate - lowest}
        self._side = self._side or (1.0 if loading > 0 else -1.0)
        if room[self._side] < Guard.least_room < room[-self._side] - Guard.least_room:
            self._side = -self._side
        past = math.pi if self._caught else math.radians(self.tie.angle_deg)
        angle = self._side * ((self._side * self._angle + past) % math.tau - past) + Guard.lead_s * self._slip
        return self._far_rate + self._trim + max(-Guard.most_slip, min(Guard.gain * angle, Guard.most_slip))

    def _unfitness(self, near: Metered, far: Metered) -> str:
        for side, metered in (("far", far), ("near", near)):
            if math.isnan(metered.angle):
                return f"the {side} side is dead, or its PMU is unusable ({metered.problem})"
        if not Guard.voltage_pu[0] < far.voltage < Guard.voltage_pu[1]:
            return f"the far side is at {far.voltage:.2f} pu"
        if abs(far.rate) > Guard.frequency_pu * self._nominal:
            return f"the far side is at {(self._nominal + far.rate) / math.tau:.2f} Hz"
        return "the two sides' time stamps disagree" if abs(far.time_s - near.time_s) > Guard.ahead_s else ""

    def _measure(self, seconds: float, near: Metered, far: Metered) -> None:
        if math.isnan(self._far_rate):
            self._far_rate, self._slip, self.voltage_gap = far.rate, far.rate - near.rate, far.voltage - near.voltage
        weight = min(seconds / Guard.smoothing_s, 1.0)
        self._far_rate += weight * (far.rate - self._far_rate)
        self._slip += weight * (far.rate - near.rate - self._slip)
        self.voltage_gap += weight * (far.voltage - near.voltage - self.voltage_gap)
        self._angle = math.remainder(far.angle + self._far_rate * (near.time_s - far.time_s) - near.angle, math.tau)
        if abs(self._angle) < 3 * math.radians(self.tie.angle_deg) and abs(self._slip) < Guard.least_room:
            self._trim = max(-Guard.least_room, min(self._trim + Guard.trim * self._angle * seconds, Guard.least_room))
