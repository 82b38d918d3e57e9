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
from edge.sensing.monitor import Board
from edge.sensing.snapshot import Snapshot
from edge.sensing.stage import Sensed
from edge.site.events import EventName
from edge.site.file import Site
from edge.site.fleet import Flags, droops

FAR = math.tau * 0.25  # rad/s from the target; no sound law overshoots so much


def observe(sensed: Sensed, seen: Snapshot, model: Model, controlled: Flags, shadow: bool) -> Observation:
    (frequency, voltage), (p, q), (p_set, q_set) = seen.deviation, seen.power, sensed.in_force
    values = frequency * seen.elapsed_s, 1 + voltage, p, q, p_set, q_set
    pace_s = np.array([status.pace_s for status in sensed.inputs.inverters])
    return Observation(seen.elapsed_s, *values, seen.measured, controlled, sensed.island, pace_s, model, shadow)


class Proposer:
    def __init__(self, site: Site, law: Law, board: Board) -> None:
        self._law, self._board, self._droops = law, board, droops(site.fleet())
        self._pause_s, self._proposed_at = site.safety.stale_s + site.control.period_s, -math.inf

    def pause(self) -> None:
        self._proposed_at = -math.inf

    def propose(self, seen: Observation, sent: Sent) -> Proposal | None:
        if np.count_nonzero(sent.target) or np.count_nonzero(sent.offset):
            shift = sent.target / self._droops
            seen = replace(
                seen,
                angle_step=seen.angle_step - sent.target[0] * seen.elapsed_s,
                voltage=seen.voltage - sent.target[1],
                p=seen.p - sent.offset,
                p_set=seen.p_set - shift[0] - sent.offset,
                q_set=seen.q_set - shift[1],
            )
        try:
            if self._board.now - self._proposed_at > self._pause_s:
                self._law.reset(seen)
            proposal = self._law.step(seen)
            if not all(map(math.isfinite, (proposal.p + proposal.q)[seen.controlled].tolist())):
                raise FloatingPointError("a setpoint is not finite")
        except Exception as error:  # whatever a law does, the microgrid must be handed back in order
            self._board.report(EventName.LAW_FAILED, detail=f"{type(error).__name__}: {error}{_place(error)}")
            return None
        self._proposed_at = self._board.now
        return _braked(proposal, seen)


def _place(error: Exception) -> str:
    """The last line in the law's own file, rather than one in a library that it called. No file is read."""
    _, *below = ((frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__))
    return f" ({Path(below[0][0]).name}, line {dict(below)[below[0][0]]})" if below else ""


def _braked(proposal: Proposal, seen: Observation) -> Proposal:
    """No setpoint goes further the way that its DER's frequency is already far off. This trusts no law and no model."""
    far = np.abs(seen.angle_step) > FAR * seen.elapsed_s
    if not np.count_nonzero(far):
        return proposal
    return replace(
        proposal, p=np.where(far & ((proposal.p - seen.p_set) * seen.angle_step > 0), seen.p_set, proposal.p)
    )
