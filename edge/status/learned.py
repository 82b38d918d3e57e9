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


def responses(model: Model, period_s: float) -> tuple[Response, ...]:
    """A delay, lags and gains that fit the learned step responses, for each DER and axis that is known well enough."""
    found = []
    for der, axis in np.argwhere(model.known.T & (model.gain.T > NOTABLE)).tolist():
        to_setpoint, to_power = model.responses[axis, der]
        gain, droop = float(to_setpoint[-1]), max(float(to_power[-1]), NOTABLE)
        # A delay and one lag reach 28 % a third of the lag after the delay, and 63 % a whole lag after it.
        early_s, late_s = (_time_to(part * gain, to_setpoint, period_s) for part in (0.283, 0.632))
        lag_s = min(1.5 * (late_s - early_s), late_s)
        own_s = min(max(_time_to(0.632 * droop, to_power, period_s) - period_s / 2 - POWER_FILTER_S, 0.0), lag_s)
        figures = {"delay_s": late_s - lag_s, "lag_s": lag_s - own_s, "droop_lag_s": own_s}
        figures |= {"gain": gain, "excess": droop - gain}
        rounded = {name: round(min(max(value, -10), 1000), 3) for name, value in figures.items()}
        found.append(Response.model_validate({"der": der, "axis": AXES[axis], **rounded}))
    return tuple(found)


def explain(model: Model, names: Sequence[str], period_s: float) -> list[str]:
    lines, unknown = [], [f"{name} {axis}" for name in names for axis in AXES]
    for each in responses(model, period_s):
        name = f"{names[each.der]} {each.axis}"
        lines.append(f"{name}: {_in_words(each)}")
        unknown.remove(name)
    return lines + [f"not yet known: {', '.join(unknown)}"] * bool(unknown)


def step_responses(model: Model, period_s: float) -> list[dict[str, Any]]:
    """Those that are known, as points of time and of the response to a setpoint over what the site file implies."""
    found = []
    for each in responses(model, period_s):
        curve = np.column_stack(_from_rest(model.responses[AXES.index(each.axis), each.der, 0], period_s))
        # The points are closest at the start, where the response bends.
        kept = np.unique((np.linspace(0, 1, POINTS) ** 2 * (len(curve) - 1)).round().astype(int))
        points = curve[kept].round(3).tolist()
        found.append({"der": each.der, "axis": each.axis, "text": _in_words(each), "points": points})
    return found


def _in_words(response: Response) -> str:
    droop = response.gain + response.excess
    parts = [f"follows in {response.lag_s + response.droop_lag_s:.2f} s after {response.delay_s:.2f} s"]
    if abs(droop - 1) > NOTABLE:
        parts.append(f"its droop is {droop:.1f} times the site file's")
    if abs(response.gain / droop - 1) > NOTABLE:
        parts.append(f"a setpoint is worth {response.gain / droop:.1f} of its value")
    return "; ".join(parts)


def _from_rest(response: Floats, period_s: float) -> tuple[Floats, Floats]:
    """Its times and its values, from the step on."""
    return np.append(0.0, period_s * (np.arange(len(response)) + 5 / 6)), np.append(0.0, response)


def _time_to(level: float, response: Floats, period_s: float) -> float:
    time_s, values = _from_rest(response, period_s)
    return float(np.interp(level, np.maximum.accumulate(values), time_s))
