"""The ratings come first, judged by the plant's true values."""

from pathlib import Path

import numpy as np
import pytest

from akooc import bench

KVA = np.array([45, 45, 34, 34])
STEP = {"kind": "load-step", "target": "load3", "start_s": 1, "p_kw": 50}


def settled(**keys):
    trace = bench.run(bench.scenario(plant="four-bus", fidelity="phasor", duration_s=5, fault=[STEP], **keys)).trace
    return trace.frequency_hz[-50:].mean(), trace.p_kw[-50:].mean(axis=0), trace.q_kvar[-50:].mean(axis=0)


def test_a_der_with_a_flat_droop_is_not_driven_past_its_rating():
    hz, p_kw, q_kvar = settled(plant_set={"inverter.DER1.droop.hz_per_kw": 0.02})  # its share would be 48 kW
    assert (np.hypot(p_kw, q_kvar) < KVA).all()
    assert hz == pytest.approx(60, abs=0.02)


def test_the_share_of_a_der_at_the_end_of_its_range_goes_to_the_others():
    hz, p_kw, _ = settled(site={"der": {"DER1": {"p_max_kw": 15}}})
    assert p_kw[0] == pytest.approx(15, abs=1)
    assert hz == pytest.approx(60, abs=0.02)


def test_the_others_stay_level_with_an_inverter_that_acknowledges_and_stays_on_a_raised_line():
    faults = [
        STEP,
        {"kind": "inverter-ignores", "target": "DER1", "start_s": 2},
        {"kind": "overload", "start_s": 2.1, "loading_pu": 1.25},
    ]
    trace = bench.run(bench.scenario(plant="four-bus", fidelity="phasor", duration_s=3.2, fault=faults)).trace
    assert np.ptp(trace.p_kw[-30:].mean(axis=0) / KVA) < 0.08  # its line is 22 % of its rating above the fallback's


def test_one_small_inverter_does_not_take_on_the_step_of_all_the_others():
    """It is 22 % of the island, and the step is 35 kW, so restoring alone would take it past its rating."""
    step = {"kind": "load-step", "target": "load3", "start_s": 3, "p_kw": 35}
    away = [{"kind": "inverter-silent", "target": name, "start_s": 0} for name in ("DER1", "DER2", "DER3")]
    trace = bench.run(bench.scenario(plant="four-bus", fidelity="phasor", duration_s=7, fault=[step, *away])).trace
    assert trace.p_kw[trace.time_s > 3.5, 3].max() < 0.8 * 34


def test_an_overload_by_charging_raises_the_frequency_so_that_pv_backs_off():
    plant = str(Path(__file__).with_name("plants") / "two-and-pv.toml")
    fall = {"kind": "load-ramp", "target": "load", "start_s": 2, "ramp_s": 3, "p_kw": -100, "q_kvar": 0}
    trace = bench.run(bench.scenario(plant=plant, duration_s=16, fault=[fall])).trace
    assert trace.p_kw[-100:].min() > -103  # of 100 kVA, where the PV alone would make it 115
