"""Linear quadratic control: one shift of all droop lines, for each island and axis, on top of the baseline.

The shift is a steady part, which cancels the error that would be left in the end, and a lead v that minimises

    Σ over the horizon of (the island's predicted deviation)² + cost × (v − v₀)²

v₀ only cancels the passing disturbance. The cost grows with the model's doubt, so in doubt the law is its baseline.
"""

import math
from itertools import product

import numpy as np

from edge.estimation.model import Model, Rows
from edge.laws.baseline import Group
from edge.sensing.nameplate import Pair, clip

EFFORT = 0.5  # the cost of a move, over the fourth power of its largest effect in one period: a quick DER needs no lead
TRUSTED = 0.06  # the doubt at which a move costs as much as an error of its own size
LEAST_COST = 0.001  # so that a very slow inverter is not driven ever harder


class Regulator:
    """The gains for one model and one set of islands. All is in bands."""

    def __init__(self, model: Model, groups: list[Group], hold: int) -> None:
        """`hold` is the periods for which the slowest inverter keeps each setpoint."""
        self.responses, self.groups, (_, count, horizon) = model.responses, groups, model.coming.shape
        weights, place = np.zeros((2, len(groups), count)), np.zeros(count, dtype=np.intp)  # by axis, island and DER
        for k, group in enumerate(groups):
            place[group.members] = k
            weights[:, k, list(group.weights[0])] = [list(each.values()) for each in group.weights]
        steps = model.responses[:, :, 0, :horizon]
        gain = np.vecdot(weights, model.gain[:, None]).clip(1 / 2, 2)  # beyond that, the monitors find it not obeying
        response = weights @ steps
        impulse, apart = np.diff(response, prepend=0), np.arange(horizon)[:, None] - np.arange(horizon)
        effect = impulse[..., apart] * (apart >= 0)  # of the lead at each step, on the deviation at each step
        doubt = np.vecdot(weights, model.doubt[:, None])
        cost = LEAST_COST + EFFORT * impulse.max(axis=-1) ** 4 + (doubt / TRUSTED) ** 2
        held = np.add.reduceat(effect, np.arange(0, horizon, hold), axis=-1)
        hessian = held.mT @ held + hold * cost[..., None, None] * np.eye(held.shape[-1])
        # The best move for a long hold would overshoot by the end of it, so only about half is made.
        on_error = np.linalg.solve(hessian, held.mT)[..., 0, :] * (1 + 1 / hold) / 2
        on_passing = np.eye(horizon)[0] + on_error - (on_error[..., None, :] @ effect)[..., 0, :]
        self._on_coming, self._on_passing = on_error[:, place], on_passing[:, place]
        self._on_move = np.vecdot(self._on_coming, steps - model.gain[..., None]).tolist()
        self._on_steady = np.vecdot(on_error, response - gain[..., None]).tolist()
        self._gains, self._island_gains = model.gain.tolist(), gain.tolist()

    def shifts(self, model: Model, deviation: Rows, move: Rows, target: Pair, bounds: list[Pair]) -> list[list[Pair]]:
        """For each island and axis, the steady part, which stays within its bound, and the lead.

        `deviation` is what the site file's droop makes of the setpoints in force, and `move` takes those to the
        baseline. A lasting error that the disagreement of the DERs' own errors could explain is let be.
        """
        foreseen = (np.vecdot(self._on_coming, model.coming) + np.vecdot(self._on_passing, model.passing)).tolist()
        shifts: list[list[Pair]] = [[] for _ in self.groups]
        for (k, group), axis in product(enumerate(self.groups), (0, 1)):
            settled = own = square = lead = 0.0
            for i, weight in group.weights[axis].items():
                residual = model.settled[axis][i]
                settled += weight * (deviation[axis][i] + residual + self._gains[axis][i] * move[axis][i])
                own, square = own + weight * residual, square + weight * residual * residual
                lead -= weight * (foreseen[axis][i] + self._on_move[axis][i] * move[axis][i])
            disagreement, bound = math.sqrt(abs(square - own * own)), bounds[k][axis]
            error = settled - clip(settled, -disagreement, disagreement) - target[axis]
            steady = clip(-error / self._island_gains[axis][k], -bound, bound)
            shifts[k].append((steady, lead - self._on_steady[axis][k] * steady))
        return shifts


def room_for(lead: complex, base: complex) -> float:
    """The part of a lead in P and Q that stays within the rating, so that neither crowds the other out."""
    if abs(base + lead) <= 1:
        return 1.0
    along, size = base.real * lead.real + base.imag * lead.imag, abs(lead) ** 2
    room = math.sqrt(along * along + size * max(1 - abs(base) ** 2, 0.0)) - along
    return room / size if room < size else 1.0
