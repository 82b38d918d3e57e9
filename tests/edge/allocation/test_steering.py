"""The steering in closed loop, judged by the plant's true values."""

import numpy as np
import pytest

from akooc import bench
from edge.laws.protocol import Proposal
from hil.plant.generate import fair_plants, generate, write_scenario

QUIET = {"noise": 0.0005, "frames_per_s": 20}
PIER = {"kind": "load-step", "target": "pumps", "start_s": 1, "p_kw": 60}
ISLANDED = {"grid": {"utility": {"closed": False}}}
NIGHT = ISLANDED | {"pv": {"roof": {"p_kw": 1}}}


class Integral:
    """A user's law that knows nothing of orders, and shares nothing."""

    def __init__(self, fleet):
        self.fleet = fleet

    def reset(self, seen):
        pass

    def step(self, seen):
        rate, voltage = seen.angle_step.mean() / seen.elapsed_s, seen.voltage.mean() - 1
        fleet = self.fleet
        return Proposal(
            seen.p_set - 0.1 * rate / fleet.frequency_droop, seen.q_set - 0.1 * voltage / fleet.voltage_droop
        )


def run(plant, duration_s, controller=None, also=(), pmus=None, **keys):
    pmus = QUIET | {"also": list(also)} | (pmus or {})
    outcome = bench.run(bench.scenario(plant=plant, duration_s=duration_s, pmus=pmus, **keys), controller=controller)
    assert outcome.verdict == "pass", (outcome.error, outcome.failures)
    return outcome


def last(values):
    return values[-50:].mean(axis=0)


def raised(outcome):
    return {change.name: change.detail for change in outcome.changes if change.kind == "raised"}


def test_a_day_in_a_sites_life_does_no_harm():
    outcome = bench.run("steering-day")
    assert outcome.verdict == "pass", (outcome.error, outcome.failures)
    charges = np.array([outcome.trace.plant[f"{name}.soc_pct"] for name in ("B1", "B2", "B3")])
    assert np.ptp(charges[:, 0]) == pytest.approx(10, abs=0.1)
    assert np.ptp(charges[:, 6000]) < 5


@pytest.mark.parametrize("law", ["pi", Integral])
def test_any_law_follows_the_targets_and_a_fixed_power(law):
    order = {"at_s": 1, "frequency_hz": 59.85, "voltage_pu": 1.01, "der": {"pier bank": {"p_kw": -20}}}
    trace = run("fish-farm", 6, law, order=[order]).trace
    assert last(trace.frequency_hz) == pytest.approx(59.85, abs=0.02)
    assert last(trace.voltage_pu).mean() == pytest.approx(1.01, abs=0.003)
    assert last(trace.p_kw)[2] == pytest.approx(-20, abs=2)


def test_an_inverter_keeps_what_the_others_cannot_carry():
    outcome = run(
        "fish-farm", 15, order=[{"at_s": 1, "der": {"shore bank": {"in_service": False}}}], fault=[PIER | {"p_kw": 170}]
    )
    assert (np.hypot(last(outcome.trace.p_kw), last(outcome.trace.q_kvar)) < [250, 150, 100]).all()
    assert "order-unmet" in raised(outcome)
    assert "der-unloaded" not in raised(outcome)


def test_an_order_that_the_others_cannot_carry_does_not_overload_a_slow_one():
    order = {"at_s": 4, "der": {"B1": {"in_service": False}}}  # B2 has 250 kVA, for a load of 333
    outcome = bench.run(bench.scenario("field-waterworks", fault=[], duration_s=18, event_s=4, order=[order]))
    assert np.hypot(outcome.trace.p_kw, outcome.trace.q_kvar)[:, 1].max() < 250
    assert raised(outcome).keys() & {"overload", "order-unmet"} == {"order-unmet"}
    assert "no room" in raised(outcome)["order-unmet"]


def test_the_lag_of_slow_inverters_does_not_carry_an_order_past_the_rating_of_the_other(tmp_path):
    (plant := tmp_path / "camp.toml").write_text("""
        format = 1
        nominal_hz = 50
        fidelity = "phasor"
        bus = [{ name = "shed", voltage_v = 400 }]
        load = [{ name = "pumps", bus = "shed", p_kw = 65, q_kvar = 20 }]
        inverter = [{ name = "big", bus = "shed", rating_kva = 120 }, { name = "small", bus = "shed", rating_kva = 50 }]
        defaults.inverter.droop = { frequency_pct = 1.5, voltage_pct = 5 }
        inverters = { delay_s = 0.2, lags_s = [1.0] }
    """)
    order = {"at_s": 4, "der": {"big": {"in_service": False}}}
    outcome = bench.run(bench.scenario(plant=str(plant), duration_s=18, order=[order]))
    assert 44 < np.hypot(outcome.trace.p_kw, outcome.trace.q_kvar)[:, 1].max() < 50
    assert "overload" not in raised(outcome)


