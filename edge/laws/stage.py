"""The fifth stage: showing the site to the law, and taking its proposal whatever it does."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from edge.laws.default import Akooc
from edge.laws.protocol import Law, Observation, Proposal
from edge.protection.stage import Findings
from edge.sensing.inputs import Course
from edge.sensing.stage import Sensed
from edge.site.events import IN_CONTROL, Event, EventName, Events, Mode
from edge.site.file import Site
from edge.site.fleet import Floats, Powers, droop_offset


class Proposed(NamedTuple):
    observation: Observation | None = None
    proposal: Proposal | None = None
    events: Events = ()


class Proposer:
    def __init__(self, site: Site, law: Law) -> None:
        self._law, self._fleet = law, site.fleet()
        self._names = [der.name for der in site.ders]
        self._pause_s, self._proposed_at = site.safety.stale_s + site.control.period_s, -math.inf
        self._course: Course | None = None
        self._failure: Exception | None = None

    def learn(self) -> None:
        """A failure waits for the next proposal, which would meet it if this were not called."""
        try:
            if isinstance(self._law, Akooc):
                self._law.learn()
        except Exception as error:
            self._failure = error

    def propose(self, sensed: Sensed, findings: Findings, mode: Mode, course: Course | None) -> Proposed:
        computing, snapshot, now = mode in IN_CONTROL or mode is Mode.SHADOW, sensed.snapshot, sensed.inputs.now
        self._proposed_at = self._proposed_at if computing else -math.inf
        last, self._course = self._course, course
        if not snapshot:
            return Proposed()
        observation = shown = Observation(
            elapsed_s=snapshot.elapsed_s,
            angle_step=snapshot.rate * snapshot.elapsed_s,
            voltage=snapshot.voltage,
            p=snapshot.power.real,
            q=snapshot.power.imag,
            p_set=sensed.in_force.real,
            q_set=sensed.in_force.imag,
            measured=snapshot.seen & snapshot.power_known,
            controlled=findings.controlled & ~course.withdrawn if course else findings.controlled,
            island=sensed.islands.labels,
            pace_s=np.array([status.pace_s for status in sensed.inputs.inverters]),
        )
        if not computing:
            return Proposed(observation)
        if sensed.events:
            shown = self._without_disputed(observation, sensed.events)
        if shifted := last or course or any(sensed.islands.apart.tolist()):
            shown = self._shifted(shown, sensed.target, last.offset if last else 0.0)
        failure, self._failure = self._failure, None
        try:
            if failure:
                raise failure
            if now - self._proposed_at > self._pause_s or findings.overrule.retaken:
                self._law.reset(shown)
            proposal = self._law.step(shown)
            if shifted:
                proposal = self._moved_back(proposal, sensed.islands.apart, course)
            if not all(map(math.isfinite, (proposal.p + proposal.q)[findings.controlled].tolist())):
                raise FloatingPointError("a setpoint is not finite")
        except Exception as error:  # whatever a law does, the microgrid must be handed back in order
            return Proposed(observation, None, (Event(EventName.LAW_FAILED, "", f"{type(error).__name__}: {error}"),))
        self._proposed_at = now
        return Proposed(observation, proposal)

    def _without_disputed(self, seen: Observation, events: Events) -> Observation:
        """One of two meters is wrong, and the law may have learned from it. The other DERs serve, if there are any."""
        disputed = {event.der for event in events if event.name is EventName.POWER_MISMATCH}
        measured = seen.measured & [name not in disputed for name in self._names]
        return replace(seen, measured=measured) if measured.any() else seen

    def _shifted(self, seen: Observation, target: Powers, offset: Floats | float) -> Observation:
        """A site whose nominal values are the targets, and whose DERs do not carry their offsets."""
        shift = droop_offset(self._fleet, target.real, 1 + target.imag) + offset
        return replace(
            seen,
            angle_step=seen.angle_step - target.real * seen.elapsed_s,
            voltage=seen.voltage - target.imag,
            p=seen.p - offset,
            p_set=seen.p_set - shift.real,
            q_set=seen.q_set - shift.imag,
        )

    def _moved_back(self, proposal: Proposal, apart: Floats, course: Course | None) -> Proposal:
        """By this cycle's course, so that a change of course reaches the inverters without waiting for the law."""
        target = (apart + course.target if course else apart).astype(complex)
        power = proposal.p + 1j * proposal.q + droop_offset(self._fleet, target.real, 1 + target.imag)
        if course:
            power = np.where(course.withdrawn, course.own, power + course.offset)
        return replace(proposal, p=power.real, q=power.imag)
