"""Made-up runs of the four-bus plant, for tests to disturb."""

import numpy as np

from hil.plant.protocol import Trace


def flat_trace(duration_s=6.0):
    """Nominal frequency and voltage, with row n at n times 10 ms."""
    rows = round(100 * duration_s) + 1
    ones = np.ones((rows, 4))
    return Trace(np.arange(rows) / 100, 60 * ones, ones.copy(), ones * (20, 20, 10, 10), 0 * ones, ones > 0)
