"""The whole loop on Modbus readings, judged by the plant's true values."""

import numpy as np
import pytest

from akooc import bench

STEP = {"kind": "load-step", "target": "houses", "start_s": 3, "p_kw": 180, "q_kvar": 60}
MIXED = {"by": "inverter", "refresh_s": 0.2, "der": {"pier bank": {"refresh_s": 1.0}, "shore bank": {"by": "pmu"}}}
COARSE = {"by": "carlo-gavazzi-em340", "frequency": "shore bank", "der": {"shore bank": {"by": "janitza-umg"}}}


def farm(meters, *faults, duration_s=9):
    outcome = bench.run(bench.scenario(plant="fish-farm", duration_s=duration_s, meters=meters, fault=[STEP, *faults]))
    return outcome, {(change.name, change.der) for change in outcome.changes if change.kind == "raised"}


@pytest.mark.parametrize("meters", [{"by": "eastron-sdm630"}, MIXED, COARSE], ids=["slow", "out-of-step", "coarse"])
def test_a_load_step_is_restored_and_shared_with_no_event(meters):
    outcome, events = farm(meters)
    trace = outcome.trace
    assert events == set()
    assert np.abs(trace.frequency_hz[trace.time_s > 6] - 60).max() < 0.03
    assert np.ptp(trace.p_kw[-1] / [250, 150, 100]) < 0.03


def test_one_quick_meter_makes_up_for_the_slow_ones_in_a_load_step():
    outcome, _ = farm({"by": "janitza-umg", "refresh_s": 3, "der": {"pier bank": {"refresh_s": 0.2}}}, duration_s=5)
    trace = outcome.trace
    # Droop alone is 0.2 Hz low, and the quick one's own part of the step is a fifth of that.
    assert abs(trace.frequency_hz[(trace.time_s > 3.8) & (trace.time_s < 4)].mean() - 60) < 0.1


def test_frozen_readings_are_found_once_the_site_moves_and_are_not_taken_for_a_split():
    frozen = {"kind": "meter-frozen", "target": "pier bank", "start_s": 2}
    outcome, events = farm({"by": "inverter", "refresh_s": 0.2}, frozen)
    assert ("meter-unusable", "pier bank") in events
    assert ("islands-split", "") not in events
    assert outcome.trace.frequency_hz[-100:].mean() == pytest.approx(60, abs=0.05)


def test_a_split_just_after_a_load_step_is_found_on_slow_meters_before_its_error_lasts():
    meters = {"by": "janitza-umg", "der": {"pier bank": {"by": "eastron-sdm630"}}}
    outcome, _ = farm(meters, {"kind": "line-open", "target": "pier cable", "start_s": 3.3})
    assert [change.time_s < 3.3 + 5 for change in outcome.changes if change.name == "islands-split"] == [True]


def test_a_slow_reading_from_before_a_short_circuit_does_not_raise_the_other_setpoints():
    short = {"kind": "short-circuit", "target": "shore", "start_s": 6, "resistance_pu": 0.15}
    outcome, _ = farm({"by": "eastron-sdm630"}, short, duration_s=8)
    sent, time_s = outcome.p_set_kw, outcome.trace.time_s
    assert np.abs(sent[(time_s > 6.6) & (time_s < 7.5)] - sent[0]).max() < 1


def test_it_comes_to_rest_on_one_of_two_coarse_steps_though_the_meters_repeat_themselves():
    outcome = bench.run(bench.scenario("field-bus-garage", meters={"by": "janitza-umg"}, duration_s=30))
    assert np.ptp(outcome.trace.frequency_hz[-300:]) < 0.02


def test_the_first_part_of_an_overload_that_a_meter_shows_is_not_answered_as_a_load_step():
    """The step has raised the setpoints to about 55 % of the ratings, and the overload is to 140 %."""
    overload = {"kind": "overload", "start_s": 6.35, "loading_pu": 1.4}
    outcome, _ = farm({"by": "janitza-umg", "refresh_s": 0.5}, overload, duration_s=7.5)
    assert (outcome.p_set_kw[600:] / [250, 150, 100]).max() < 0.6
