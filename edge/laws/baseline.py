"""The baseline: setpoints that follow the measured power and share it within each island."""

from collections import defaultdict
from collections.abc import Callable
from itertools import product
from operator import add, mul, sub
from typing import NamedTuple

from edge.estimation.model import Model, Rows
from edge.laws.protocol import Observation
from edge.site import guards
from edge.site.fleet import Fleet, droops

LEAK_PU = 0.002  # the voltage that a DER gives up for a rating of circulating Q, which has no other bound
STAND_IN_LEAK = 0.2  # a stand-in may only echo the setpoint


class Group(NamedTuple):
    """One island. It goes by its measured DERs that take setpoints, or else by its stand-ins."""

    label: int
    members: list[int]
    weights: list[dict[int, float]]  # of those DERs, for each axis; they sum to 1
    unseen: float  # the part of it that has no measurement

    def mean(self, axis: int, values: Rows) -> float:
        row = values[axis]
        return sum([weight * row[i] for i, weight in self.weights[axis].items()])


class Baseline:
    """P*ᵢ is the DER's share of its island's power, in proportion to the inverse of its droop, and Q*ᵢ = Qᵢ.

    Q is split into the DER's share and what circulates between the DERs. The share follows the load at once. What
    circulates follows the setpoints themselves, and on a stiff network overshoots them, so it is tracked more slowly.
    """

    def __init__(self, fleet: Fleet, reactive_sharing: float) -> None:
        self._droops, self._followed = droops(fleet).tolist(), 1 - reactive_sharing
        self._leaks = (LEAK_PU / (fleet.voltage_droop * fleet.rating)).clip(max=STAND_IN_LEAK).tolist()
        self._key: tuple[bytes, ...] = ()

    def reset(self) -> None:
        self._key = ()

    def setpoints(self, seen: Observation, model: Model) -> Rows:
        """It leaves `power`, which is without its error, and `in_force`."""
        self.in_force = [seen.p_set.tolist(), seen.q_set.tolist()]
        self.power = entrywise(sub, [seen.p.tolist(), seen.q.tolist()], model.power_error)
        if (key := (seen.island.tobytes(), seen.controlled.tobytes(), seen.measured.tobytes())) != self._key:
            self._key, shares = key, self._regroup(seen)
        else:
            shares, (p, q) = self._shares(self.power), self._uneven
            gain = min(seen.elapsed_s / guards.TRANSIENT_S, 1 / 2)
            for i, measured in enumerate(self._measured):
                circulating = self._tracked[i] * (self.power[1][i] - shares[1][i])
                p[i] -= gain * p[i]
                q[i] += (gain if model.calm_s else measured) * (circulating - q[i])  # a jump is followed at once
        return entrywise(add, shares, self._uneven)

    def _shares(self, power: Rows) -> Rows:
        lines = entrywise(mul, power, self._droops)
        shares = [row.copy() for row in lines]
        for group, axis in product(self.groups, (0, 1)):
            line = group.mean(axis, lines)
            for i in group.members:
                shares[axis][i] = line / self._droops[axis][i]
        return shares

    def _regroup(self, seen: Observation) -> Rows:
        """Start from the setpoints in force, and give the shares."""
        islands, measured, self.groups = defaultdict(list), seen.measured.tolist(), list[Group]()
        for i, label in enumerate(seen.island.tolist()):
            islands[label].append(i)
        for label, members in islands.items():
            sharers = [i for i in members if seen.controlled[i]] or members
            witnesses = [i for i in sharers if measured[i]] or sharers
            unseen = sum(weight for i, weight in _weights(sharers, self._droops[0]).items() if not measured[i])
            self.groups.append(Group(label, members, [_weights(witnesses, row) for row in self._droops], unseen))
        self._uneven = entrywise(sub, self.in_force, self._shares(self.in_force))
        leaks = [leak if own else STAND_IN_LEAK for leak, own in zip(self._leaks, measured, strict=True)]
        self._measured, self._tracked = measured, [self._followed * (1 - leak) for leak in leaks]
        return self._shares(self.power)


def _weights(ders: list[int], droops: list[float]) -> dict[int, float]:
    stiffness = sum(1 / droops[i] for i in ders)
    return {i: 1 / droops[i] / stiffness for i in ders}


def entrywise(operation: Callable[[float, float], float], one: Rows, other: Rows) -> Rows:
    return [list(map(operation, one[0], other[0])), list(map(operation, one[1], other[1]))]
