"""Fleets and observations from plain arrays, for use without a site file. One number stands for all DERs."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from akooc._files.errors import InputError
from edge.laws.protocol import Observation
from edge.site.fleet import Flags, Fleet, Floats

_RULES: dict[str, Callable[[Floats], Flags]] = {
    "finite": np.isfinite,
    "positive": lambda values: values > 0,
    "finite and positive": lambda values: np.isfinite(values) & (values > 0),
    "finite and not negative": lambda values: np.isfinite(values) & (values >= 0),
    "true or false": lambda values: (values == 0) | (values == 1),
    "whole and not negative": lambda values: np.isfinite(values) & (values >= 0) & (values == np.floor(values)),
}


def make_fleet(
    *,
    rating: ArrayLike,
    frequency_droop: ArrayLike,
    voltage_droop: ArrayLike,
    period_s: float = 0.06,
    angle_tau_s: ArrayLike = math.inf,
    voltage_tau_s: ArrayLike = 0.0,
) -> Fleet:
    """`rating` has an entry for each DER. Powers may have any one unit; the droops are rad/s and per unit for each."""
    count = np.size(np.asarray(rating, dtype=object))
    if not count:
        raise InputError("rating: give one value for each DER")
    return Fleet(
        period_s=float(_checked("period_s", period_s, 1, "finite and positive")[0]),
        rating=_checked("rating", rating, count, "finite and positive"),
        frequency_droop=_checked("frequency_droop", frequency_droop, count, "finite and positive"),
        voltage_droop=_checked("voltage_droop", voltage_droop, count, "finite and positive"),
        angle_tau_s=_checked("angle_tau_s", angle_tau_s, count, "positive"),
        voltage_tau_s=_checked("voltage_tau_s", voltage_tau_s, count, "finite and not negative"),
    )


def make_observation(
    fleet: Fleet,
    *,
    angle_step: ArrayLike,
    voltage: ArrayLike,
    p: ArrayLike,
    q: ArrayLike,
    p_set: ArrayLike,
    q_set: ArrayLike,
    elapsed_s: float | None = None,
    measured: ArrayLike = True,
    controlled: ArrayLike = True,
    island: ArrayLike = 0,
    pace_s: ArrayLike = 0.0,
) -> Observation:
    """By default one period has elapsed, and all DERs are measured, controlled and connected. It copies the arrays."""
    count = len(fleet.rating)
    elapsed_s = fleet.period_s if elapsed_s is None else elapsed_s
    return Observation(
        elapsed_s=float(_checked("elapsed_s", elapsed_s, 1, "finite and positive")[0]),
        angle_step=_checked("angle_step", angle_step, count),
        voltage=_checked("voltage", voltage, count),
        p=_checked("p", p, count),
        q=_checked("q", q, count),
        p_set=_checked("p_set", p_set, count),
        q_set=_checked("q_set", q_set, count),
        measured=_checked("measured", measured, count, "true or false").astype(bool),
        controlled=_checked("controlled", controlled, count, "true or false").astype(bool),
        island=np.unique(_checked("island", island, count, "whole and not negative"), return_inverse=True)[1],
        pace_s=_checked("pace_s", pace_s, count, "finite and not negative"),
    )


def _checked(name: str, values: ArrayLike, count: int, rule: str = "finite") -> Floats:
    try:
        array = np.asarray(values).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{name}: the values must be real numbers") from None
    if array.shape not in ((), (count,)):
        raise InputError(f"{name}: expected one number or {count} in a row, and got the shape {array.shape}")
    array = np.full(count, array)
    if not (sound := _RULES[rule](array)).all():
        raise InputError(f"{name}: the values must be {rule}, and one is {array[~sound][0]:g}")
    return array
