import numpy as np
import pytest

from hil.devices.context import Context
from hil.devices.inverters.settings import Response
from hil.devices.meters.sensor import Sensor
from hil.devices.meters.settings import unused_readings
from hil.faults.meter import Values
from tests.hil.devices.pmus.rig import four_bus


def shown(name, **response):
    """The times, and what is read at each, of a power that rises by 1 W a second."""
    context = Context(four_bus(), None, [], 0)
    timeline = context.timeline
    sensor = Sensor(name, lambda window_s: Values(timeline.now - window_s / 2, 0, 50, 400), [], context)
    sensor.tune(unused_readings(Response(**response)), 0.0)
    times, values = np.arange(2, 6, 0.01), []
    for at in times:
        while timeline.next_at <= at:
            timeline.advance(timeline.next_at)
        values.append(sensor.read().p)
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
