"""What the PI and consensus laws share: integrators that know of islands, limits and DERs that take no setpoints.

They hold a shift of each droop line, in rad/s or per unit of voltage, so their gains do not depend on the droop gains.
"""

import numpy as np

from edge.laws.protocol import Observation
from edge.site.fleet import Flags, Fleet, Floats, Labels

LIMITED_PU = 0.002  # of the rating: a setpoint that fell further short of the proposal than this was limited


def island_mean(values: Floats, island: Labels, among: Flags, weights: Floats | float = 1.0) -> Floats:
    """For each DER, the mean over its island's DERs that are `among`; over all of them if none is."""
    counted = np.where(np.bincount(island, among)[island] > 0, among, True) * weights
    return np.bincount(island, counted * values)[island] / np.bincount(island, counted)[island]


def share(power: Floats, weights: Floats, observation: Observation) -> Floats:
    """Each DER's part, in proportion to `weights`, of the power that its island's controlled DERs deliver."""
    among = observation.measured & observation.controlled
    return weights * island_mean(power / weights, observation.island, among, weights)


def blended_error(error: Floats, local: float, observation: Observation) -> Floats:
    """From the island's mean error at `local` = 0 to each DER's own at 1. Stand-ins are not believed."""
    mean = island_mean(error, observation.island, observation.measured)
    return mean + local * observation.measured * (error - mean)


def errors(observation: Observation) -> tuple[Floats, Floats]:
    """How far each DER is below nominal frequency, in rad/s, and below nominal voltage."""
    return -observation.angle_step / observation.elapsed_s, 1 - observation.voltage


def step_s(fleet: Fleet, observation: Observation) -> float:
    """The time to integrate over. After a gap in the data, one sample must not count for the whole gap."""
    return min(observation.elapsed_s, 2 * fleet.period_s)


class Integrator:
    """One integrator for each DER, on one axis, drawn to the mean of its island at `leak_per_s`."""

    def __init__(self, droop: Floats, rating: Floats, leak_per_s: float) -> None:
        self._droop = droop
        self._tolerance = LIMITED_PU * rating
        self._leak_per_s = leak_per_s
        self.reset(np.zeros_like(droop), np.zeros_like(droop))

    def reset(self, power: Floats, in_force: Floats) -> None:
        self._shift = self._droop * power
        self._increment = np.zeros_like(power)
        self._proposed = in_force

    def propose(self, others: Floats, rate: Floats, seconds: float, in_force: Floats, seen: Observation) -> Floats:
        """The setpoints: `others`, in power, plus the integral of `rate`, which is a shift per second."""
        cut = self._proposed - in_force
        limited = seen.controlled & (np.abs(cut) > self._tolerance)
        # Anti-windup: take back as much of the last increment as the limits kept from the inverter.
        lost = np.clip(self._droop * cut, np.minimum(self._increment, 0), np.maximum(self._increment, 0))
        shift = self._shift - limited * lost

        mean = island_mean(shift, seen.island, seen.controlled)
        shift = np.where(seen.controlled, mean + (shift - mean) * np.exp(-self._leak_per_s * seconds), mean)
        self._increment = rate * seconds * (np.bincount(seen.island, seen.controlled)[seen.island] > 0)
        self._shift = shift + self._increment
        self._proposed = others + self._shift / self._droop
        return self._proposed
