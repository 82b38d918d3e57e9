"""Taking over a loaded island, judged by the setpoints in force in the plant."""

from pathlib import Path

import numpy as np

from akooc import bench

KVA = np.array([45, 45, 34, 34])


def test_control_resumes_no_faster_than_the_sites_ramp_however_far_it_has_to_go():
    step = {"kind": "load-step", "target": "load3", "start_s": 0.9, "p_kw": 60, "q_kvar": 30}
    kill = {"kind": "controller-kill", "start_s": 2, "duration_s": 2.5}
    outcome = bench.run(bench.scenario(plant="four-bus", duration_s=8, fault=[step, kill]))
    for sent in (outcome.p_set_kw, outcome.q_set_kvar):
        # The ramp is 50 % a second. A span of 0.2 s may hold the setpoints of four cycles, or five with jitter.
        assert (np.abs(sent[470:] - sent[450:-20]) / KVA).max() <= 5 * 0.06 * 0.5
    assert np.abs(outcome.trace.frequency_hz[-50:].mean() - 60) < 0.01
    assert np.abs(outcome.trace.voltage_pu[-50:].mean(axis=0) - 1).max() < 0.005


def test_a_der_that_returns_starts_from_its_own_setpoint():
    step = {"kind": "load-step", "target": "load3", "start_s": 0.9, "p_kw": 60, "q_kvar": 30}
    away = {"kind": "inverter-silent", "target": "DER1", "start_s": 3, "duration_s": 7}
    outcome = bench.run(bench.scenario(plant="four-bus", fidelity="phasor", duration_s=13, fault=[step, away]))
    hz, back = outcome.trace.frequency_hz.mean(axis=1), 1000
    assert hz[back:].max() < 60.1
    assert (np.abs(np.diff(outcome.q_set_kvar[back:], axis=0)) / KVA).max() < 0.1


def beside_a_set(*faults):
    step = {"kind": "load-step", "target": "load3", "start_s": 0.7, "p_kw": 17, "q_kvar": 8.5}
    plant = Path(__file__).with_name("plants") / "two-and-a-set.toml"
    return bench.run(bench.scenario(plant=str(plant), duration_s=12, fault=[step, *faults])).trace


def test_a_start_in_a_collapse_is_no_worse_than_droop_alone_once_the_collapse_is_over():
    overload = {"kind": "overload", "start_s": 2.4, "duration_s": 4.6, "loading_pu": 1.08}
    trace = beside_a_set(overload, {"kind": "controller-kill", "start_s": 0.9, "duration_s": 5.7})
    assert trace.frequency_hz[trace.time_s < 7].min() < 47
    assert trace.frequency_hz[trace.time_s > 9].min() > 49.85  # droop alone gives 49.88 Hz


def test_a_start_on_readings_from_a_split_does_not_set_the_inverters_against_each_other():
    overload = {"kind": "overload", "start_s": 1.3, "duration_s": 2.45, "loading_pu": 1.084}
    split = {"kind": "line-open", "target": "line2", "start_s": 3.5, "duration_s": 1.03}
    stall = {"kind": "controller-stall", "start_s": 1.264, "duration_s": 4}
    trace = beside_a_set(overload, split, stall, {"kind": "controller-restart", "start_s": 0.8, "duration_s": 3.3})
    assert np.ptp(trace.p_kw[trace.time_s > 6.5] / [50, 40], axis=1).max() < 0.5
