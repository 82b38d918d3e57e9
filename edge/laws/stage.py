"""The fifth stage: showing the site to the law, and taking its proposal whatever it does.

A law is shown a site whose nominal values are the targets, and whose DERs do not carry the power that the allocator has
moved between them. So every law follows orders, your own too. An inverter that is out of service is not `controlled`.
"""

import math
import traceback
from dataclasses import replace
from pathlib import Path

import numpy as np

from edge.estimation.model import Model
from edge.laws.protocol import Law, Observation, Proposal
from edge.sensing.inputs import Sent
from edge.sensing.measured import Snapshot
from edge.sensing.monitor import Board
from edge.sensing.nameplate import nameplates
from edge.sensing.stage import Sensed
from edge.site.events import EventName
from edge.site.file import Site

FAR = math.tau * 0.25  # rad/s from the target; no sound law overshoots so much
ABSURD = 1e100  # a setpoint beyond this would overflow in what follows


def observe(sensed: Sensed, seen: Snapshot, model: Model, controlled: list[bool], shadow: bool) -> Observation:
    rows, elapsed_s = [], seen.elapsed_s
    for der, each in zip(sensed.ders, seen.ders, strict=True):
        powers = each.power.real, each.power.imag, der.link.in_force.real, der.link.in_force.imag
        rows.append((each.frequency * elapsed_s, 1 + each.voltage, *powers, der.status.pace_s))
    angle_step, voltage, p, q, p_set, q_set, pace_s = np.array(rows, order="F").T
    flags = np.array([der.measured for der in seen.ders]), np.array(controlled), np.array(sensed.islands.labels)
    return Observation(elapsed_s, angle_step, voltage, p, q, p_set, q_set, *flags, pace_s, model, shadow)


class Proposer:
    def __init__(self, site: Site, law: Law, board: Board) -> None:
        self._law, self._board, self._plates = law, board, nameplates(site)
        self._pause_s, self._proposed_at = site.safety.stale_s + site.control.period_s, -math.inf
        self._shown = [0.0] * len(site.ders)  # each DER's offset when its reading was new

    def pause(self) -> None:
        self._proposed_at = -math.inf

    def propose(self, seen: Observation, snapshot: Snapshot, sent: Sent) -> Proposal | None:
        if any(der.offset or der.target != (0, 0) for der in sent.ders) or any(self._shown):
            ders = zip(sent.ders, snapshot.ders, self._shown, strict=True)
            self._shown = [der.offset if reading.fresh else shown for der, reading, shown in ders]
            seen = self._from_the_targets(seen, sent)
        try:
            if self._board.now - self._proposed_at > self._pause_s:
                self._law.reset(seen)
            proposal = self._law.step(seen)
            each = zip(proposal.p.tolist(), proposal.q.tolist(), seen.controlled.tolist(), strict=True)
            if not all(abs(p) + abs(q) < ABSURD for p, q, controlled in each if controlled):
                raise FloatingPointError("a setpoint is not finite")
        except Exception as error:  # whatever a law does, the microgrid must be handed back in order
            self._board.report(EventName.LAW_FAILED, detail=f"{type(error).__name__}: {error}{_place(error)}")
            return None
        self._proposed_at = self._board.now
        return _braked(proposal, seen)

    def _from_the_targets(self, seen: Observation, sent: Sent) -> Observation:
        """A meter that repeats itself shows no new offset. To take one off would look like a change in load."""
        rows = []
        for plate, der, shown in zip(self._plates, sent.ders, self._shown, strict=True):
            moved = plate.setpoint(der.offset, *der.target)
            rows.append((der.target[0] * seen.elapsed_s, der.target[1], shown, moved.real, moved.imag))
        values = np.array([seen.angle_step, seen.voltage, seen.p, seen.p_set, seen.q_set])
        angle_step, voltage, p, p_set, q_set = values - np.array(rows).T
        return replace(seen, angle_step=angle_step, voltage=voltage, p=p, p_set=p_set, q_set=q_set)


def _place(error: Exception) -> str:
    """The last line in the law's own file, rather than one in a library that it called. No file is read."""
    _, *below = ((frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__))
    return f" ({Path(below[0][0]).name}, line {dict(below)[below[0][0]]})" if below else ""


def _braked(proposal: Proposal, seen: Observation) -> Proposal:
    """No setpoint goes further the way that its DER's frequency is already far off. This trusts no law and no model."""
    if max(map(abs, seen.angle_step.tolist())) <= (far := FAR * seen.elapsed_s):
        return proposal
    further = (np.abs(seen.angle_step) > far) & ((proposal.p - seen.p_set) * seen.angle_step > 0)
    return replace(proposal, p=np.where(further, seen.p_set, proposal.p))
