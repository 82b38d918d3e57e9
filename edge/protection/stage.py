"""The third stage: does the site answer what is sent, and is the result calm and within the ratings?"""

from dataclasses import replace

from edge.estimation.model import Model
from edge.protection.obedience import Obedience
from edge.protection.oscillation import Oscillation
from edge.protection.safety_net import SafetyNet
from edge.sensing.inputs import Sent
from edge.sensing.islands import Layout
from edge.sensing.measured import Snapshot
from edge.sensing.monitor import Board, Monitors
from edge.sensing.nameplate import Pair, clip, nameplates
from edge.sensing.stage import DerState, Sensed
from edge.site import guards
from edge.site.events import EventName
from edge.site.file import Site
from firmware_bridge.value import value

NEAR_LIMIT = 0.1  # of the rating: a limit that a battery states may have moved by this since it was read


@value
class Finding:
    """Of one DER."""

    controlled: bool  # the law may move it
    released: bool  # it does not obey
    gain: Pair  # what it then makes of its setpoints
    held: tuple[bool, bool]  # something else holds that axis, or the site file leaves it alone
    nudge: float  # that a trial adds to its target frequency, in rad/s


class Protection:
    def __init__(self, site: Site, board: Board) -> None:
        self._board, self._base_va, self._plates = board, site.base_va, nameplates(site)
        self._oscillation = Oscillation(site, board)
        self.obedience = [Obedience(site, i, plate, board) for i, plate in enumerate(self._plates)]
        self._monitors = [Monitors(board, der.name) for der in site.ders]
        # Under angle droop the frequency comes back by itself, whoever else is there.
        self._has_net = not ("authority" in board.disabled or any(plate.angle_droop for plate in self._plates))
        self._islands: Layout | None = None
        self._nets: dict[tuple[int, ...], SafetyNet] = {}  # by each island's members

    def judge(self, sensed: Sensed, model: Model | None, sent: Sent) -> list[Finding]:
        snapshot, findings = sensed.snapshot, []
        self._oscillation.update(snapshot, sent.controlling)
        for i, (der, obedience) in enumerate(zip(sensed.ders, self.obedience, strict=True)):
            if sensed.fault_current:
                obedience.unwinding_s = guards.LASTING_S
            elif snapshot and model:
                seen = snapshot.ders[i]
                judged = der.link.engaged and seen.seen and sent.written and not obedience.released
                judged = judged and not self._at_limit(der, seen.power.real)
                obedience.update(snapshot, model, der.link.in_force, judged)
                self._monitors[i].check(guards.OVERLOADED, abs(seen.power) / der.plate.rating)
            elif der.disputed:
                obedience.acquit()
            controlled, (frequency, voltage) = der.link.ready and der.in_sight, sensed.holds.reasons[i]
            released, held = obedience.released, (bool(frequency), bool(voltage))
            findings.append(Finding(controlled and not released, released, obedience.gain, held, 0.0))
        if not any(der.link.answering and not each.released for der, each in zip(sensed.ders, findings, strict=True)):
            disobeyed = any(each.released for each in findings)
            detail = "no inverter obeys its setpoints" if disobeyed else "no inverter is ready"
            self._board.report(EventName.NO_INVERTERS, detail=detail)
        if self._has_net:
            self._find_holders(sensed, model, sent, findings)
        return findings

    def _at_limit(self, der: DerState, p: float) -> bool:
        """At its battery's limit, an inverter rightly leaves its droop."""
        if not (stated := der.stated):
            return False
        room = min(stated.charge_w / self._base_va + p, stated.discharge_w / self._base_va - p)
        return room <= NEAR_LIMIT * der.plate.rating

    def _find_holders(self, sensed: Sensed, model: Model | None, sent: Sent, findings: list[Finding]) -> None:
        if sensed.islands is not self._islands:
            self._islands = sensed.islands
            self._nets = {each: self._nets.get(each) or SafetyNet() for each in map(tuple, sensed.islands.members)}
        for members, net in self._nets.items():
            if net.held_at is None and (not sent.controlling or findings[members[0]].held[0]):
                net.forget()
            elif sensed.snapshot and model:
                self._show(net, members, sensed.snapshot, sent, model.calm_s)
            if net.nudge:
                self._board.report(
                    EventName.TRIAL,
                    detail="the power creeps, so the frequency is moved by 30 mHz to test for an unlisted source",
                )
            if holds := net.held_at is not None:
                detail = "something that the site file does not list holds the frequency, so it is left alone"
                self._board.report(EventName.FREQUENCY_HELD, detail=detail)
            for i in members if holds or net.nudge else ():
                frequency, voltage = findings[i].held
                findings[i] = replace(findings[i], held=(frequency or holds, voltage), nudge=net.nudge)

    def _show(self, net: SafetyNet, members: tuple[int, ...], snapshot: Snapshot, sent: Sent, calm_s: float) -> None:
        ders = snapshot.ders
        if not (seen := [i for i in members if ders[i].seen]):
            return
        frequency, target = sum([ders[i].frequency for i in seen]), sum([sent.ders[i].target[0] for i in seen])
        frequency, target, rounding = frequency / len(seen), target / len(seen), max([der.steps[0] for der in ders]) / 2
        frequency -= clip(frequency - target, -rounding, rounding)
        power = sum([ders[i].power.real for i in members]) / sum([self._plates[i].rating for i in members])
        net.block_s = max(snapshot.refresh_s, guards.TRANSIENT_S)
        net.update(self._board.now, frequency, target, power, any(sent.ders[i].restoring for i in seen), calm_s)
