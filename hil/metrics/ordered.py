"""What the operator had asked for at each row of a trace."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edge.site.fleet import Flags, Floats
from edge.site.orders import NO_ORDERS, Orders


class Ordered(NamedTuple):
    hz: Floats
    pu: Floats
    share: Floats  # with a column for each DER; 0 while it is out of service or at a fixed power
    fixed_kw: Floats  # 0 unless its share is
    since_s: Floats  # the last change of any of these
    resync: Flags


def ordered_rows(
    time_s: Floats,
    nominal_hz: float,
    ders: int,
    given: Sequence[tuple[float, Orders]] = (),
    ends_s: Sequence[float] = (),
) -> Ordered:
    """`given` has all that stand from each time on, with resync where an attempt begins; attempts end at `ends_s`."""
    at_s, states = np.array([-np.inf, *(at for at, _ in given)]), [NO_ORDERS, *(orders for _, orders in given)]
    hz = np.array([orders.frequency_hz or nominal_hz for orders in states], float)
    pu = np.array([orders.voltage_pu or 1.0 for orders in states])
    by_der = [[orders.der(k) for k in range(ders)] for orders in states]
    share = np.array([[der.share * (der.in_service and der.p_kw is None) for der in row] for row in by_der])
    fixed_kw = np.array([[(der.p_kw or 0.0) * der.in_service for der in row] for row in by_der])
    changed = np.r_[True, np.diff(np.column_stack([hz, pu, share, fixed_kw]), axis=0).any(axis=1)]
    changed_s = np.maximum.accumulate(np.where(changed, at_s, -np.inf))
    resync = np.zeros(len(time_s), bool)
    for begun_s, orders in given:
        if orders.resync:
            resync |= (begun_s <= time_s) & (time_s < min((end for end in ends_s if end > begun_s), default=np.inf))
    rows = np.searchsorted(at_s, time_s, side="right") - 1
    return Ordered(hz[rows], pu[rows], share[rows], fixed_kw[rows], time_s - changed_s[rows], resync)
