"""Means and extremes of each column, over a window of time."""

import numpy as np
from scipy import ndimage

from edge.site.fleet import Floats
from hil.plant.protocol import TRACE_STEP_S
from hil.verdict.harm import margins

STRIDE = 10  # means over a second need no finer look than every tenth row


def rows_in(seconds: float) -> int:
    return round(seconds / TRACE_STEP_S)


def mean(values: Floats, over_s: float = margins.MEAN_S) -> Floats:
    return ndimage.uniform_filter1d(values, rows_in(over_s), 0, np.empty_like(values), "nearest")


def highest(values: Floats, rows: int) -> Floats:
    """Over the last `rows`."""
    return ndimage.maximum_filter1d(values, rows, 0, np.empty_like(values), "nearest", origin=(rows - 1) // 2)


def highest_at_strides(values: Floats, rows: int) -> Floats:
    """The same at every tenth row, for a tenth of the work."""
    *starts, end = range(1, len(values) + 1, STRIDE)
    return highest(np.maximum.reduceat(values[:end], np.array([0, *starts])), rows // STRIDE)


def on_the_way(wanted: Floats, since_s: Floats) -> tuple[Floats, Floats]:
    """The least and the most that has been wanted lately, in the rows that closely follow an order."""
    fresh, rows = since_s < margins.ORDER_S, rows_in(margins.ORDER_S) + 1
    return np.where(fresh, -highest(-wanted, rows), wanted), np.where(fresh, highest(wanted, rows), wanted)
