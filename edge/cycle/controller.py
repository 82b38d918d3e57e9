"""One cycle of the controller. It holds no socket, clock or thread, so the bench and replay run this very code."""

import numpy as np

from edge.actuation.stage import Actuation
from edge.cycle.result import Cycle
from edge.laws.protocol import Law
from edge.laws.registry import make_law
from edge.laws.stage import Proposer
from edge.protection.stage import Protection
from edge.protection.supervisor import Supervisor
from edge.sensing.inputs import Inputs, Sent
from edge.sensing.stage import Sensing
from edge.site.file import Site
from edge.steering.stage import Steering
from firmware_bridge.modbus.inverters import Setpoint


class Controller:
    def __init__(self, site: Site, law: Law | None = None) -> None:
        self._base_va, self._steering = site.base_va, Steering(site)
        self._sensing, self._protection, self._supervisor = Sensing(site), Protection(site), Supervisor(site)
        self._proposer = Proposer(site, law or make_law(site.control.law, site.fleet(), site.control.options))
        self._actuation = Actuation(site)
        self._sent = Sent(site.fallback(), np.zeros(len(site.ders), dtype=bool))

    def step(self, inputs: Inputs) -> Cycle:
        sensed = self._sensing.read(inputs, self._sent)
        findings = self._protection.judge(sensed, self._sent)
        events = sensed.events + findings.events + self._sent.events + self._steering.events
        decision = self._supervisor.decide(inputs.now, events, inputs.orders.mode, self._sent.written, sensed.reverting)
        course = self._steering.steer(sensed, findings, decision.mode)
        proposed = self._proposer.propose(sensed, findings, decision.mode, course)
        sent = self._sent = self._actuation.send(sensed, findings, decision.mode, proposed, course)
        watts, engaged = (sent.power * self._base_va).tolist(), sent.engaged.tolist()
        setpoints = tuple([Setpoint(w.real, w.imag) if on else None for w, on in zip(watts, engaged, strict=True)])
        doings = sent.written, self._steering.resync, findings.overrule.trial and sent.controlling
        return Cycle(inputs, *decision, proposed.observation, proposed.proposal, setpoints, *doings)

    def prepare(self) -> None:
        """Do now what the next step would begin with, so that its setpoints leave sooner. It changes no result."""
        self._proposer.learn()
