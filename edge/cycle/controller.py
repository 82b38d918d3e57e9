"""One cycle of the controller. It holds no socket, clock or thread, so the bench and replay run this very code."""

from edge.allocation.allocator import Allocator
from edge.allocation.dispatch import Dispatch
from edge.cycle.result import Cycle
from edge.estimation.ensemble import Ensemble
from edge.estimation.model import Model
from edge.laws.protocol import Law, Observation, Proposal
from edge.laws.registry import make_law
from edge.laws.settings import Settings
from edge.laws.stage import Proposer, observe
from edge.protection.stage import Finding, Protection
from edge.protection.supervisor import Supervisor
from edge.sensing.inputs import Command, Inputs, Sent
from edge.sensing.monitor import Board
from edge.sensing.stage import Sensed, Sensing
from edge.site.events import IN_CONTROL, Mode
from edge.site.file import Site
from edge.site.orders import Resync
from firmware_bridge.modbus.inverters import Setpoint


class Controller:
    def __init__(self, site: Site, law: Law | None = None) -> None:
        fleet, control = site.fleet(), site.control
        board = self._board = Board(site)
        self._sensing = Sensing(site, board)
        self._ensemble = Ensemble(fleet, Settings(**control.options).known if control.law == "akooc" else ())
        self._protection, self._supervisor = Protection(site, board), Supervisor(site)
        self._proposer = Proposer(site, law or make_law(control.law, fleet, control.options), board)
        self._allocator, self._dispatch = Allocator(site, board), Dispatch(site)
        self._sent = Sent([Command(out.setpoint) for out in self._dispatch.outputs])
        self._base_va = site.base_va

    def step(self, inputs: Inputs) -> Cycle:
        sensed = self._sensing.read(inputs, self._sent)
        model = self._estimate(sensed)
        findings = self._protection.judge(sensed, model, self._sent)
        reverting = any(der.link.available and der.link.reverting for der in sensed.ders)
        decision = self._supervisor.decide(inputs, self._board.take(), self._sent.written, reverting)
        observation, proposal = self._propose(sensed, model, findings, decision.mode)
        sent = self._sent = self._allocate(sensed, model, findings, decision.mode, proposal)

        base_va, attempt = self._base_va, self._allocator.targets.attempt
        setpoints = [
            Setpoint(der.setpoint.real * base_va, der.setpoint.imag * base_va) if der.engaged else None
            for der in sent.ders
        ]
        resync, trial = attempt.state if attempt else Resync.IDLE, any(each.nudge for each in findings)
        members = sensed.stated, sensed.meters, sensed.holds.running
        return Cycle(inputs, *decision, observation, proposal, tuple(setpoints), sent.written, resync, trial, *members)

    def _estimate(self, sensed: Sensed) -> Model | None:
        if not (seen := sensed.snapshot):
            return None
        ders = list(zip(seen.ders, sensed.ders, self._protection.obedience, strict=True))
        usable = [each.measured and der.link.certain and not obedience.released for each, der, obedience in ders]
        on_droop = [obedience.unwinding_s <= 0 for obedience in self._protection.obedience]
        in_force = [der.link.in_force for der in sensed.ders]
        return self._ensemble.update(seen.elapsed_s, seen.ders, in_force, usable, on_droop)

    def _propose(
        self, sensed: Sensed, model: Model | None, findings: list[Finding], mode: Mode
    ) -> tuple[Observation | None, Proposal | None]:
        if not (computing := mode in IN_CONTROL or mode is Mode.SHADOW):
            self._proposer.pause()
        if not (sensed.snapshot and model):
            return None, None
        in_service = self._allocator.in_service(sensed, findings)
        observation = observe(sensed, sensed.snapshot, model, in_service, mode is Mode.SHADOW)
        return observation, self._proposer.propose(observation, sensed.snapshot, self._sent) if computing else None

    def _allocate(
        self, sensed: Sensed, model: Model | None, findings: list[Finding], mode: Mode, proposal: Proposal | None
    ) -> Sent:
        """Targets and offsets stand through a hold. Whenever control ends, they start afresh."""
        allocator, dispatch = self._allocator, self._dispatch
        allocator.survey(sensed, findings, self._sent, mode)
        dispatch.begin(sensed, mode)
        if proposal and sensed.snapshot and model:
            allocator.allocate(sensed, sensed.snapshot, model, findings, proposal)
            dispatch.follow(sensed, findings, allocator.courses, load_jumped=model.calm_s == 0)
        else:
            if mode in (Mode.WAITING, Mode.FALLBACK) or sensed.fault_current:
                allocator.rest(sensed, findings)
            dispatch.stand_back(sensed, findings, allocator.homes, mode)
        ders = [
            Command(out.setpoint, out.engaged, course.aim, course.offset, course.restoring)
            for out, course in zip(dispatch.outputs, allocator.courses, strict=True)
        ]
        return Sent(ders, mode in IN_CONTROL, mode is not Mode.SHADOW and any(der.engaged for der in ders))
