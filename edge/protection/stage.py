"""The third stage: does the site answer what is sent, and is the result calm and within the ratings?"""

from typing import NamedTuple

import numpy as np

from edge.estimation.model import Model
from edge.protection.obedience import Obedience
from edge.protection.oscillation import Oscillation
from edge.protection.safety_net import SafetyNet
from edge.sensing.inputs import Sent
from edge.sensing.monitor import Board, Monitors
from edge.sensing.snapshot import Snapshot
from edge.sensing.stage import Sensed
from edge.site import guards
from edge.site.events import EventName
from edge.site.file import Site
from edge.site.fleet import Flags, Floats, Labels

NEAR_LIMIT = 0.1  # of the rating: a limit that a battery states may have moved by this since it was read


class Findings(NamedTuple):
    """Arrays have a column for each DER, and those with two rows have one for each axis."""

    controlled: Flags  # the DERs that the law may move
    released: Flags  # those that do not obey
    gain: Floats  # what these make of their setpoints
    held: Flags  # something else holds that axis, or the site file leaves it alone
    nudge: Floats  # that a trial adds to the target frequency, in rad/s


class Protection:
    def __init__(self, site: Site, board: Board) -> None:
        self._site, self._board, self._fleet, self._base_va = site, board, site.fleet(), site.base_va
        self._oscillation, self._obedience = Oscillation(site, board), Obedience(site, board)
        self._monitors = [Monitors(board, der.name) for der in site.ders]
        self._island: Labels | None = None
        self._nets: dict[tuple[bool, ...], SafetyNet] = {}  # by each island's members

    @property
    def released(self) -> Flags:
        return self._obedience.released

    @property
    def on_droop(self) -> Flags:
        """No limit of its own has lately taken the DER off its droop law."""
        return self._obedience.unwinding_s <= 0

    def judge(self, sensed: Sensed, model: Model | None, sent: Sent) -> Findings:
        snapshot, obedience = sensed.snapshot, self._obedience
        self._oscillation.update(snapshot, sent.controlling)
        if snapshot and model:
            judged = sensed.engaged & snapshot.seen & sent.written & ~obedience.released
            obedience.update(snapshot, model, sensed.in_force, judged & self._on_droop(sensed, snapshot))
            loading = np.hypot(*snapshot.power) / self._fleet.rating
            for monitors, each in zip(self._monitors, loading.tolist(), strict=True):
                monitors.check(guards.OVERLOADED, each)
        if not np.count_nonzero(sensed.answering & ~obedience.released):
            detail = "no inverter obeys its setpoints" if obedience.released.any() else "no inverter is ready"
            self._board.report(EventName.NO_INVERTERS, detail=detail)
        controlled = sensed.ready & sensed.in_sight & ~obedience.released
        return Findings(controlled, obedience.released, obedience.gain, *self._find_holders(sensed, model, sent))

    def _on_droop(self, sensed: Sensed, snapshot: Snapshot) -> list[bool]:
        """At its battery's limit, an inverter rightly leaves its droop."""
        each = zip(sensed.stated, snapshot.power[0].tolist(), self._fleet.rating.tolist(), strict=True)
        return [
            not stated
            or NEAR_LIMIT * rating < min(stated.charge_w / self._base_va + p, stated.discharge_w / self._base_va - p)
            for stated, p, rating in each
        ]

    def _find_holders(self, sensed: Sensed, model: Model | None, sent: Sent) -> tuple[Flags, Floats]:
        """Under angle droop the frequency comes back by itself, whoever else is there."""
        snapshot, held, nudge = sensed.snapshot, sensed.holds.held, np.zeros(len(sensed.island))
        if sensed.island is not self._island:
            wanted = np.isinf(self._fleet.angle_tau_s).all() and "authority" not in self._board.disabled
            self._island = sensed.island
            islands = (tuple((sensed.island == label).tolist()) for label in np.unique(sensed.island) if wanted)
            self._nets = {members: self._nets.get(members) or SafetyNet() for members in islands}
        for members, net in self._nets.items():
            ders = np.array(members)
            if net.held_at is None and (not sent.controlling or held[0] @ ders):
                net.forget()
            elif snapshot and model and (count := np.count_nonzero(seen := ders & snapshot.seen)):
                frequency, target = snapshot.deviation[0] @ seen / count, sent.target[0] @ seen / count
                rounding = snapshot.steps[0].max() / 2
                frequency -= min(max(frequency - target, -rounding), rounding)
                power, restoring = snapshot.power[0] @ ders / (self._fleet.rating @ ders), bool(sent.restoring @ seen)
                net.block_s = max(snapshot.refresh_s.max(), guards.TRANSIENT_S)
                net.update(self._board.now, float(frequency), float(target), float(power), restoring, model.calm_s)
            if net.nudge:
                nudge[ders] = net.nudge
                self._board.report(EventName.TRIAL, detail="the target is 30 mHz off, since the power creeps")
            if net.held_at is not None:
                held = held | ders * np.array([[True], [False]])
                detail = "something that the site file does not list holds the frequency, so it is left alone"
                self._board.report(EventName.FREQUENCY_HELD, detail=detail)
        return held, nudge