def test_the_last_inverter_left_follows_the_load_at_once_though_it_was_out_of_service():
    order = {"at_s": 1, "der": {"B2": {"in_service": False}}}
    light = {"kind": "load-step", "target": "treatment", "start_s": 0, "p_kw": -140, "q_kvar": -60}
    trip = {"kind": "der-trip", "target": "B1", "start_s": 13}
    scenario = bench.scenario(
        plant="waterworks", duration_s=18, fault=[light, trip], order=[order], site={"control": {"period_s": 0.1}}
    )
    # Left with its setpoint of 0, it would carry 160 of its 250 kW at 49.68 Hz. A trial may take 30 mHz.
    assert last(bench.run(scenario).trace.frequency_hz)[1] == pytest.approx(50, abs=0.1)


def test_an_inverter_that_needs_its_lowest_q_setpoint_to_be_unloaded_is_not_wound_up():
    heavy = {"kind": "load-step", "target": "pumping", "start_s": 2, "p_kw": 70, "q_kvar": 40}
    site = {"control": {"period_s": 0.1}, "steering": {"der_voltage_pct": 6}}
    keys = {"order": [{"at_s": 4, "der": {"B2": {"in_service": False}}}], "site": site}
    outcome = bench.run(
        bench.scenario(plant="waterworks", duration_s=20, fault=[heavy], limits={"no_harm": True}, **keys)
    )
    assert outcome.q_set_kvar[1300:, 1] == pytest.approx(-250, abs=5)
    assert outcome.verdict == "pass", outcome.failures


def test_an_inverter_keeps_the_reactive_power_that_holds_its_bus_within_five_percent():
    step = {"kind": "load-step", "target": "load3", "start_s": 1, "p_kw": 50, "q_kvar": 30}
    order = {"at_s": 1.5, "der": {"DER2": {"in_service": False}}}
    outcome = run("four-bus", 15, fault=[step], order=[order], fidelity="phasor")
    assert outcome.trace.voltage_pu[200:].min() > 0.94
    assert last(outcome.trace.p_kw)[1] == pytest.approx(0, abs=2)
    assert raised(outcome).keys() & {"order-unmet", "der-unloaded"} == {"order-unmet"}
    assert "its voltage" in raised(outcome)["order-unmet"]


def test_unloading_does_not_run_ahead_of_an_inverter_with_a_slow_ramp():
    step = {"kind": "load-step", "target": "load3", "start_s": 1, "p_kw": 50, "q_kvar": 30}
    order = {"at_s": 1.5, "der": {"DER2": {"in_service": False}}}
    keys = {"inverters": {"ramp_pct_per_s": 8}, "site": {"steering": {"der_voltage_pct": 4}}, "fidelity": "phasor"}
    outcome = bench.run(
        bench.scenario(plant="four-bus", duration_s=25, fault=[step], order=[order], pmus=QUIET, **keys)
    )
    assert outcome.trace.voltage_pu[300:, 1].min() > 0.96
    assert np.ptp(outcome.trace.voltage_pu[-500:, 1]) < 0.002


def test_an_order_of_frequency_leaves_the_setpoints_room_though_the_site_file_overstates_the_droop():
    site = {"der": {"all": {"p_min_kw": -15}}}
    keys = {"order": [{"at_s": 1, "frequency_hz": 59.4}], "site_droop_factor": 1.2, "site": site}
    outcome = bench.run(bench.scenario(plant="four-bus-stiff", duration_s=15, fidelity="phasor", **keys))
    assert raised(outcome)["order-unmet"] == "the target frequency cannot be reached"
    assert last(outcome.p_set_kw).mean() == pytest.approx(0.95 * -15, abs=0.3)


@pytest.mark.parametrize("silent_s", [(2, 2, 2), (2, 2.3, 2.6)])
def test_the_last_inverter_in_control_does_not_jump_when_the_others_come_back(silent_s):
    faults = [{"kind": "load-step", "target": "load3", "start_s": 0.7, "p_kw": 40, "q_kvar": 20}] + [
        {"kind": "inverter-silent", "target": f"DER{i + 1}", "start_s": 2, "duration_s": duration_s}
        for i, duration_s in enumerate(silent_s)
    ]
    run("four-bus", 8, fault=faults, fidelity="phasor", limits={"bumpless": [{"after_s": 3.6, "max_jump_pu": 0.06}]})


