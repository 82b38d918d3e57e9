"""What is known of the DERs: what was remembered, until the ensembles have seen enough for themselves."""

import math
from dataclasses import fields, replace
from itertools import pairwise
from typing import Any

import numpy as np

from edge.laws.ensemble import BATCH, Ensemble
from edge.laws.model import SPAN_S, UNTESTED, Model, remembered, stated_lag_s
from edge.laws.protocol import Observation
from edge.laws.settings import Settings
from edge.site.fleet import Fleet, Floats

GROUP = 6  # DERs for each ensemble, until there is an ensemble to fit in every cycle
LONGEST_STEP = 2.5  # periods; two samples further apart are not one step of the model
CURRENT_LIMITED = 0.98  # of the rating; beyond it an inverter may have left its droop law
MUTE_S = 1.0  # without learning, after a sample that cannot be used


class Learner:
    def __init__(self, fleet: Fleet, settings: Settings) -> None:
        count = len(fleet.rating)
        edges = np.linspace(0, count, min(math.ceil(count / GROUP), BATCH) + 1).round().astype(int)
        self._groups = [slice(*pair) for pair in pairwise(edges)]
        self._ensembles = [Ensemble(_part(fleet, group), settings, k) for k, group in enumerate(self._groups)]
        self._fleet, self._mute_s, self._begun = fleet, np.zeros(count), False
        self.model, self.surprised = remembered(fleet, settings.known), False
        self._remembered, self._learnable = self.model.evidence > 0, stated_lag_s(fleet) < SPAN_S / 2

    def reset(self) -> None:
        """Anything may have changed in a pause, so the model is doubted until it has been fitted again."""
        self._mute_s, self._begun = np.full_like(self._mute_s, MUTE_S * self._begun), True
        self.model = self.model._replace(misfit=np.maximum(self.model.misfit, 0.4 * self.model.evidence))

    def add(self, observation: Observation, changes: Floats, noise: Floats) -> bool:
        """Take the last cycle's changes in u, p, p′ and y, and say whether the model has changed."""
        fleet, before = self._fleet, self.model
        sound = observation.measured & observation.controlled & (observation.elapsed_s < LONGEST_STEP * fleet.period_s)
        sound &= np.hypot(observation.p, observation.q) < CURRENT_LIMITED * fleet.rating
        usable, self.surprised = sound, False
        if np.count_nonzero(sound) < len(sound) or np.count_nonzero(self._mute_s):
            self._mute_s = np.where(sound, np.maximum(self._mute_s - observation.elapsed_s, 0.0), MUTE_S)
            changes, usable = changes * sound, self._mute_s == 0
        for group, ensemble in zip(self._groups, self._ensembles, strict=True):
            if fit := ensemble.add(changes[..., group], noise[:, group], usable[group]):
                self._remembered[:, group] &= fit.evidence < 10 * UNTESTED
                taken = ~self._remembered[:, group] & (fit.evidence > 0) & self._learnable[:, group]
                # A new one, since other threads read the last.
                self.model = Model(*(values.copy() for values in self.model))
                for values, fitted in zip(self.model, fit, strict=True):
                    values[:, group][taken] = fitted[taken]
                self.surprised |= bool(ensemble.surprised.any())
        return self.model is not before


def _part(fleet: Fleet, ders: slice) -> Fleet:
    values: dict[str, Any] = {field.name: getattr(fleet, field.name) for field in fields(fleet)}
    values = {name: each[ders] for name, each in values.items() if isinstance(each, np.ndarray)}
    return replace(fleet, **values)
