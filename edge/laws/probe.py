"""A small wiggle of the target when control begins, from which the ensemble learns before the first load step."""

from bisect import bisect_left
from itertools import accumulate

from edge.sensing.nameplate import Pair

SIZE = 0.2  # bands: 10 mHz and 0.2 %; more swings power between quick and slow inverters
WAIT_S = 1.3  # until the takeover is over
# Each dwell is held once up and once down, so that no power is moved on balance. They span the lags of real equipment.
DWELLS = (5, 15, 3, 10, 7, 20, 4, 8)
DWELL_S = 0.06

_EDGES_S = [list(accumulate(DWELL_S * dwell for dwell in order for _ in range(2))) for order in (DWELLS, DWELLS[::-1])]
END_S = WAIT_S + _EDGES_S[0][-1]


def probe(controlled_s: float) -> Pair:
    """The target on each axis, in bands."""
    if not WAIT_S < controlled_s < END_S:
        return 0.0, 0.0
    frequency, voltage = (SIZE * (-1) ** bisect_left(edges_s, controlled_s - WAIT_S) for edges_s in _EDGES_S)
    return frequency, voltage