def test_an_order_of_frequency_leaves_each_inverter_room_for_its_reactive_setpoint():
    step = {"kind": "load-step", "target": "load3", "start_s": 0.7, "p_kw": 40, "q_kvar": 40}
    orders = [{"at_s": 1, "frequency_hz": 60.6}]
    scenario = bench.scenario(plant="four-bus-stiff", duration_s=12, fault=[step], order=orders, fidelity="phasor")
    outcome = bench.run(scenario)
    # Beside a P setpoint of 95 %, a Q setpoint has only 31 % of the rating, and DER3's load needs more than half.
    assert last(outcome.q_set_kvar)[2] > 34 / 2
    assert 60.1 < last(outcome.trace.frequency_hz)[0] < 60.6


def test_shadow_is_reached_by_a_ramp_and_left_again():
    orders = [{"at_s": 2, "mode": "shadow"}, {"at_s": 5, "mode": "control"}]
    limits = {"bumpless": [{"after_s": 1.9, "max_jump_pu": 0.06}]}
    expect = [{"no_writes": True, "after_s": 3.5, "until_s": 5}, {"mode": "control", "at_end": True}]
    trace = run("fish-farm", 7, order=orders, fault=[PIER], limits=limits, expect=expect).trace
    assert trace.frequency_hz[490].mean() < 59.96
    assert last(trace.frequency_hz) == pytest.approx(60, abs=0.01)


def test_empty_batteries_let_the_frequency_fall_as_far_as_droop_alone_and_say_so():
    batteries = {name: {"battery": {"soc_pct": 10, "energy_kwh": 500}} for name in ("B1", "B2", "B3")}
    step = {"kind": "load-step", "target": "chillers", "start_s": 1, "p_kw": 90}
    outcome = run("dairy", 8, plant_set=NIGHT | {"inverter": batteries, "pv": {"roof": {"p_kw": 100}}}, fault=[step])
    assert last(outcome.trace.frequency_hz) == pytest.approx(50 - 90 / 450, abs=0.03)  # 2 % of 50 Hz on 450 kVA
    assert "batteries-low" in raised(outcome)


LOW_REFERENCE = {"running": True, "p_kw": 0, "frequency_hz": 49.7}  # so it would absorb 15 % at 50 Hz


def genset_run(**keys):
    fixed = {name: {"p_kw": -30} for name in ("B1", "B2", "B3")}
    fixed = {name: each | {"battery": {"soc_pct": 50, "energy_kwh": 500}} for name, each in fixed.items()}
    plant_set = NIGHT | {"diesel": {"genset": LOW_REFERENCE}, "inverter": fixed}
    return run("dairy", 9, also=["genset"], plant_set=plant_set, **keys)


def test_a_genset_is_not_driven_into_reverse_power_by_restoring_the_frequency():
    power = genset_run().trace.plant["genset.p_kw"]
    assert power.min() > 0.9 * power[0] > 0


def test_a_genset_whose_pmu_is_dead_is_left_as_it_was():
    outcome = genset_run(
        pmus={"der": {"genset": {"wiring": {"dead_input": True}}}},
    )
    power = outcome.trace.plant["genset.p_kw"]
    assert last(power) == pytest.approx(power[0], abs=8)
    assert "meter-unusable" in raised(outcome)


@pytest.mark.parametrize(
    ("back", "tie", "reason"),
    [
        ({"start_s": 6.9}, {}, "far side is dead"),
        ({"offset_hz": 0.8}, {}, "far side is at 60.8"),
        ({"offset_hz": 0.4}, {"enter_s": 0}, "far side is at 60.4"),
        ({"angle_deg": -40}, {"give_up_s": 5, "enter_s": 0}, "after 5 s, still outside the window"),
    ],
)
def test_resync_gives_up_and_says_why(back, tie, reason):
    grid = {"kind": "line-close", "target": "mainland", "start_s": 0.5} | back
    plant_set = {"grid": {"mainland": {"sync_check": {"angle_deg": 10}}}}
    keys = {"fault": [grid], "order": [{"at_s": 1, "resync": True}], "site": {"tie": tie}, "plant_set": plant_set}
    outcome = run("fish-farm", 7, also=["mainland"], **keys)
    assert reason in raised(outcome)["resync-failed"]
    assert "in-sync" not in raised(outcome)


@pytest.mark.parametrize(("tie", "steers"), [({}, False), ({"enter_s": 4}, True)])
def test_resync_waits_until_the_grid_has_stayed_within_its_limits(tie, steers):
    """The grid goes away again for a second, which begins its time anew."""
    grid = {"kind": "line-close", "target": "mainland", "angle_deg": 150}
    keys = {"fault": [grid | {"start_s": 0.5, "duration_s": 1.5}, grid | {"start_s": 3}], "site": {"tie": tie}}
    outcome = run("fish-farm", 9, also=["mainland"], order=[{"at_s": 1, "resync": True}], **keys)
    off_hz, time_s = abs(outcome.trace.frequency_hz.mean(axis=1) - 60), outcome.trace.time_s
    assert off_hz[time_s < 7].max() < 0.03
    assert (off_hz[-1] > 0.05) == steers
    assert "resync-failed" not in raised(outcome)


