"""Metrics of traces whose figures can be worked out on paper."""

import math

import numpy as np
import pytest

from hil.metrics.figures import METRICS, measure
from hil.metrics.ordered import ordered_rows
from tests.hil.traces import flat_trace

RATINGS, DROOPS = (45, 45, 34, 34), (1, 1, 2, 2)


def metrics_of(trace, event_s=1.0, nominal_hz=60, diesel_kva=None):
    ordered = ordered_rows(trace.time_s, nominal_hz, 4)
    return measure(trace, event_s, nominal_hz, RATINGS, DROOPS, (), diesel_kva or {}, ordered)


def test_settling_is_when_the_60_ms_mean_stays_in_its_band():
    trace = flat_trace()
    trace.frequency_hz[100:130] = 59.88
    # Three of six rows at 0.12 Hz make 0.06 Hz, and two make 0.04 Hz; the last row that is off is at 1.29 s.
    assert metrics_of(trace)["settling_s"] == pytest.approx(0.33)


def test_a_later_excursion_restarts_the_settling_time():
    trace = flat_trace()
    trace.voltage_pu[100:120] = trace.voltage_pu[300:320] = 0.9
    assert metrics_of(trace)["settling_s"] == pytest.approx(2.25)


def test_ders_that_are_off_in_opposite_ways_have_settled_but_have_an_rms_error():
    trace = flat_trace()
    trace.voltage_pu[:] = 1.03, 0.97, 1.03, 0.97
    metrics = metrics_of(trace)
    assert metrics["settling_s"] == 0
    assert metrics["steady_voltage_rms_pu"] == pytest.approx(0.03)
    assert metrics["steady_mean_voltage_error_pu"] == pytest.approx(0, abs=1e-12)
    assert (metrics["steady_voltage_min_pu"], metrics["steady_voltage_max_pu"]) == pytest.approx((0.97, 1.03))


def test_a_run_that_ends_outside_the_band_never_settles():
    trace = flat_trace()
    trace.frequency_hz[550:] = 60.06
    assert metrics_of(trace)["settling_s"] is None


def test_the_rms_windows_are_the_two_seconds_after_the_event_and_the_last_two():
    trace = flat_trace()
    trace.frequency_hz[:100] = trace.frequency_hz[300:401] = 55
    trace.frequency_hz[100:150] = 59.6
    trace.frequency_hz[401:, 0] = 60.2
    metrics = metrics_of(trace)
    assert metrics["frequency_rms_hz"] == pytest.approx(0.4 / 2)
    assert metrics["steady_frequency_rms_hz"] == pytest.approx(0.2 / 2)


def test_sharing_weighs_power_by_droop_and_loading_by_rating():
    trace = flat_trace()
    trace.p_kw[:], trace.q_kvar[:] = (22, 18, 10, 10), (0, 0, 24, 0)
    metrics = metrics_of(trace)
    assert metrics["sharing_error"] == pytest.approx(4 / 20)
    assert metrics["peak_loading_pu"] == pytest.approx(26 / 34)


def test_the_papers_index_is_in_per_unit_of_the_sites_frequency():
    trace = flat_trace()
    trace.frequency_hz[:], trace.voltage_pu[:] = 48.5, 1.04
    metrics = metrics_of(trace, nominal_hz=50)
    assert (metrics["rs_mean"], metrics["rs_peak"]) == pytest.approx([0.05 / math.sqrt(2)] * 2)


def test_a_tripped_der_does_not_count():
    trace = flat_trace()
    trace.running[200:, 3] = False
    trace.p_kw[200:, 3] = trace.voltage_pu[200:, 3] = 0
    trace.frequency_hz[200:, 3] = np.nan
    assert metrics_of(trace) == metrics_of(flat_trace())


def test_a_blackout_leaves_nothing_to_measure():
    trace = flat_trace()
    trace.running[:] = False
    assert metrics_of(trace) == dict.fromkeys(METRICS)


def test_islands_that_are_off_in_opposite_ways_have_not_settled():
    trace = flat_trace()
    trace.frequency_hz[100:] = 60.2, 60.2, 59.8, 59.8
    assert metrics_of(trace)["settling_s"] == 0
    trace.island[100:, 2:] = 2
    assert metrics_of(trace)["settling_s"] is None


def test_sharing_is_judged_within_each_island():
    trace = flat_trace()
    trace.island[:, 2:], trace.p_kw[:] = 2, (30, 30, 4.5, 5.5)
    assert metrics_of(trace)["sharing_error"] == pytest.approx(0.2)


def test_a_diesel_set_counts_only_while_it_runs():
    trace, running = flat_trace(), 1.0 * (np.arange(601) < 400)
    trace.plant.update({"set.p_kw": 30 * running, "set.q_kvar": 40 * running, "set.running": running})
    metrics = metrics_of(trace, diesel_kva={"set": 100})
    assert (metrics["diesel_power_min_pu"], metrics["diesel_loading_max_pu"]) == pytest.approx((0.3, 0.5))
