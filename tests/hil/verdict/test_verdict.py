"""Each kind of limit and expectation, passing and failing, on made-up records."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from akooc import bench
from hil.plant.build import initial_setpoints
from hil.plant.protocol import Trace
from hil.report.causes import cause_of
from hil.verdict.judge import Run, judge
from hil.verdict.outcome import Change
from hil.verdict.record import Record
from hil.verdict.trips import trip_checks
from tests.hil.traces import flat_trace

DERS = ("DER1", "DER2", "DER3", "DER4")
LOG = (
    Change(0.0, "mode", "waiting"),
    Change(0.8, "mode", "control"),
    Change(2.3, "raised", "pmu-missing", "DER3"),
    Change(2.3, "mode", "degraded"),
    Change(3.5, "cleared", "pmu-missing", "DER3"),
    Change(3.5, "mode", "control"),
)


def make(**keys):
    scenario = bench.scenario(plant="four-bus", duration_s=6.0, event_s=2.0, **keys)
    own = np.array([(s.p_w, s.q_var) for s in initial_setpoints(scenario.spec)]) / 1000
    p_set, q_set = (np.tile(values, (601, 1)) for values in own.T)
    return scenario, Record(flat_trace(), p_set, q_set, np.array([1.0, 1.5]), 8, 0, "", LOG)


def judged(scenario, record, droop=None, logged=True, error=None):
    def droop_alone():
        return judge(scenario, Run("none", "lockstep", 0, False), droop, None)

    return judge(scenario, Run("akooc", "lockstep", 0, logged, error=error), record, droop_alone)


@pytest.mark.parametrize(
    ("expect", "passes", "value"),
    [
        ({"mode": "degraded", "within_s": 0.4}, True, 0.3),
        ({"mode": "degraded", "within_s": 0.2}, False, 0.3),
        ({"mode": "degraded", "after_s": 4.0}, False, None),
        ({"mode": "degraded", "within_s": 0.4, "until_s": 3.4}, True, 0.3),
        ({"mode": "degraded", "within_s": 0.4, "until_s": 3.6}, False, None),
        ({"mode": "control", "after_s": 1.0, "until_s": 6.0}, False, 2.5),
        ({"mode": ["control", "degraded"], "after_s": 1.0, "until_s": 6.0}, True, 0),
        ({"mode": "control", "at_end": True}, True, 1),
        ({"mode": "degraded", "at_end": True}, False, 0),
        ({"mode": "fallback", "absent": True}, True, 0),
        ({"event": "pmu-missing", "der": "DER3", "within_s": 0.5}, True, 0.3),
        ({"event": "pmu-missing", "der": "DER1", "within_s": 0.5}, False, None),
        ({"event": "pmu-missing", "absent": True}, False, 1.2),
        ({"event": "pmu-missing", "absent": True, "after_s": 3.0, "within_s": 0.6}, True, 0),
        ({"event": "pmu-missing", "absent": True, "after_s": 3.0, "within_s": 0.4}, False, 0.1),
        ({"event": "pmu-missing", "absent": True, "at_end": True}, True, 1),
        ({"no_writes": True, "after_s": 1.6}, True, 0),
        ({"no_writes": True, "until_s": 1.2}, False, 1),
    ],
)
def test_expectations(expect, passes, value):
    check = judged(*make(expect=[expect])).checks[-1]
    assert (check.passed, check.value) == (passes, pytest.approx(value))


def test_a_dead_controller_has_no_mode_and_no_events():
    scenario, record = make(expect=[{"mode": "degraded", "event": "pmu-missing", "at_end": True}])
    assert not judged(scenario, replace(record, changes=LOG[:4])).failures
    assert len(judged(scenario, replace(record, changes=(*LOG[:4], Change(3.0, "mode", "stopped")))).failures) == 2


@pytest.mark.parametrize(("within_s", "verdict"), [(1.1, "pass"), (0.9, "fail")])
def test_reversion_is_timed_by_the_last_inverter(within_s, verdict):
    scenario, record = make(expect=[{"reverted": True, "within_s": within_s}])
    record.p_set_kw[100:250] += 5
    record.q_set_kvar[100:300, 2] += 1
    outcome = judged(scenario, record)
    assert (outcome.verdict, outcome.checks[-1].value) == (verdict, pytest.approx(1.0))
    if cause := cause_of(outcome):
        assert "DER3 did not go back to its own setpoints within 0.9 s" in cause.evidence and "of DER3," in cause.change


def test_an_unexpected_event_is_not_called_a_loss_of_control():
    outcome = judged(*make(expect=[{"event": "pmu-missing", "absent": True}]))
    assert cause_of(outcome).title == "The controller reports an event that the test rules out"


def test_without_a_log_only_what_the_plant_shows_is_judged():
    outcome = judged(*make(expect=[{"mode": "hold"}, {"no_writes": True}]), logged=False)
    assert outcome.not_judged == ("mode hold after 0 s",)
    assert [check.name for check in outcome.failures] == ["writes from 0 s to 6 s"]


def test_a_band_names_its_worst_point_and_ignores_what_lies_outside_its_window():
    scenario, record = make(limits={"band": [{"quantity": "voltage_pu", "min": 0.9, "max": 1.1, "after_s": 2.0}]})
    record.trace.voltage_pu[199] = 0.5
    assert judged(scenario, record).verdict == "pass"
    record.trace.voltage_pu[300, 1] = 1.11
    (failure,) = judged(scenario, record).failures
    assert (failure.value, failure.detail) == (1.11, "DER2 at 3.00 s")


def test_a_bump_is_measured_against_the_rating():
    scenario, record = make(limits={"bumpless": [{"max_jump_pu": 0.1, "after_s": 2.0}]})
    record.p_set_kw[100:] += 20
    record.p_set_kw[300:, 0] += 4
    assert judged(scenario, record).verdict == "pass"
    record.p_set_kw[300:, 3] += 4
    assert judged(scenario, record).failures[0].value == pytest.approx(4 / 34)


def test_a_metric_that_could_not_be_measured_fails_its_limit():
    scenario, record = make(limits={"settling_s": 3, "voltage_min_pu": {"min": 0.9}, "ansi_range_a": True})
    record.trace.voltage_pu[300:] = 0.94
    failures = judged(scenario, record).failures
    assert [(check.name, check.value) for check in failures] == [
        ("settling_s", None),
        ("ANSI C84.1 range A: lowest sustained voltage at a DER", pytest.approx(0.94)),
    ]


@given(rows=st.integers(1, 40), start=st.integers(0, 560), der=st.integers(0, 3), nominal_hz=st.sampled_from([50, 60]))
def test_over_frequency_trips_after_160_unbroken_milliseconds(rows, start, der, nominal_hz):
    trace = flat_trace()
    trace.frequency_hz[:] = nominal_hz
    trace.frequency_hz[start : start + rows, der] = {60: 62.01, 50: 51.68}[nominal_hz]
    crossed = [check for check in trip_checks(trace, DERS, nominal_hz) if not check.passed]
    assert [(check.value, check.detail[:4]) for check in crossed] == ([(rows / 100, DERS[der])] if rows >= 16 else [])


@pytest.mark.parametrize(
    ("column", "value", "seconds", "passes"),
    [
        ("voltage_pu", 0.6, 9, True),
        ("voltage_pu", 0.6, 20, False),
        ("frequency_hz", 61.7, 250, True),
        ("frequency_hz", 61.95, 250, False),
        ("frequency_hz", 56.9, 0.05, False),
    ],
)
def test_ieee_1547_allows_only_what_category_iii_must_ride_through(column, value, seconds, passes):
    scenario, record = make(limits={"ieee_1547": True})
    ones = np.ones((26_000, 4))
    trace = Trace(np.arange(26_000) / 100, 60 * ones, 1 * ones, 10 * ones, 0 * ones, ones > 0)
    getattr(trace, column)[100 : 100 + round(100 * seconds)] = value
    assert (judged(scenario, replace(record, trace=trace)).verdict == "pass") == passes


def test_short_excursions_do_not_add_up_to_a_trip():
    trace = flat_trace()
    trace.voltage_pu[100:110] = trace.voltage_pu[111:121] = 1.25
    assert all(check.passed for check in trip_checks(trace, DERS, 60))


def test_only_a_curve_that_droop_alone_stays_inside_makes_control_worse():
    (scenario, record), (_, droop) = make(limits={"no_worse_than_droop": True}), make()
    assert judged(scenario, record).droop_alone is None
    record.trace.voltage_pu[100:120] = 1.25
    droop.trace.voltage_pu[100:400] = 0.4
    assert "above 1.2 pu" in judged(scenario, record, droop).failures[0].detail
    droop.trace.voltage_pu[500:520] = 1.25
    assert judged(scenario, record, droop).verdict == "pass"


def test_a_hiccup_of_the_bench_voids_a_missed_limit_but_not_a_pass_or_a_crash():
    scenario, record = make(limits={"voltage_min_pu": {"min": 0.9}})
    run = Run("akooc", "realtime", 0, True, doubt="60 ms late")
    assert judge(scenario, run, record, None).verdict == "pass"
    record.trace.voltage_pu[300] = 0.8
    assert judge(scenario, run, record, None).error == "60 ms late"
    assert judge(scenario, run, replace(record, crash="KeyError"), None).verdict == "fail"


def test_a_broken_bench_gives_no_verdict_and_no_figures():
    scenario, record = make()
    assert judged(scenario, record, error="fell behind").verdict == "error"
    record.trace.voltage_pu[500:] = np.nan
    outcome = judged(scenario, record)
    assert (outcome.verdict, outcome.checks, set(outcome.metrics.values())) == ("error", (), {None})


@pytest.mark.parametrize(("voltage_pu", "ceases"), [(1.12, True), (0.45, True), (0.8, False)])
def test_entering_momentary_cessation_is_reported_although_it_is_no_trip(voltage_pu, ceases):
    trace = flat_trace()
    trace.voltage_pu[10:20, 0] = voltage_pu
    checks = trip_checks(trace, DERS, 60)
    assert all(check.passed for check in checks)
    assert any("momentary cessation" in check.detail for check in checks) == ceases
