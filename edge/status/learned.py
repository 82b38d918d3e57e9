"""What the model has learned, as the figures that are saved and in an engineer's words."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from edge.estimation.figures import Response
from edge.estimation.model import Model
from edge.estimation.priors import POWER_FILTER_S
from edge.site.fleet import Floats
from edge.site.meters import AXES

NOTABLE = 0.2  # a factor is mentioned when it is further than this from 1
POINTS = 24  # at most, of a step response that is drawn


def responses(model: Model, period_s: float) -> list[Response]:
    """A delay, lags and gains that fit the learned step responses, for each DER and axis that is known well enough."""
    time_s, curves = _from_rest(model, period_s)
    rising, found = np.maximum.accumulate(curves, axis=-1), []
    for der, axis in np.argwhere(model.known.T & (model.gain.T > NOTABLE)).tolist():
        to_setpoint, to_power = rising[axis, der]
        gain, droop = float(curves[axis, der, 0, -1]), max(float(curves[axis, der, 1, -1]), NOTABLE)
        # A delay and one lag reach 28 % a third of the lag after the delay, and 63 % a whole lag after it.
        early_s, late_s = np.interp([0.283 * gain, 0.632 * gain], to_setpoint, time_s).tolist()
        lag_s = min(1.5 * (late_s - early_s), late_s)
        own_s = min(max(float(np.interp(0.632 * droop, to_power, time_s)) - period_s / 2 - POWER_FILTER_S, 0.0), lag_s)
        figures = {"delay_s": late_s - lag_s, "lag_s": lag_s - own_s, "droop_lag_s": own_s}
        figures |= {"gain": gain, "excess": droop - gain}
        rounded = {name: round(min(max(value, -10), 1000), 3) for name, value in figures.items()}
        found.append(Response.model_validate({"der": der, "axis": AXES[axis], **rounded}))
    return found


def step_responses(model: Model, period_s: float) -> list[dict[str, Any]]:
    """Those that are known, as points of time and of the response to a setpoint over what the site file implies."""
    time_s, curves = _from_rest(model, period_s)
    # The points are closest at the start, where the response bends.
    kept = sorted({round((k / (POINTS - 1)) ** 2 * (len(time_s) - 1)) for k in range(POINTS)})
    points = np.stack(np.broadcast_arrays(time_s[kept], curves[:, :, 0, kept]), axis=-1).round(3)
    return [
        {"der": r.der, "axis": r.axis, "text": _in_words(r), "points": points[AXES.index(r.axis), r.der].tolist()}
        for r in responses(model, period_s)
    ]


def explain(known: Sequence[dict[str, Any]], names: Sequence[str]) -> list[str]:
    """A line for each of the `step_responses`, and one for the rest."""
    texts = {f"{names[each['der']]} {each['axis']}": each["text"] for each in known}
    unknown = [subject for name in names for axis in AXES if (subject := f"{name} {axis}") not in texts]
    lines = [f"{subject}: {text}" for subject, text in texts.items()]
    return lines + [f"not yet known: {', '.join(unknown)}"] * bool(unknown)


def _in_words(response: Response) -> str:
    droop = response.gain + response.excess
    parts = [f"follows in {response.lag_s + response.droop_lag_s:.2f} s after {response.delay_s:.2f} s"]
    if abs(droop - 1) > NOTABLE:
        parts.append(f"its droop is {droop:.1f} times the site file's")
    if abs(response.gain / droop - 1) > NOTABLE:
        parts.append(f"a setpoint is worth {response.gain / droop:.1f} of its value")
    return "; ".join(parts)


def _from_rest(model: Model, period_s: float) -> tuple[Floats, Floats]:
    """The times, and the model's responses, from the step on."""
    time_s = period_s * (np.arange(model.responses.shape[-1]) + 5 / 6)
    return np.append(0.0, time_s), np.insert(model.responses, 0, 0.0, axis=-1)
