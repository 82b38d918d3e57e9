"""The control period of a site file that gives none, and has Modbus measurements."""

import math
from collections.abc import Callable

from akooc._files.errors import InputError
from firmware_bridge.modbus.budget import roomy_period_s
from firmware_bridge.modbus.bus import Buses

USUAL_S, SLOWEST_S, LONGEST_S = 0.06, 0.5, 2.0  # with PMUs; for slow readings; for slow lines
CYCLES = 3  # in a refresh time, and at least in a reversion time


def fitting_period_s(quickest_s: float, buses_at: Callable[[float], Buses]) -> float:
    """In whole hundredths of a second."""
    wanted_s = min(quickest_s / CYCLES, SLOWEST_S)
    period_s = carried_s = max(USUAL_S, math.floor(100 * wanted_s + 1e-6) / 100)
    while period_s <= LONGEST_S:
        try:
            buses = buses_at(period_s).buses
        except InputError:  # if no period will do, the driver says why when it starts
            pass
        else:
            carried_s = period_s
            if all(roomy_period_s(bus.endpoint, bus.units) <= period_s for bus in buses):
                break
        period_s = round(period_s + max(0.01, period_s / 10), 2)
    return carried_s
