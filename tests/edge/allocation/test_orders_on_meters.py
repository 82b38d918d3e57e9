"""Orders and charge balancing on generated plants with meters. Each case is from a random mix that did harm."""

import numpy as np

from akooc import bench
from hil.campaign.generated import Generated, _plant_text


def run(folder, plants_seed, number, seed, **keys):
    (plant := folder / "plant.toml").write_text(
        _plant_text(Generated(plants=1, seed=plants_seed, metered=True), number - 1)
    )
    scenario = bench.scenario(plant=str(plant), duration_s=20, control_start_s=0.4, limits={"no_harm": True}, **keys)
    outcome = bench.run(scenario, seed=seed)
    assert outcome.verdict == "pass", outcome.failures
    return outcome.trace, np.array([der.rating_kva for der in scenario.spec.ders])


def current_pu(trace, rating_kva):
    return np.hypot(trace.p_kw, trace.q_kvar) / rating_kva / trace.voltage_pu


def step(load, p_kw):
    return {"kind": "load-step", "target": load, "start_s": 0.7, "p_kw": p_kw, "q_kvar": p_kw / 2}


def test_an_order_of_power_stops_where_the_reactive_power_that_it_sets_flowing_fills_a_rating(tmp_path):
    order = {"at_s": 1.8, "der.DER1.p_kw": -80.8}
    trace, rating_kva = run(tmp_path, 9301, 25, 24, fault=[step("load8", 79.7)], order=[order])
    assert current_pu(trace, rating_kva).max() < 1.1
    assert trace.p_kw[-1, 0] < trace.p_kw[180, 0] / 2  # it has gone a good part of the way


def test_an_order_of_frequency_does_not_overload_an_inverter_that_stays_behind(tmp_path):
    faults = [step("load1", 385), {"kind": "inverter-ignores", "target": "DER5", "start_s": 1.92}]
    trace, rating_kva = run(tmp_path, 9301, 57, 3083, fault=faults, order=[{"at_s": 2.05, "frequency_hz": 49.61}])
    assert current_pu(trace, rating_kva)[-500:].max() < 1.05


def test_unloading_keeps_within_five_percent_of_nominal_where_a_set_holds_the_voltage_low(tmp_path):
    orders = [{"at_s": 1.44, "voltage_pu": 0.989}, {"at_s": 1.49, "der.DER3.in_service": False}]
    trace, _ = run(tmp_path, 9301, 35, 6088, order=orders)
    assert trace.voltage_pu[-1000:].min() > 0.95


def test_balancing_charges_does_not_shake_the_frequency_on_meters_that_refresh_out_of_step(tmp_path):
    trace, rating_kva = run(tmp_path, 9201, 5, 4040)
    assert np.ptp(trace.p_kw[-1] / rating_kva) > 0.5  # much power has moved
    assert np.ptp(trace.frequency_hz[200:].mean(axis=1)) < 0.05
