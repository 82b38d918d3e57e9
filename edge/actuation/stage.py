"""The last stage: what each inverter is sent in each mode, with no bump on the way into control or out of it."""

import math

import numpy as np

from edge.actuation.limits import Limits
from edge.actuation.relief import Relief
from edge.laws.protocol import Observation
from edge.laws.stage import Proposed
from edge.protection.stage import Findings
from edge.sensing.inputs import Course, Sent
from edge.sensing.stage import Sensed
from edge.site.events import IN_CONTROL, Mode
from edge.site.file import Site
from edge.site.fleet import Flags, Floats, Powers, by_axis


class Actuation:
    def __init__(self, site: Site) -> None:
        count, self._fleet, self._guard = len(site.ders), site.fleet(), site.guards().rate_limit
        self._limits, self._relief = Limits(site), Relief(site)
        self._slew = self._fleet.rating * site.safety.slew_pct_per_s / 100
        self._ramp = np.minimum(self._fleet.rating * site.safety.ramp_pct_per_s / 100, self._slew)
        self._fallback = self._home = self._last = site.fallback()
        self._pace = self._ramp  # toward home
        self._rate = self._ramp.copy()  # per second; it grows from the ramp to the slew after a DER is taken over
        self._landed_s, self._unseen_s = np.zeros(count), np.zeros(count)
        self._hold_s, self._longest_s = site.safety.hold_s, 2 * site.control.period_s
        self._load_p, self._load_step = math.nan, self._guard.load_step * self._fleet.rating.sum()
        self._sent_at = -math.inf

    def send(self, sensed: Sensed, findings: Findings, mode: Mode, proposed: Proposed, course: Course | None) -> Sent:
        """In a hold without fault current, and in a cycle without new data, the last setpoints simply stand."""
        inputs, engaged = sensed.inputs, sensed.engaged
        elapsed_s, self._sent_at = min(inputs.now - self._sent_at, self._longest_s), inputs.now
        self._home, self._pace = self._fallback, self._ramp
        if np.count_nonzero(findings.disobedient):
            # Until it reverts, such an inverter gets what it makes into droop alone.
            self._home = self._limits.clip((by_axis(self._fallback) / findings.gain).view(complex)[:, 0])
            self._pace = np.where((findings.gain != 1).any(axis=1), self._slew, self._ramp)
        if (proposal := proposed.proposal) and proposed.observation:
            engaged = self._take_over(proposed.observation, sensed, findings)
            wanted = np.add(proposal.p, 1j * proposal.q, dtype=complex)
            wanted = self._yield(wanted, proposed.observation, findings, course, elapsed_s)
            engaged &= ~self._follow(wanted, proposed.observation, sensed, findings, elapsed_s)
        elif mode is Mode.HOLD and sensed.fault_current:
            # Raised setpoints pull a DER at its current limit out of step, so go to droop alone at full speed.
            # One that was released with a raised setpoint, and answers again, is brought down without waiting.
            self._toward_droop(self._slew * elapsed_s)
            raised = sensed.in_force.real - self._guard.left_ahead * self._fleet.rating > self._last.real
            engaged = engaged | (raised & [status.online for status in inputs.inverters])
        elif mode is Mode.FALLBACK:
            pace_s = np.array([status.pace_s for status in inputs.inverters])
            engaged = engaged & ~self._land(np.ones_like(engaged), elapsed_s, pace_s)
            self._rate, self._load_p = self._ramp.copy(), math.nan
            self._relief.reset()
        elif mode is Mode.WAITING:
            engaged = np.zeros_like(engaged)
        controlling = mode in IN_CONTROL
        events = proposed.events + (self._relief.events() if controlling else ())
        written = mode is not Mode.SHADOW and any(engaged.tolist())
        return Sent(self._last, engaged, controlling, events, written, course)

    def _take_over(self, observation: Observation, sensed: Sensed, findings: Findings) -> Flags:
        """A DER that joins starts from the setpoint in force, and at the ramp. Say which are engaged."""
        # A gentle start keeps the controller from causing a step. It is no reason to be slow in answering one.
        last_p, self._load_p = self._load_p, sum(observation.p.tolist())
        if abs(self._load_p - last_p) > self._load_step:
            self._rate = self._slew.copy()
        anew = ~sensed.engaged | (self._unseen_s > self._hold_s)
        joining = findings.controlled if findings.overrule.retaken else findings.controlled & anew
        if np.count_nonzero(joining):
            self._last = np.where(joining, sensed.in_force, self._last)
            self._rate[joining] = self._ramp[joining]
        return sensed.engaged | joining

    def _yield(
        self, wanted: Powers, observation: Observation, findings: Findings, course: Course | None, elapsed_s: float
    ) -> Powers:
        """To the ratings, and to whatever else holds the frequency or the voltage."""
        if (part := self._relief.update(observation)) is not None:
            wanted = wanted + part * (self._fallback - wanted)
        if (instead := findings.overrule.setpoints) is not None:
            step, last = (self._ramp * elapsed_s)[:, None], by_axis(self._last)
            instead = instead + by_axis(course.offset.astype(complex)) if course else instead
            ramped = last + np.clip(instead - last, -step, step)
            wanted = np.where(np.isnan(instead), by_axis(wanted), ramped).view(complex)[:, 0]
        return np.where(course.withdrawn, course.own, wanted) if course else wanted

    def _follow(
        self, wanted: Powers, observation: Observation, sensed: Sensed, findings: Findings, elapsed_s: float
    ) -> Flags:
        """Say which DERs are released. One that is out of sight is held, and then falls back by itself."""
        unseen, island = ~sensed.in_sight, observation.island
        if findings.controlled is not observation.controlled:  # one that is out of service takes no other's excess
            island = np.where(observation.controlled, island, len(island) + np.arange(len(island)))
        self._limits.narrow([status.capability for status in sensed.inputs.inverters])
        step = self._rate * elapsed_s
        self._last = self._limits.apply(wanted, self._last, step, findings.controlled, island)
        # A DER stays at its rate for as long as it has far to go, which a trial hides.
        if np.count_nonzero(self._rate < self._slew) and not findings.overrule.by_trial_alone:
            arrived = np.abs(wanted - self._last) <= step
            self._rate = np.minimum(self._rate * np.exp2(arrived * elapsed_s / self._guard.doubling_s), self._slew)
        self._unseen_s = (self._unseen_s + elapsed_s) * unseen
        if np.count_nonzero(leaving := findings.disobedient | (self._unseen_s > self._hold_s)):
            return self._land(leaving, elapsed_s, observation.pace_s)
        self._landed_s.fill(0.0)
        return leaving

    def _land(self, ders: Flags, elapsed_s: float, pace_s: Floats) -> Flags:
        """Ramp to the setpoints of droop alone, and say which DERs need no more writes."""
        landed = self._toward_droop(self._pace * elapsed_s * ders) & ders
        self._landed_s = np.where(landed, self._landed_s + elapsed_s, 0.0)
        return self._landed_s > self._guard.landing_s + elapsed_s + pace_s

    def _toward_droop(self, step: Floats) -> Flags:
        """Say which DERs have arrived. A straight line between two points inside the limits stays inside them."""
        gap = self._home - self._last
        arrived = np.abs(gap) <= step
        self._last = np.where(arrived, self._home, self._last + gap * step / np.where(arrived, 1.0, np.abs(gap)))
        return arrived
