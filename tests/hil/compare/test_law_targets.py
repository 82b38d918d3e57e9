"""What the default law is held to on the bench, on a few seeds. `akooc-hil compare` gives the figures for many."""

import math
from functools import cache
from itertools import islice

import numpy as np
import pytest

from akooc import bench
from hil.plant.generate import fair_plants, write_scenario
from hil.run.runner import run_scenario
from hil.scenario.file import load_scenario, vary


@cache
def outcomes(scenario, law="akooc", seeds=1):
    return [run_scenario(load_scenario(scenario), controller=law, seed=seed) for seed in range(100, 100 + seeds)]


def median(metric, *run):
    return np.median([math.inf if o.metrics[metric] is None else o.metrics[metric] for o in outcomes(*run)])


def varied(scenario, settings, **options):
    return run_scenario(vary(load_scenario(scenario), settings), options=options, seed=100)


def assert_restored(outcome):
    assert outcome.metrics["steady_frequency_rms_hz"] < 0.02
    assert outcome.metrics["steady_voltage_rms_pu"] < 0.005


@pytest.mark.parametrize(
    ("metric", "rival", "ratio"),
    [
        ("settling_s", "pi", 1.0),
        ("frequency_rms_hz", "pi", 0.9),
        ("voltage_rms_pu", "pi", 0.8),
        ("frequency_rms_hz", "pi-tracking", 1.05),
        ("voltage_rms_pu", "pi-tracking", 1.05),
    ],
)
def test_the_load_step_against_the_tuned_rivals(metric, rival, ratio):
    assert median(metric, "four-bus-load-step", "akooc", 3) <= ratio * median(metric, "four-bus-load-step", rival, 3)


def test_the_load_step_settles_in_a_quarter_of_a_second_and_is_shared():
    for outcome in outcomes("four-bus-load-step", "akooc", 3):
        assert_restored(outcome)
        assert outcome.metrics["settling_s"] <= 0.25
        assert outcome.metrics["sharing_error"] <= 0.02


@pytest.mark.parametrize("case", ["long-delay", "droop-half", "droop-double", "steep", "missing-pmu"])
def test_it_restores_the_four_bus_plant_in_spite_of(case):
    (outcome,) = outcomes(f"four-bus-{case}")
    assert outcome.verdict == "pass"
    if case not in ("steep", "missing-pmu"):  # these have wider limits of their own
        assert_restored(outcome)


@pytest.mark.parametrize(("metric", "left"), [("steady_frequency_rms_hz", 0.5), ("steady_voltage_rms_pu", 0.75)])
def test_learning_lessens_the_error_from_sensor_bias(metric, left):
    """Of the voltage it corrects only the island's mean, since transformers disagree."""
    case = "four-bus-sensor-bias"
    assert median(metric, case, "akooc", 3) <= left * median(metric, case, "tracking")
    assert_restored(outcomes("four-bus-sensor-bias", "akooc", 3)[0])


@pytest.mark.parametrize("metric", ["frequency_rms_hz", "voltage_rms_pu"])
def test_in_ambient_noise_it_keeps_up_with_the_best_rival(metric):
    best = min(median(metric, "four-bus-ambient", rival) for rival in ("pi", "pi-tracking", "consensus"))
    assert median(metric, "four-bus-ambient") <= 1.08 * best


def test_in_ambient_noise_it_predicts_better_than_no_change():
    model = outcomes("four-bus-ambient")[0].model
    assert np.nanmean(model.prediction_error) < np.nanmean(model.no_change_error)


@pytest.mark.parametrize(
    "settings",
    [{}, {"inverters.delay_s": 0.14, "site_droop_factor": 0.5}, {"site.control.period_s": 1 / 60}],
    ids=["as-it-is", "delay-and-wrong-droop", "every-frame"],
)
def test_on_the_stiff_plant_no_der_is_above_its_rating(settings):
    metrics = varied("four-bus-stiff", settings).metrics
    assert metrics["peak_loading_pu"] <= 1
    assert metrics["steady_mean_voltage_error_pu"] <= 0.01