def test_resync_holds_the_window_for_a_relay_that_takes_its_time():
    grid = {"kind": "line-close", "target": "mainland", "start_s": 0.5, "angle_deg": 90, "offset_hz": -0.1}
    plant_set = {"grid": {"mainland": {"sync_check": {"dwell_s": 5}}}}
    keys = {"fault": [grid], "order": [{"at_s": 1, "resync": True}], "plant_set": plant_set}
    outcome = run("fish-farm", 16, also=["mainland"], site={"tie": {"enter_s": 0}}, **keys)
    told_s = next(change.time_s for change in outcome.changes if change.name == "in-sync")
    closed_s = outcome.trace.time_s[outcome.trace.tied[:, 0]][0]
    assert 0 < closed_s - told_s < 5  # the relay has counted its 5 s from before the word was given


def test_sharing_does_not_wind_up_against_the_rating_of_a_full_battery_that_has_no_pmu(tmp_path):
    tables, step = next(fair_plants(2968978951, equipment=True))  # DER3 is 91 % full, and the others 51 and 66 %
    lost = {"kind": "pmu-dropout", "target": "DER3", "start_s": 1.3}
    scenario = bench.scenario(str(write_scenario(tables, step, tmp_path, 12)), fault=[step, lost])
    outcome = bench.run(scenario)
    assert last(outcome.trace.frequency_hz) == pytest.approx(outcome.nominal_hz, abs=0.04)


def test_balancing_batteries_does_not_fill_the_ratings_with_circulating_reactive_power(tmp_path):
    """On this resistive network, unchecked balancing takes a load from 0.92 pu on droop alone to 0.89."""
    step = {"kind": "load-step", "target": "load2", "start_s": 0.7, "p_kw": 380, "q_kvar": 190}
    path = write_scenario(generate(3129868704, 4, equipment=True), step, tmp_path, duration_s=12)
    outcome = bench.run(bench.scenario(path, limits={"no_harm": True}))
    assert [check for check in outcome.failures if check.name.startswith("no harm")] == []


def test_the_frequency_is_not_lowered_for_a_set_that_is_taking_up_load_by_itself():
    step = {"kind": "load-step", "target": "homes", "start_s": 1, "p_kw": 170, "q_kvar": 40}
    start = {"kind": "diesel-start", "target": "G2", "start_s": 2}
    trace = bench.run(bench.scenario(plant="fishing-village", duration_s=26, fault=[step, start])).trace
    assert trace.plant["G2.p_kw"][-1] > 120
    assert trace.frequency_hz[trace.time_s > 10].min() > 49.9


def test_an_order_is_ramped_however_the_target_began():
    orders = [{"at_s": 0, "frequency_hz": 60.3}, {"at_s": 6, "frequency_hz": 59.7}]
    trace = bench.run(bench.scenario(plant="four-bus", fidelity="phasor", duration_s=8, pmus=QUIET, order=orders)).trace
    assert trace.frequency_hz[trace.time_s < 7][-1].mean() == pytest.approx(60.3 - 0.15, abs=0.05)


def test_an_inverter_that_was_unloaded_before_is_not_said_to_be_so_while_it_carries_load():
    orders = [{"at_s": at_s, "der": {"B2": {"in_service": on}}} for at_s, on in ((1, False), (11, True), (15, False))]
    light = {"kind": "load-step", "target": "treatment", "start_s": 0, "p_kw": -140, "q_kvar": -60}
    site = {"control": {"period_s": 0.1}}
    outcome = bench.run(bench.scenario(plant="waterworks", duration_s=25, fault=[light], order=orders, site=site))
    said_s = [change.time_s for change in outcome.changes if (change.kind, change.name) == ("raised", "der-unloaded")]
    assert len(said_s) == 2
    assert all(abs(np.interp(at_s, outcome.trace.time_s, outcome.trace.p_kw[:, 1])) < 0.06 * 250 for at_s in said_s)


def test_a_set_that_is_well_above_its_minimum_load_raises_no_alarm_while_the_frequency_is_restored():
    step = {"kind": "load-step", "target": "homes", "start_s": 0, "p_kw": 170, "q_kvar": 40}
    outcome = bench.run(bench.scenario(plant="fishing-village", duration_s=10, control_start_s=2, fault=[step]))
    assert outcome.trace.plant["G1.p_kw"].min() > 0.4 * 400  # its minimum is 30 %
    assert "genset-limit" not in raised(outcome)
