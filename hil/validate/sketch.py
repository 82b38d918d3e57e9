"""A run's frequency and voltage in few enough points to keep in the journal, and to draw on the summary."""

import math
from typing import Any

import numpy as np

from hil.report.moves import own_moves
from hil.verdict.outcome import Outcome

POINTS = 400

Sketch = dict[str, list[Any]]


def sketch(outcome: Outcome, from_s: float = 0.0) -> Sketch:
    """Means over the running inverters, and the moves that the controller made on purpose."""
    trace = outcome.trace
    rows = np.flatnonzero((trace.time_s >= from_s) & trace.running.any(axis=1))
    rows = rows[:: math.ceil(len(rows) / POINTS) or 1]
    means = {
        key: getattr(trace, key)[rows].mean(axis=1, where=trace.running[rows]) for key in ("frequency_hz", "voltage_pu")
    }
    finite = np.isfinite(sum(means.values()))
    lines = {key: values[finite].round(5).tolist() for key, values in {"time_s": trace.time_s[rows], **means}.items()}
    moves = own_moves(outcome, outcome.controller)
    return lines | {"moves": [(move.label, move.low, move.high, move.colour) for move in moves if move.high > from_s]}
