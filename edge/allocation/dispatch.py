"""What each inverter is sent in each mode, with no bump on the way into control or out of it."""

import math
from dataclasses import dataclass

from edge.allocation.course import Course
from edge.allocation.home import Home
from edge.allocation.island import ROOM
from edge.allocation.limits import Limits
from edge.protection.stage import Finding
from edge.sensing.nameplate import nameplates
from edge.sensing.stage import DerState, Sensed
from edge.site import guards
from edge.site.events import Mode
from edge.site.file import Site

SOONER = 3.0  # than P, Q falls in an overload, since that sheds load. All at once, it would deepen the dip


@dataclass(slots=True)
class Output:
    """To one inverter. Its rates are for a second."""

    index: int
    setpoint: complex
    slew: float  # the fastest that it ever moves
    ramp: float  # at which it is taken over and let go
    engaged: bool = False  # it gets the setpoint
    arrived_s: float = 0.0  # for which it has kept up with the law, since it was taken over
    landed_s: float = 0.0  # for which it has been sent its fallback
    unseen_s: float = 0.0  # for which nothing in its island has been measured
    held: tuple[bool, bool] = (False, False)
    handing_over: bool = False  # an axis, to another source or back

    def toward(self, goal: complex, step: float) -> bool:
        """Say whether it has arrived. A straight line between two points inside the limits stays inside them."""
        gap = goal - self.setpoint
        self.setpoint = goal if (arrived := abs(gap) <= step) else self.setpoint + gap * step / abs(gap)
        return arrived


class Dispatch:
    def __init__(self, site: Site) -> None:
        self._limits, self._period_s, self._hold_s = Limits(site), site.control.period_s, site.safety.hold_s
        slew, ramp = site.safety.slew_pct_per_s / 100, site.safety.ramp_pct_per_s / 100
        self.outputs = [
            Output(i, plate.fallback, plate.rating * slew, plate.rating * min(ramp, slew))
            for i, plate in enumerate(nameplates(site))
        ]
        self._sent_at, self._seconds = -math.inf, 0.0
        self._faulted = False  # there has been fault current since the law last ran

    def begin(self, sensed: Sensed, mode: Mode) -> None:
        """Every move starts from the setpoint that the inverter has. A shadow's go on from its own."""
        self._seconds, self._sent_at = min(sensed.inputs.now - self._sent_at, 2 * self._period_s), sensed.inputs.now
        for out, der in zip(self.outputs, sensed.ders, strict=True):
            out.engaged, in_force = der.link.engaged, der.link.in_force
            if in_force != out.setpoint and not (out.engaged and mode is Mode.SHADOW):
                # What was read back may be sent again, so it is held to the limits like anything else.
                out.setpoint = self._limits.clip(out.index, in_force) if out.engaged else in_force

    def follow(self, sensed: Sensed, findings: list[Finding], courses: list[Course], load_jumped: bool) -> None:
        """A DER that is taken over keeps to the site's ramp until it has caught up, or a real step in load comes.

        So do the others of its island, which would otherwise jump to make up for it. So does P in an overload, where a
        sudden fall would take the frequency below that of droop alone.
        """
        self._faulted = False
        self._limits.narrow(sensed.stated)
        for members in sensed.islands.members:
            moves, following = {}, {i for i in members if findings[i].controlled and not courses[i].let_go}
            joins = not all(self.outputs[i].engaged for i in following)
            for i in members:
                out, der, finding, course = self.outputs[i], sensed.ders[i], findings[i], courses[i]
                self._watch_arrival(out, finding.held, i in following and der.status.online and not joins, load_jumped)
                if i in following:
                    rate = out.ramp if out.arrived_s < guards.TRANSIENT_S else out.slew
                    rates = (
                        complex(out.ramp, min(SOONER * out.ramp, rate)) if course.overloaded else complex(rate, rate)
                    )
                    moves[i] = course.wanted, out.setpoint, rates * self._seconds
                    out.engaged, out.landed_s, out.unseen_s = True, 0.0, 0.0
                elif out.engaged:
                    self._let_go(out, der, finding, bool(sensed.snapshot and sensed.snapshot.ders[i].adrift))
            for (i, (_, before, step)), setpoint in zip(moves.items(), self._limits.apply(moves), strict=True):
                out, moved = self.outputs[i], setpoint - before
                if out.arrived_s < guards.TRANSIENT_S:
                    lags = max(abs(moved.real), abs(moved.imag)) > ROOM * step.imag
                    out.arrived_s = 0.0 if lags else out.arrived_s + self._seconds
                out.setpoint = setpoint

    def stand_back(self, sensed: Sensed, findings: list[Finding], homes: list[Home], mode: Mode) -> None:
        """The law has not run. Without new data, or in a hold, the last setpoints simply stand."""
        self._faulted |= sensed.fault_current
        # To let go in a short circuit would leave an inverter that is stuck alone on its raised line.
        lifted = any(home.setpoint != der.plate.fallback for home, der in zip(homes, sensed.ders, strict=True))
        keeps_level = mode is Mode.FALLBACK and lifted and sensed.fault_current and not sensed.inputs.stopping
        for out, der, finding, home in zip(self.outputs, sensed.ders, findings, homes, strict=True):
            if self._faulted and (mode is Mode.HOLD or keeps_level):
                # Raised setpoints pull a DER at its current limit out of step.
                out.toward(self._limits.clip(out.index, home.setpoint), out.slew * self._seconds * out.engaged)
            elif mode is Mode.FALLBACK and out.engaged and der.link.answering:
                self._land(out, der, finding, out.slew if self._faulted else out.ramp)
            elif mode in (Mode.FALLBACK, Mode.WAITING):
                # One that does not answer may take half of a setpoint, and its own timer reverts both halves together.
                out.engaged, out.landed_s = False, 0.0
            if mode in (Mode.FALLBACK, Mode.WAITING):
                out.arrived_s = 0.0

    @staticmethod
    def _watch_arrival(out: Output, held: tuple[bool, bool], taking: bool, load_jumped: bool) -> None:
        """An axis is handed over, and taken back, at the site's ramp, whatever the load does."""
        out.handing_over &= out.arrived_s < guards.TRANSIENT_S
        if held != out.held:
            out.held, out.handing_over, out.arrived_s = held, True, 0.0
        if not taking:
            out.arrived_s = 0.0
        elif load_jumped and not out.handing_over:
            out.arrived_s = math.inf  # as if it had caught up

    def _let_go(self, out: Output, der: DerState, finding: Finding, adrift: bool) -> None:
        """One that is out of sight is held for a moment, unless it has been cut off."""
        out.setpoint = self._limits.clip(out.index, out.setpoint)
        out.unseen_s = 0.0 if der.in_sight else out.unseen_s + self._seconds
        at_once = adrift or finding.gain != (1, 1)
        if der.in_sight or at_once or out.unseen_s > self._hold_s:
            self._land(out, der, finding, out.slew if at_once else out.ramp)

    def _land(self, out: Output, der: DerState, finding: Finding, rate: float) -> None:
        """Ramp to what the inverter makes into droop alone, and repeat it, so that one lost write does not matter."""
        fallback = der.plate.fallback
        goal = self._limits.clip(out.index, complex(fallback.real / finding.gain[0], fallback.imag / finding.gain[1]))
        out.landed_s = out.landed_s + self._seconds if out.toward(goal, rate * self._seconds) else 0.0
        out.engaged = out.landed_s <= guards.TRANSIENT_S + self._seconds + der.status.pace_s
