"""Does each island answer its setpoints? An axis that something else holds is left to droop alone.

A source that holds the frequency looks just like a load that grows, so the controller finds out by a trial, under every
law and for each island. It holds the setpoints of one axis 15 mHz or 0.4 % back from where they were, or up to 90 mHz
if the power was creeping quickly. During a trial of the frequency, the voltage is held too. A step in load ends the
trial at once.

- The frequency follows, and the power goes on as before: The island is ours, after 1.7 s.
- The power comes back, and the frequency stays: It is held stiffly, as by the grid.
- The power slows for as long as the step lasts, and creeps on when the law is back: It is held by a governor. A creep
  under 0.8 % a second must show that again with twice the step.

A trial starts when the setpoints have moved by 4 % of the ratings while the power races or creeps after them, or an
error stands. After a step in load of 10 % it starts 6 s later, and then at growing intervals of up to 10 minutes.
Trials that find nothing make these sizes up to four times larger, and the step twice. A site whose setpoints stay near
their fallback values sees none.

An axis that is held ramps back to droop alone. Control takes over, as it does at the start, when the frequency has left
the other source's by 0.03 Hz and does not come back. Under angle droop only the voltage is tried.
"""

from typing import NamedTuple

import numpy as np

from edge.protection.trial import Axis, Block
from edge.sensing.inputs import Sent
from edge.sensing.stage import Sensed
from edge.site.events import Event, EventName, Events
from edge.site.file import Site
from edge.site.fleet import Flags, Floats, by_axis, droop_offset

_HELD = ((EventName.FREQUENCY_HELD, "frequency"), (EventName.VOLTAGE_HELD, "voltage"))


class Overrule(NamedTuple):
    setpoints: Floats | None = None  # a row of P and Q for each DER, with NaN where the law decides
    retaken: bool = False  # an axis has just come back to the law
    events: Events = ()


class AuthorityMonitor:
    def __init__(self, site: Site) -> None:
        fleet, self._guard, self._names = site.fleet(), site.guards().authority, [der.name for der in site.ders]
        self._rating, self._fallback = fleet.rating, by_axis(site.fallback())
        self._stiffness = by_axis(droop_offset(fleet, 1.0, 2.0))
        # Under angle droop the frequency comes back by itself, whoever else is there.
        self._judged = (0, 1) if np.isinf(fleet.angle_tau_s).all() else (1,)
        self._axes: dict[tuple[tuple[int, ...], int], Axis] = {}
        self._block_s = 0.0
        self._block: list[tuple[Floats, ...]] = []
        self._before = self._fallback.copy()  # the setpoints from which a trial steps
        self._lately = self._fallback.copy()  # their mean, so that it does not step from the top of a law's probe
        self._acting: Flags = np.zeros(len(site.ders), dtype=bool)
        self._overrule = Overrule()

    def judge(self, sensed: Sensed, sent: Sent, controlled: Flags) -> Overrule:
        if not (seen := sensed.snapshot):
            return self._overrule
        now, target, power = sensed.inputs.now, sensed.target, by_axis(seen.power)
        self._block.append((seen.rate - target.real, seen.voltage - 1 - target.imag, *power.T))
        self._block_s += seen.elapsed_s
        full = self._block_s >= self._guard.block_s
        trying = [(list(group), index, axis) for (group, index), axis in self._axes.items() if axis.trying]
        for members, index, axis in trying:
            rating = self._rating[members].sum()
            axis.watch(now, power[members, index].sum() / rating, self._stiffness[members, index].sum() / rating)
        if not (trying or full):
            return self._overrule
        held_before = len(self._overrule.events)
        if full:
            self._take_block(sensed, by_axis(sent.power), controlled & sent.controlling)
        self._overrule = self._conclude()
        return self._overrule._replace(retaken=len(self._overrule.events) < held_before)

    def _take_block(self, sensed: Sensed, setpoints: Floats, acting: Flags) -> None:
        means, self._block, labels = np.mean(self._block, axis=0), [], sensed.islands.labels
        groups = [tuple(np.flatnonzero(labels == label).tolist()) for label in range(labels.max() + 1)]
        seconds, self._block_s = self._block_s, 0.0
        changed, self._acting = acting != self._acting, acting
        keys = [(group, index) for group in groups for index in self._judged]
        self._axes = {key: self._axes.get(key) or Axis(self._guard, key[1]) for key in keys}
        self._lately += min(1.0, seconds / self._guard.lately_s) * (setpoints - self._lately)
        most = self._stiffness * self._guard.probe
        level = setpoints + np.clip(self._lately - setpoints, -most, most)
        for (group, index), axis in self._axes.items():
            members, ours = list(group), [i for i in group if acting[i]]
            rating = self._rating[members].sum()
            if all(self._axes[group, each].step is None for each in self._judged):
                self._before[members, index] = (level if axis.held_at is None else setpoints)[members, index]
            settled = ours and not changed[members].any()
            shift = (self._before - self._fallback)[ours, index].sum() / rating if settled else None
            error, power = means[index, ours or members].mean(), means[2 + index, members].sum() / rating
            # One axis at a time, since the voltage moves the load. The frequency comes first.
            free = all(self._axes[group, other].step is None for other in self._judged if other < index)
            stiffness = self._stiffness[members, index].sum() / rating
            axis.update(sensed.inputs.now, Block(seconds, error, power, shift, stiffness), free)

    def _conclude(self) -> Overrule:
        setpoints, events = np.full_like(self._before, np.nan), []
        for (group, index), axis in self._axes.items():
            at = list(group), index
            if axis.held_at is not None:
                setpoints[at], (name, quantity) = self._fallback[at], _HELD[index]
                where = f" at {', '.join(self._names[i] for i in group)}" if len(group) < len(self._names) else ""
                events.append(Event(name, detail=f"something else holds the {quantity}{where}, so it is left alone"))
            if axis.step is not None:
                setpoints[at] = self._before[at] + axis.step * self._stiffness[at]
                if index == 0:  # the voltage moves the load, so it is held too
                    setpoints[list(group), 1] = self._before[list(group), 1]
        return Overrule(None if np.isnan(setpoints).all() else setpoints, False, tuple(events))