def test_noise_at_a_short_period_does_not_pass_for_an_inverter_that_is_reverting():
    outcome = varied("four-bus-stiff", {"site.control.period_s": 1 / 60, "duration_s": 1.2})
    assert [change.name for change in outcome.changes] == ["waiting", "control"]


def test_reactive_sharing_trades_exact_voltage_for_even_loading():
    exact, shared = outcomes("four-bus-load-step", "akooc", 3)[0], varied("four-bus-load-step", {}, reactive_sharing=1)
    assert np.ptp(shared.trace.q_kvar[-1]) < np.ptp(exact.trace.q_kvar[-1])
    assert shared.metrics["peak_loading_pu"] < exact.metrics["peak_loading_pu"] - 0.05
    assert shared.metrics["steady_voltage_rms_pu"] > 10 * exact.metrics["steady_voltage_rms_pu"]
    assert shared.metrics["steady_mean_voltage_error_pu"] < 0.005


def test_running_on_every_frame_settles_sooner():
    late = {"fault.load-step.start_s": 2.03, "duration_s": 4.5}
    usual, quick = (varied("four-bus-load-step", late | {"site.control.period_s": s}) for s in (0.06, 1 / 60))
    assert quick.metrics["settling_s"] < usual.metrics["settling_s"]


def test_on_the_feeder_its_index_is_no_higher_than_the_tuned_rivals():
    assert outcomes("feeder-34-fault")[0].verdict == "pass"
    for rival in ("pi-tracking", "consensus"):
        assert median("rs_mean", "feeder-34-fault") <= median("rs_mean", "feeder-34-fault", rival)


def test_a_minute_of_noise_leaves_the_stiff_plants_sharing_where_it_was():
    outcome = varied("four-bus-steady", {"plant": "four-bus-stiff", "duration_s": 60.0})
    trace = outcome.trace
    early, late = (trace.time_s > 10) & (trace.time_s < 35), trace.time_s > 35
    for power in (trace.p_kw, trace.q_kvar, outcome.p_set_kw, outcome.q_set_kvar):
        assert power[late].mean(axis=0) == pytest.approx(power[early].mean(axis=0), abs=0.34)  # 1 % of a rating


def test_it_restores_generated_microgrids(tmp_path):
    for tables, step in islice(fair_plants(10_000), 6):
        outcome = run_scenario(load_scenario(write_scenario(tables, step, tmp_path, duration_s=5.0)))
        assert outcome.verdict == "pass", tables["name"]


def test_an_early_model_of_slow_inverters_does_not_throw_the_voltage():
    step = load_scenario("field-harbour").tables["fault"][-1] | {"start_s": 3}
    outcome = varied("field-harbour", {"fault": [step], "event_s": 3, "duration_s": 5}, probe=False)
    assert outcome.trace.voltage_pu.min() > 0.987  # the step alone takes it to about 0.992


def test_it_backs_off_from_a_swing_between_virtual_machines_and_blames_none_of_them(tmp_path):
    tables, step = next(fair_plants(11, equipment=True))  # a quick virtual machine beside slow inverters
    step |= {"start_s": 11, "duration_s": 3, "p_kw": 0.7 * step["p_kw"], "q_kvar": 0.7 * step["q_kvar"]}
    outcome = varied(write_scenario(tables, step, tmp_path, 21.5), {}, probe=True)
    assert [change.name for change in outcome.changes if change.kind == "raised"] == ["voltage-held"]  # by its genset
    assert np.ptp(outcome.trace.p_kw[outcome.trace.time_s > 20], axis=0).max() < 0.02 * step["p_kw"]


def test_a_load_step_just_before_control_starts_is_not_taken_for_a_sensors_error():
    started_s = next(change.time_s for change in outcomes("devices-serial-rtu")[0].changes if change.name == "control")
    trace = varied("devices-serial-rtu", {"fault.load-step.start_s": round(started_s - 0.045, 3)}).trace
    assert abs(trace.frequency_hz[(trace.time_s > 2) & (trace.time_s < 2.5)].mean() - 60) < 0.025


