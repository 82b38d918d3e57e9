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

from edge.estimation.ensemble import REACTANCE
from edge.estimation.model import BAND, Model
from edge.sensing.measured import Snapshot
from edge.sensing.monitor import Board, Monitors
from edge.sensing.nameplate import Nameplate, Pair
from edge.site import guards
from edge.site.file import Site

TOLERANCE = 0.06, 0.1  # of the rating, in P and in Q; above a meter's error
PROGRESS = 0.02  # of the rating; more than noise


def tolerance(plate: Nameplate) -> Pair:
    """How far the setpoint that a DER's droop law shows may be from the one that it has, per unit of its rating."""
    band = plate.setpoint(0j, BAND[0], 2 * BAND[1]) / plate.rating
    # Angle droop holds an angle that only the inverter knows.
    return math.inf if plate.angle_droop else TOLERANCE[0] + band.real, TOLERANCE[1] + band.imag


class _Axis:
    """One setpoint of one inverter, and the one that is acting. Powers are per unit of its rating."""

    def __init__(self, droop: float, tolerance: float, fallback: float) -> None:
        self.droop, self._tolerance = droop, tolerance
        self.acting = self.lately_sent = self._usual_power = self.mark = self._low = self._high = fallback
        self.off = self.stuck = self.astray = False

    def follow(self, sent: float, power: float, deviation: float, step: float, seconds: float, judged: bool) -> None:
        quick, slow = min(2 * seconds / guards.TRANSIENT_S, 1.0), min(seconds / guards.SETTLE_S, 1.0) if judged else 1.0
        self._sent, self._power, self._droop_term = sent, power, deviation / self.droop
        acting = self.acting = self.acting + quick * (power + self._droop_term - self.acting)
        self.lately_sent += quick * (sent - self.lately_sent)
        self._usual_power += min(seconds / guards.CLEAR_S, 1.0) * (power - self._usual_power)
        # It may be anywhere between where it had got to and all that it was lately sent.
        low, high = (acting, sent) if acting < sent else (sent, acting)
        self._low = min(self._low + slow * (low - self._low) if low > self._low else self._low, sent)
        self._high = max(self._high + slow * (high - self._high) if high < self._high else self._high, sent)
        self.off = high - low > self._tolerance + step / self.droop

    @property
    def stirred(self) -> float:
        """By how much its power has just changed, which its droop may have yet to follow."""
        return abs(self._power - self._usual_power)

    def judge(self, judged: bool, stirred: float, limited: bool, calm: bool) -> None:
        sent, power, acting = self._sent, self._power, self.acting
        # A droop that is wrong twofold explains some of the gap.
        wrong_droop = min(abs(self._droop_term), abs(sent - power)) * (self._droop_term * (sent - power) > 0)
        allowed = self._tolerance + wrong_droop
        # A limit of the inverter's own replaces its droop law, but can only take its power back toward zero.
        self.off = self.off and judged and (not limited or (acting - sent) * power > 0)
        nearer = (acting - self.mark) * math.copysign(1.0, sent - acting) > PROGRESS
        self.mark = acting if nearer or not (self.off and calm) else self.mark
        self.stuck = self.off and abs(sent - acting) > allowed and not nearer
        self.astray = self.off and max(self._low - acting, acting - self._high) > allowed + stirred


class Obedience:
    """Of the site's inverter with this `index`."""

    def __init__(self, site: Site, index: int, plate: Nameplate, board: Board) -> None:
        self._index, self._rating, self._period_s = index, plate.rating, site.control.period_s
        rated, fallback = [droop * plate.rating for droop in plate.droop], plate.fallback / plate.rating
        self._axes = list(map(_Axis, rated, tolerance(plate), (fallback.real, fallback.imag)))
        self._monitors = Monitors(board, plate.name)
        self._alone = site.ders[index].measurement.own  # its readings may be what is wrong
        self._watching = self.released = False
        self._trusted: Model | None = None  # from before the gap opened, which the model would explain by a long lag
        self.unwinding_s = 0.0  # for which a limit of its own may still hold it off its droop
        self.gain = 1.0, 1.0  # what it makes of its setpoints, once it has gone astray

    def update(self, snapshot: Snapshot, model: Model, in_force: complex, judged: bool) -> None:
        seen, seconds, (p, q) = snapshot.ders[self._index], snapshot.elapsed_s, self._axes
        sent, power = in_force / self._rating, seen.power / self._rating
        p.follow(sent.real, power.real, seen.frequency, seen.steps[0], seconds, judged)
        q.follow(sent.imag, power.imag, seen.voltage, seen.steps[1], seconds, judged)
        limited, off = abs(power) > 1 - TOLERANCE[0], p.off or q.off
        self.unwinding_s = guards.LASTING_S if limited else self.unwinding_s * off - seconds
        if not (self._watching or (off and judged)):
            p.mark, q.mark, self._trusted = p.acting, q.acting, model
            return
        sag = (p.stirred + q.stirred) * 2 * REACTANCE / q.droop
        p.judge(judged, p.stirred, self.unwinding_s > 0, model.calm_s >= guards.CLEAR_S)
        q.judge(judged, q.stirred + sag, self.unwinding_s > 0, model.calm_s >= guards.CLEAR_S)
        self._conclude(snapshot, self._trusted or model)
        self._watching = p.off or q.off or self.released

    def acquit(self) -> None:
        """What its instrument showed before it was contradicted does not count toward a release."""
        for rule in {guards.STUCK, guards.ASTRAY}.difference(self._monitors.raised):
            self._monitors.check(rule, 0.0)

    def _conclude(self, snapshot: Snapshot, model: Model) -> None:
        p, q = self._axes
        k = 0 if p.astray or (p.stuck and not q.astray) else 1
        axis, suspect = self._axes[k], snapshot.ders[self._index].suspect
        gain = axis.acting / math.copysign(max(abs(axis.lately_sent), PROGRESS), axis.lately_sent)
        cause = f"its {'PQ'[k]} " + (_cause(gain) if axis.astray else "does not follow its setpoint")
        cause += ", or its own readings are wrong" * self._alone
        # A wrong measurement looks the same, so the comparison with the inverter's readings must come first.
        doubt_s = guards.CLEAR_S + guards.RETRY_S * suspect if k else snapshot.latency_s * suspect
        patience_s = self._patience_s(model, k) + snapshot.latency_s if p.stuck or q.stuck else 0.0
        stays = self._monitors.check(guards.STUCK, p.stuck or q.stuck, cause, patience_s)
        strays = self._monitors.check(guards.ASTRAY, p.astray or q.astray, cause, doubt_s + snapshot.skew_s)
        if not strays:
            self.gain = 1.0, 1.0
        elif abs(gain) > 1 / 2 and not (self.released or self._alone):
            self.gain = (1.0, gain) if k else (gain, 1.0)
        self.released = stays or strays

    def _patience_s(self, model: Model, axis: int) -> float:
        """Twice the mean delay of its answer to a setpoint, and more while the model is in doubt of that."""
        steps = model.responses[axis, self._index, 0]
        delay_s = self._period_s * float((1 - steps / max(steps[-1], 1 / 2)).clip(0, 1).sum())
        return 2 * delay_s + guards.SETTLE_S * min(model.doubt.item(axis, self._index), 1.0)


def _cause(gain: float) -> str:
    if gain < 0:
        return "goes against its setpoint, so the sign in its profile looks reversed"
    return f"is {gain:.2g} times its setpoint, so the scale in its profile looks wrong"
