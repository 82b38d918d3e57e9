"""The fourth stage: showing the site to the law, and taking its proposal whatever it does."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from edge.laws.protocol import Law, Observation, Proposal
from edge.protection.stage import Findings
from edge.sensing.stage import Sensed
from edge.site.events import IN_CONTROL, Event, EventName, Events, Mode
from edge.site.file import Site
from edge.site.fleet import droop_offset


class Proposed(NamedTuple):
    observation: Observation | None = None
    proposal: Proposal | None = None
    events: Events = ()


class Proposer:
    def __init__(self, site: Site, law: Law) -> None:
        self._law, self._fleet = law, site.fleet()
        self._pause_s, self._proposed_at = site.safety.stale_s + site.control.period_s, -math.inf

    def propose(self, sensed: Sensed, findings: Findings, mode: Mode) -> Proposed:
        computing, snapshot, now = mode in IN_CONTROL or mode is Mode.SHADOW, sensed.snapshot, sensed.inputs.now
        self._proposed_at = self._proposed_at if computing else -math.inf
        if not snapshot:
            return Proposed()
        # The law is shown a site whose nominal values are the targets, and its proposal is moved back.
        target = sensed.target
        shift = droop_offset(self._fleet, target.real, 1 + target.imag)
        observation = Observation(
            elapsed_s=snapshot.elapsed_s,
            angle_step=(snapshot.rate - target.real) * snapshot.elapsed_s,
            voltage=snapshot.voltage - target.imag,
            p=snapshot.power.real,
            q=snapshot.power.imag,
            p_set=sensed.in_force.real - shift.real,
            q_set=sensed.in_force.imag - shift.imag,
            measured=snapshot.seen & snapshot.power_known,
            controlled=findings.controlled,
            island=sensed.islands.labels,
            pace_s=np.array([status.pace_s for status in sensed.inputs.inverters]),
        )
        if not computing:
            return Proposed(observation)
        try:
            if now - self._proposed_at > self._pause_s or findings.overrule.retaken:
                self._law.reset(observation)
            proposal = self._law.step(observation)
            p, q = proposal.p + shift.real, proposal.q + shift.imag
            if not np.isfinite((p + 1j * q)[findings.controlled]).all():
                raise FloatingPointError("a setpoint is not finite")
        except Exception as error:  # whatever a law does, the microgrid must be handed back in order
            return Proposed(observation, None, (Event(EventName.LAW_FAILED, "", f"{type(error).__name__}: {error}"),))
        self._proposed_at = now
        return Proposed(observation, replace(proposal, p=p, q=q))