@pytest.mark.parametrize(
    "other",
    [
        {"inverters.der.slow.delay_s": 0.15, "inverters.der.slow.lags_s": [0.5]},
        {"inverters.delay_s": 0.1, "plant.inverter.slow.regfm_b1": {"inertia_s": 2.5}},
    ],
)
def test_it_rides_through_the_loss_of_a_quick_inverters_pmu_beside_a_slow_one(tmp_path, other):
    (plant := tmp_path / "lodge.toml").write_text("""
        format = 1
        nominal_hz = 50
        fidelity = "phasor"
        bus = [{ name = "hall", voltage_v = 400 }]
        load = [{ name = "houses", bus = "hall", p_kw = 90 }]
        inverter = [
          { name = "quick", bus = "hall", rating_kva = 200 },
          { name = "slow", bus = "hall", rating_kva = 100 },
        ]
        defaults.inverter.droop = { frequency_pct = 2, voltage_pct = 5 }
    """)
    steps = [{"kind": "load-step", "target": "houses", "start_s": at_s, "p_kw": 30} for at_s in (2, 4, 7)]
    lost = {"kind": "pmu-dropout", "target": "quick", "start_s": 6}
    outcome = bench.run(vary(bench.scenario(plant=str(plant), duration_s=10, fault=[*steps, lost]), other))
    assert [change.name for change in outcome.changes if change.kind == "raised"] == ["pmu-missing"]
    assert np.ptp(outcome.trace.p_kw[outcome.trace.time_s > 9], axis=0).max() < 15


@pytest.mark.parametrize("lost", ["small", "large"])
def test_two_quick_inverters_on_a_stiff_line_do_not_swing_when_one_loses_its_pmu(tmp_path, lost):
    (plant := tmp_path / "yard.toml").write_text("""
        format = 1
        nominal_hz = 50
        fidelity = "phasor"
        bus = [{ name = "east", voltage_v = 480 }, { name = "west", voltage_v = 480 }]
        line = [{ name = "cable", from = "east", to = "west", r_ohm = 0.006, x_ohm = 0.018 }]
        load = [{ name = "shop", bus = "east", p_kw = 110 }]
        inverter = [
          { name = "small", bus = "east", rating_kva = 120 },
          { name = "large", bus = "west", rating_kva = 190 },
        ]
        defaults.inverter.coupling = { r_pct = 0.8, x_pct = 4.2 }
        defaults.inverter.droop = { frequency_pct = 3, voltage_pct = 2 }
        inverters.delay_s = 0.2
    """)
    faults = [
        {"kind": "pmu-dropout", "target": lost, "start_s": 2},
        {"kind": "load-step", "target": "shop", "start_s": 3, "p_kw": 45},
    ]
    outcome = bench.run(bench.scenario(plant=str(plant), duration_s=12, fault=faults))
    assert [change.name for change in outcome.changes if change.kind == "raised"] == ["pmu-missing"]
    assert np.ptp(outcome.trace.p_kw[outcome.trace.time_s > 7], axis=0).max() < 10


def test_a_probe_that_is_lost_in_coarse_steps_teaches_nothing():
    """Taken for slow, the inverters would be driven 0.7 Hz past nominal at the first load step."""
    first = load_scenario("field-bus-garage").tables["fault"][:1]
    outcome = varied("field-bus-garage", {"duration_s": 13, "event_s": 11, "fault": first})
    assert outcome.trace.frequency_hz.max() < 60.15


def test_a_load_step_behind_a_slow_filter_is_taken_for_no_fault_and_no_grid():
    (outcome,) = outcomes("field-waterworks")
    assert not {"pmu-disagrees", "power-mismatch", "trial"} & {change.name for change in outcome.changes}


def test_it_comes_to_rest_on_the_nearer_of_two_coarse_steps():
    """The two lie 47 mHz below nominal and 53 mHz above."""
    assert max(outcome.metrics["settling_s"] for outcome in outcomes("field-bus-garage", "akooc", 2)) < 2
