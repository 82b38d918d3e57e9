"""What equipment is plausible, before anything has been learned.

A DER's two step responses, to its setpoint and to its power, are drawn many times over. Their principal components are
the basis in which the model is linear, and each third of the draws, from quick to slow, gives one Gaussian prior.
"""

import random
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from edge.site.fleet import Floats

DRAWS = 1500  # enough that another seed gives the same basis
RANK = 14  # basis functions; they leave under 1 % of any draw unexplained
SPLITS = (0.1, 0.5)  # of the draws, into quick, middling and slow; a quick inverter's first step must show it as such
GROUPS = len(SPLITS) + 1
SPREAD = 0.07  # of a droop and of a setpoint's scale, about what the site file says
# Each is the chance that equipment has it, and the range of its seconds, from makers' data sheets and the bench's
# plants.
DELAY = (1.0, 0.015, 0.45)
FIRST_LAG = (0.7, 0.04, 1.2)
SECOND_LAG = (0.3, 0.03, 0.3)
DROOP_LAG = (0.5, 0.02, 0.6)  # an inertia or a voltage loop, which delays the answer to power too
POWER_FILTER_S = 0.02  # a usual one
LATE = (2 / 3, 5 / 6, 1.0)  # the parts of a period at which a sample may be taken
INSTANT_S = 1e-3  # a lag that no period shows


class Prior(NamedTuple):
    basis: Floats  # rows of both step responses side by side; the first row is their mean, with a fixed weight of 1
    means: Floats  # of the other rows' weights, for each group
    covariances: Floats


def step_responses(period_s: float, taps: int, delay_s: Floats, *lags_s: Floats) -> Floats:
    """Rows of the answer of a delay and lags in series, late in each period. The last tap is the settled value, 1."""
    # Partial fractions need lags that differ.
    lags = [np.maximum(lag_s, INSTANT_S)[:, None] * (1 + k * INSTANT_S) for k, lag_s in enumerate(lags_s)]
    answer = np.ones((len(delay_s), taps))
    for lag, late in product(lags, LATE):
        since_s = np.maximum(period_s * (np.arange(taps - 1) + late) - delay_s[:, None], 0.0)
        weight = np.prod([lag / (lag - other) for other in lags if other is not lag], axis=0)
        answer[:, :-1] -= np.exp(-since_s / lag) * weight / len(LATE)
    return answer


@cache
def prior(period_s: float, taps: int, stated_lag_s: tuple[float, float]) -> Prior:
    """`stated_lag_s` is the least and the greatest droop lag that the site file states, or zeros."""
    dice = random.Random(0)  # numpy's would add 5 MB to the controller

    def uniform(low: float, high: float) -> Floats:
        return np.array([dice.uniform(low, high) for _ in range(DRAWS)])

    def draw(chance: float, low_s: float, high_s: float) -> Floats:
        return np.where(uniform(0, 1) < chance, np.exp(uniform(np.log(low_s), np.log(high_s))), 0.0)

    delay_s, first_s, second_s, own_s = (draw(*each) for each in (DELAY, FIRST_LAG, SECOND_LAG, DROOP_LAG))
    droop, scale, lag_error = np.reshape([dice.gauss(1, SPREAD) for _ in range(3 * DRAWS)], (3, -1))
    if max(stated_lag_s):
        own_s = uniform(*stated_lag_s) * lag_error
    to_setpoint = step_responses(period_s, taps, delay_s, first_s, second_s, own_s)
    to_power = step_responses(period_s, taps, 0 * own_s, own_s, np.full(DRAWS, POWER_FILTER_S))
    centre = np.hstack([to_setpoint.mean(axis=0), to_power.mean(axis=0)])
    apart = np.hstack([to_setpoint * scale[:, None], to_power]) * droop[:, None] - centre
    components = np.linalg.eigh(apart.T @ apart).eigenvectors.T[: -RANK - 1 : -1]
    groups = np.array_split(
        np.argsort(delay_s + first_s + second_s + own_s * (not max(stated_lag_s))),
        [round(DRAWS * part) for part in SPLITS],
    )
    scores = [apart[group] @ components.T for group in groups]
    means, covariances = [each.mean(axis=0) for each in scores], [np.cov(each.T) for each in scores]
    return Prior(np.vstack([centre, components]), np.array(means), np.array(covariances))
