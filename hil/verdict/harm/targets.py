"""The targets that both runs' errors count from, given the orders."""

import numpy as np
from scipy import ndimage

from edge.site.fleet import Flags, Floats
from hil.metrics.ordered import Ordered
from hil.plant.protocol import TRACE_STEP_S, Trace
from hil.verdict.harm import margins

_ORDER_ROWS = round(margins.ORDER_S / TRACE_STEP_S) + 1


def targets(trace: Trace, ordered: Ordered, nominal_hz: float) -> tuple[Floats, Floats]:
    """Frequency and voltage at each row. Where a range is on target, they are its point nearest the DERs' mean."""
    steered = ndimage.maximum_filter1d(ordered.resync, _ORDER_ROWS, origin=(_ORDER_ROWS - 1) // 2, mode="nearest")
    tied, count = (trace.tied | ~trace.running).all(axis=1), np.maximum(trace.running.sum(axis=1), 1)

    def target(values: Floats, wanted: Floats, nominal: float, reach: float) -> Floats:
        low, high = on_the_way(wanted, ordered.since_s < margins.ORDER_S)
        low, high = np.where(steered, nominal * (1 - reach), low), np.where(steered, nominal * (1 + reach), high)
        mean = np.nan_to_num(values).sum(axis=1, where=trace.running) / count
        return np.where(tied, nominal, np.clip(mean, low, high))  # no order moves the grid

    return (
        target(trace.frequency_hz, ordered.hz, nominal_hz, margins.STEERED_HZ_PU),
        target(trace.voltage_pu, ordered.pu, 1.0, margins.STEERED_PU),
    )


def on_the_way(wanted: Floats, fresh: Flags) -> tuple[Floats, Floats]:
    """The least and the most that has been wanted lately, in the rows where an order is `fresh`."""
    if not fresh.any():
        return wanted, wanted
    low, high = (
        np.where(fresh, extreme(wanted, _ORDER_ROWS, axis=0, mode="nearest", origin=(_ORDER_ROWS - 1) // 2), wanted)
        for extreme in (ndimage.minimum_filter1d, ndimage.maximum_filter1d)
    )
    return low, high
