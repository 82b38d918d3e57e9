"""Does each inverter obey? Its droop law shows the setpoint that is really acting, whatever it acknowledges.

The acting setpoint may differ from the one sent by 6 % in P plus 0.05 Hz on the droop, by 10 % in Q plus 2 % in
voltage, and by a droop that the site file has wrong twofold. A slow inverter passes for as long as it keeps coming
nearer. The time that it has for that grows with the delay and lag that the model has learned. Under angle droop only Q
is judged.

One that stays where it is, is released to its own setpoints. One that goes the other way or much further has a wrong
sign or scale in its profile. Its last setpoints are corrected for that, so that it reaches droop alone before its timer
takes it there, unless only its own readings measure it.
"""

import math

import numpy as np

from edge.estimation.ensemble import REACTANCE
from edge.estimation.model import BAND, Model
from edge.sensing.monitor import Board, Monitors
from edge.sensing.snapshot import Snapshot
from edge.site import guards
from edge.site.file import Site
from edge.site.fleet import Flags, Fleet, Floats, droops

TOLERANCE = np.array([[0.06], [0.1]])  # of the rating, in P and in Q; above a meter's error
PROGRESS = 0.02  # of the rating; more than noise


def tolerance(fleet: Fleet) -> Floats:
    """How far the setpoint that a DER's droop law shows may be from the one that it has, per unit of its rating."""
    tolerances = TOLERANCE + BAND * [[1], [2]] / (droops(fleet) * fleet.rating)
    tolerances[0, np.isfinite(fleet.angle_tau_s)] = math.inf  # that law holds an angle that only it knows
    return tolerances


class Obedience:
    """Powers are per unit of each DER's rating."""

    def __init__(self, site: Site, board: Board) -> None:
        fleet = self._fleet = site.fleet()
        self._droops = droops(fleet) * fleet.rating
        self._tolerance = tolerance(fleet)
        self.unwinding_s = np.zeros(len(site.ders))  # for which a limit of its own may still hold it off its droop
        self._monitors = [Monitors(board, der.name) for der in site.ders]
        self._alone = [der.measurement.own for der in site.ders]  # its readings may be what is wrong
        self._acting = self._sent = self._power = self._mark = self._low = self._high = site.fallback() / fleet.rating
        self._watching = False
        self._trusted: Model | None = None  # from before the gap opened, which the model would explain by a long lag
        self.released: Flags = np.zeros(len(site.ders), dtype=bool)
        self.gain = np.ones((2, len(site.ders)))  # what an inverter that has gone astray makes of its setpoints

    def update(self, snapshot: Snapshot, model: Model, in_force: Floats, judged: Flags) -> None:
        power, sent = snapshot.power / self._fleet.rating, in_force / self._fleet.rating
        droop_term = snapshot.deviation / self._droops
        quick, slow = (min(snapshot.elapsed_s / span_s, 1.0) for span_s in (guards.TRANSIENT_S / 2, guards.SETTLE_S))
        acting = self._acting = self._acting + quick * (power + droop_term - self._acting)
        self._sent = self._sent + quick * (sent - self._sent)
        self._power = self._power + min(snapshot.elapsed_s / guards.CLEAR_S, 1.0) * (power - self._power)
        # It may be anywhere between where it had got to and all that it was lately sent.
        memory = np.where(judged, slow, 1.0)
        self._low = np.minimum(self._low + memory * np.maximum(np.minimum(acting, sent) - self._low, 0.0), sent)
        self._high = np.maximum(self._high + memory * np.minimum(np.maximum(acting, sent) - self._high, 0.0), sent)
        off = np.abs(sent - acting) > self._tolerance + snapshot.steps / self._droops
        limited = np.hypot(*power) > 1 - TOLERANCE[0]
        self.unwinding_s = np.where(limited, guards.LASTING_S, self.unwinding_s * off.any(axis=0) - snapshot.elapsed_s)
        off &= judged
        if not (self._watching or np.count_nonzero(off)):
            self._mark, self._trusted = acting, model
            return
        # A droop that is wrong twofold explains some of the gap, and so does a droop that has yet to follow the power.
        wrong_droop = np.minimum(np.abs(droop_term), np.abs(sent - power)) * (droop_term * (sent - power) > 0)
        stirred = np.abs(power - self._power)
        stirred[1] += stirred.sum(axis=0) * 2 * REACTANCE / self._droops[1]
        allowed = self._tolerance + wrong_droop
        # A limit of the inverter's own replaces its droop law, but can only take its power back toward zero.
        off &= (self.unwinding_s <= 0) | ((acting - sent) * power > 0)
        nearer = (acting - self._mark) * np.sign(sent - acting) > PROGRESS
        self._mark = np.where(nearer | ~off | (model.calm_s < guards.CLEAR_S), acting, self._mark)
        stuck = off & (np.abs(sent - acting) > allowed) & ~nearer
        astray = off & (np.maximum(self._low - acting, acting - self._high) > allowed + stirred)
        patience_s = _patience_s(self._trusted or model, self._fleet.period_s) + snapshot.latency_s
        # A wrong measurement looks the same, so the comparison with the inverter's readings must come first.
        doubt_s = np.outer([snapshot.latency_s, guards.RETRY_S], snapshot.suspect)
        doubt_s[1] += guards.CLEAR_S
        self._conclude(stuck, astray, self._sent, patience_s, doubt_s + snapshot.skew_s)
        self._watching = bool(off.any() or self.released.any())

    def _conclude(self, stuck: Flags, astray: Flags, sent: Floats, patience_s: Floats, doubt_s: Floats) -> None:
        self.released = self.released.copy()
        for i, monitors in enumerate(self._monitors):
            at_fault = astray if astray[:, i].any() else stuck
            axis = 0 if at_fault[0, i] else 1
            gain = self._acting[axis, i] / math.copysign(max(abs(sent[axis, i]), PROGRESS), sent[axis, i])
            cause = f"its {'PQ'[axis]} " + (_cause(gain) if astray[axis, i] else "does not follow its setpoint")
            cause += ", or its own readings are wrong" * self._alone[i]
            stays = monitors.check(guards.STUCK, sum(stuck[:, i]), cause, longer_s=patience_s[axis, i])
            strays = monitors.check(guards.ASTRAY, sum(astray[:, i]), cause, longer_s=doubt_s[axis, i])
            if strays and not self.released[i] and abs(gain) > 1 / 2 and not self._alone[i]:
                self.gain[axis, i] = gain
            elif not strays:
                self.gain[:, i] = 1.0
            self.released[i] = stays or strays


def _patience_s(model: Model, period_s: float) -> Floats:
    """Twice the mean delay of each DER's answer to its setpoint, and more while the model is in doubt of that."""
    steps = model.responses[:, :, 0] / np.maximum(model.gain, 1 / 2)[..., None]
    return 2 * period_s * np.clip(1 - steps, 0, 1).sum(axis=-1) + guards.SETTLE_S * np.minimum(model.doubt, 1.0)


def _cause(gain: float) -> str:
    if gain < 0:
        return "goes against its setpoint, so the sign in its profile looks reversed"
    return f"is {gain:.2g} times its setpoint, so the scale in its profile looks wrong"
