"""One cycle of the controller. It holds no socket, clock or thread, so the bench and replay run this very code."""

import numpy as np

from edge.allocation.allocator import Allocator
from edge.allocation.dispatch import Dispatch
from edge.cycle.result import Cycle
from edge.estimation.ensemble import Ensemble
from edge.estimation.model import Model
from edge.laws.protocol import Law, Observation, Proposal
from edge.laws.registry import make_law
from edge.laws.settings import Settings
from edge.laws.stage import Proposer, observe
from edge.protection.stage import Findings, Protection
from edge.protection.supervisor import Supervisor
from edge.sensing.inputs import Inputs, Sent
from edge.sensing.monitor import Board
from edge.sensing.stage import Sensed, Sensing
from edge.site.events import IN_CONTROL, Mode
from edge.site.file import Site
from edge.site.orders import Resync
from firmware_bridge.modbus.inverters import Setpoint


class Controller:
    def __init__(self, site: Site, law: Law | None = None) -> None:
        fleet, control, nobody = site.fleet(), site.control, np.zeros(len(site.ders), dtype=bool)
        board = self._board = Board(site)
        self._sensing = Sensing(site, board)
        self._ensemble = Ensemble(fleet, Settings(**control.options).known if control.law == "akooc" else ())
        self._protection, self._supervisor = Protection(site, board), Supervisor(site)
        self._proposer = Proposer(site, law or make_law(control.law, fleet, control.options), board)
        self._allocator, self._dispatch = Allocator(site, board), Dispatch(site)
        self._sent = Sent(site.fallback(), nobody, self._allocator.aim, self._allocator.offset, nobody)
        self._base_va = site.base_va

    def step(self, inputs: Inputs) -> Cycle:
        sensed = self._sensing.read(inputs, self._sent)
        model = self._estimate(sensed)
        findings = self._protection.judge(sensed, model, self._sent)
        decision = self._supervisor.decide(inputs, self._board.take(), self._sent.written, sensed.reverting)
        observation, proposal = self._propose(sensed, model, findings, decision.mode)
        sent = self._sent = self._allocate(sensed, model, findings, decision.mode, proposal)

        each = zip(*(sent.setpoints * self._base_va).tolist(), sent.engaged.tolist(), strict=True)
        setpoints = tuple([Setpoint(p_w, q_var) if engaged else None for p_w, q_var, engaged in each])
        attempt, trial = self._allocator.targets.attempt, bool(np.count_nonzero(findings.nudge))
        resync = attempt.state if attempt else Resync.IDLE
        members = sensed.stated, sensed.meters, sensed.holds.running
        return Cycle(inputs, *decision, observation, proposal, setpoints, sent.written, resync, trial, *members)

    def _estimate(self, sensed: Sensed) -> Model | None:
        if not (seen := sensed.snapshot):
            return None
        if np.count_nonzero(seen.disputed):
            self._ensemble.forget(seen.disputed)
        usable = seen.measured & sensed.certain & ~self._protection.released
        on_droop = self._protection.on_droop
        polled = seen if np.count_nonzero(seen.refresh_s) else None
        return self._ensemble.update(
            seen.elapsed_s, seen.deviation, seen.power, sensed.in_force, usable, on_droop, polled
        )

    def _propose(
        self, sensed: Sensed, model: Model | None, findings: Findings, mode: Mode
    ) -> tuple[Observation | None, Proposal | None]:
        if not (computing := mode in IN_CONTROL or mode is Mode.SHADOW):
            self._proposer.pause()
        if not (sensed.snapshot and model):
            return None, None
        in_service = self._allocator.in_service(sensed, findings.controlled)
        observation = observe(sensed, sensed.snapshot, model, in_service, mode is Mode.SHADOW)
        return observation, self._proposer.propose(observation, self._sent) if computing else None

    def _allocate(
        self, sensed: Sensed, model: Model | None, findings: Findings, mode: Mode, proposal: Proposal | None
    ) -> Sent:
        """Targets and offsets stand through a hold. Whenever control ends, they start afresh."""
        allocator, wanted = self._allocator, None
        home = allocator.home(sensed, findings, self._sent.setpoints)
        allocator.targets.survey(sensed, findings.held, mode)
        if proposal and sensed.snapshot and model:
            wanted = allocator.allocate(sensed, sensed.snapshot, model, findings, proposal, home)
        elif mode in (Mode.WAITING, Mode.FALLBACK) or sensed.fault_current:
            allocator.rest(sensed, findings)
        jumped = bool(model and model.calm_s == 0)
        setpoints, engaged = self._dispatch.send(
            sensed, findings, mode, wanted, allocator.let_go, allocator.overloaded, home.setpoints, jumped
        )
        written = mode is not Mode.SHADOW and bool(np.count_nonzero(engaged))
        course = allocator.aim, allocator.offset, allocator.restoring
        return Sent(setpoints, engaged, *course, controlling=mode in IN_CONTROL, written=written)
