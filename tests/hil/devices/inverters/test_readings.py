import heapq
import itertools

import numpy as np
import pytest

from hil.devices.inverters.firmware import Measured
from hil.devices.inverters.readings import OwnReadings
from hil.devices.inverters.settings import Response


def shown(seed, **response):
    """The times, and what is read at each, of a power that rises by 1 W a second."""
    events, order, now = [], itertools.count(), 0.0
    readings = OwnReadings(
        Response(**response),
        lambda: Measured(now, 0, 50, 400, True, True),
        lambda at, action: heapq.heappush(events, (at, next(order), action)),
        seed,
    )
    times, values = np.arange(2, 6, 0.01), []
    for at in times:
        while events and events[0][0] <= at:
            now, _, action = heapq.heappop(events)
            action(now)
        now = at
        values.append(readings.read().p)
    return times, np.array(values)


def test_a_mean_lags_a_ramp_by_half_its_window():
    times, values = shown("a", window_s=1.0)
    assert times - values == pytest.approx(0.5, abs=0.03)


def test_two_inverters_renew_their_means_out_of_step():
    renewals = []
    for seed in "ab":
        times, values = shown(seed, window_s=0.4, refresh_s=1.0)
        new = np.flatnonzero(np.diff(values)) + 1
        assert np.diff(times[new]) == pytest.approx([1, 1, 1], abs=0.011)
        assert times[new] - values[new] == pytest.approx(0.2, abs=0.03)
        renewals.append(times[new[0]])
    assert abs(renewals[0] - renewals[1]) > 0.05
