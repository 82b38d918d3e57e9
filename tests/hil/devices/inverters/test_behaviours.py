"""States, limits, batteries, commits and watchdogs, between the driver and the emulated inverters."""

import math
from dataclasses import astuple

import pytest

from akooc import bench as public
from akooc._files.builtin import builtin_files
from firmware_bridge.modbus.inverters import Setpoint
from firmware_bridge.modbus.profile import load_profile
from hil.scenario.file import load_scenario, vary
from tests.hil.devices.inverters.harness import WANTED, Bench, fault, near

MODEL_704 = 40277
STEP_W = 0.01 / (0.0406 * 60) * 45_000  # 0.01 Hz


@pytest.mark.parametrize("left", ["stale-timer", "left-enabled"])
def test_after_a_stop_a_sunspec_device_is_on_its_own_setpoints_and_not_the_site_files(left):
    wrong = {"der": {"DER1": {"fallback_p_kw": 3.0}}}
    bench = Bench(profile="sunspec", quirks=[left], site=wrong).run(0.6, WANTED).run(3.6)
    assert (bench.read(MODEL_704 + 22), bench.read(MODEL_704 + 35)) == ((0,), (0,))
    assert near(bench.bank.in_force[0], bench.own[0])
    assert near(bench.run(4.2, WANTED).bank.in_force[0], WANTED)
    assert bench.status().restarts == 0


@pytest.mark.parametrize("quirk", ["trip-in-st", "trip-in-connst"])
def test_a_trip_is_seen_although_the_inverter_state_says_running(quirk):
    bench = Bench(fault("der-trip", 0.5), profile="sunspec", quirks=[quirk])
    assert bench.run(0.4).status().readings.running
    assert not bench.run(0.8).status().readings.running
    assert bench.read(40070 + 4) == (3,)


def test_a_setpoint_is_sent_as_offered_although_the_device_clamps_it():
    bench = Bench(profile="sunspec", quirks=["derated"]).run(0.6, Setpoint(-40_000, 30_000))
    assert bench.writes(address=MODEL_704 + 24)[-1][1].values == divmod(2**32 - 40_000_000, 0x10000)  # in mW
    assert bench.bank.in_force[0] == Setpoint(-22_500, 22_500)


def test_the_others_take_what_a_derated_inverter_cannot_give():
    derated = {"inverters.der.DER1": {"profile": "sunspec", "quirks": ["derated"]}, "duration_s": 5.0}
    outcome = public.run(vary(load_scenario("der-trip"), derated))
    assert 0.94 * 22.5 < outcome.p_set_kw[400, 0] <= 22.5
    assert outcome.trace.frequency_hz[400:440, :3].mean() == pytest.approx(60, abs=0.03)


@pytest.mark.parametrize(
    "profile",
    [
        name
        for name in builtin_files("profiles")
        if name not in ("akooc", "sunspec-2020") and not load_profile(name).ask
    ],
)
def test_a_unit_trips_and_returns_with_every_profile(profile):
    quirks = ["old-var-mode"] * (profile == "sunspec-vars-3")
    settings = {"inverters": {"profile": profile, "quirks": quirks}, "duration_s": 6.0}
    outcome = public.run(vary(load_scenario("der-trip"), settings))
    assert [c.name for c in outcome.checks if not c.passed and not c.name.startswith(("steady", "sharing"))] == []


@pytest.mark.parametrize(
    "device",
    [{}, {"profile": "sunspec"}, {"profile": "sunspec", "quirks": ["model-124"]}, {"profile": "example-commit"}],
)
def test_the_plants_battery_reaches_the_status(device):
    battery = {"energy_kwh": 0.2, "soc_pct": 9.0, "charge_kw": 30.0, "discharge_kw": 40.0}
    settings = {"plant.inverter.DER1.battery": battery, "inverters.der.DER1": device}
    bench = Bench(scenario=vary(load_scenario("four-bus-steady"), settings))
    first = bench.run(0.06).status().capability
    assert (first.soc_pct, first.charge_w, first.discharge_w) == pytest.approx((9, 30_000, 32_000), rel=0.005)
    later = bench.run(1.3).status().capability
    assert 6.5 < later.soc_pct < 7.3  # 12.7 kW at 95 % takes 1.85 % a second
    assert later.discharge_w == pytest.approx(40_000 * (later.soc_pct - 5) / 5, abs=500)
    assert bench.status(1).capability is None


@pytest.mark.parametrize("device", [{}, {"profile": "sunspec"}, {"profile": "example-commit"}])
def test_each_fault_of_a_batterys_figures_reaches_the_status_and_leaves_it_online(device):
    faults = [
        fault("battery-figures", start_s, 1.0, reads=reads, soc_pct=7, limit_factor=0.5)
        for start_s, reads in ((0.5, "wrong"), (1.6, "no-value"), (2.7, "refused"))
    ]
    battery = {"energy_kwh": 100, "soc_pct": 60, "discharge_kw": 40.0}
    settings = {"plant.inverter.DER1.battery": battery, "inverters.der.DER1": device, "fault": faults}
    bench = Bench(scenario=vary(load_scenario("four-bus-steady"), settings))
    for at, expected in enumerate([(60, 40e3), (7, 20e3), (math.nan,) * 2, (math.nan,) * 2, (60, 40e3)]):
        stated = bench.run(at + 0.45).status().capability
        assert (stated.soc_pct, stated.discharge_w) == pytest.approx(expected, rel=0.005, nan_ok=True)
    assert all(statuses[0].online for _, statuses, _ in bench.history[1:])


@pytest.mark.parametrize(
    ("profile", "expected"),
    [("akooc", (0.001, 0.01, 1)), ("sunspec", (0.001, 0.1, 10)), ("example-frequency-voltage", (0, 0, 0))],
)
def test_readings_state_their_steps_and_the_site_files_refresh_time(profile, expected):
    resolution = Bench(profile=profile, refresh_s=0.5).run(0.06).status().readings.resolution
    assert astuple(resolution) == pytest.approx((0.5, *expected))


def test_a_setpoint_acts_only_with_its_commit_and_within_its_counts():
    bench = Bench(profile="example-commit", delay_s=0, delay_sigma_s=0).wait(0.01)
    assert bench.write(10, 10, 4800) == ()
    assert bench.wait(0.1).bank.in_force[0] == bench.own[0]
    assert bench.write(12, 1) == ()
    assert bench.wait(0.1).bank.in_force[0].p_w == pytest.approx(bench.own[0].p_w + 10 * STEP_W, abs=5)
    assert bench.write(10, 501) == 3
    bench.run(0.9, Setpoint(1e7, 0))
    assert [request.values[0] for _, request in bench.writes()[-2:]] == [500, 1]


def test_a_watchdog_that_reads_feed_does_not_keep_a_stalled_controllers_setpoint():
    bench = Bench(profile="example-commit").run(0.6, WANTED).wait(1.5)
    assert near(bench.bank.in_force[0], WANTED, within=STEP_W)
    assert near(bench.wait(1.5).bank.in_force[0], bench.own[0])
    assert bench.wait(2.0).writes()[-1][0] < 3.3


def test_nor_a_dead_controllers_under_one_that_only_reads():
    bench = Bench(profile="example-commit").run(0.6, WANTED).restart().run(2.7)
    assert near(bench.bank.in_force[0], WANTED, within=STEP_W)
    assert near(bench.run(5.5).bank.in_force[0], bench.own[0])
    assert bench.writes()[-1][0] < 0.7
    assert bench.now - bench.status().readings.at < 0.2


@pytest.fixture
def latching(tmp_path):
    text = builtin_files("profiles")["example-commit"].read_text()
    (tmp_path / "latching.toml").write_text(text.replace("fed_by_reads", "latches").replace("time_s = 2", "time_s = 1"))
    return str(tmp_path / "latching.toml")


def test_a_watchdog_that_latches_is_fed_the_fallback_until_the_controller_ends(latching):
    bench = Bench(profile=latching).run(1.5)
    assert not bench.writes()
    assert near(bench.run(2.1, WANTED).run(6.0).bank.in_force[0], bench.own[0])
    assert near(bench.run(6.6, WANTED).bank.in_force[0], WANTED, within=STEP_W)
    bench.inverters.close()
    assert bench.wait(1.2).write(10, 0) == 4


def test_but_not_against_another_controller(latching):
    bench = Bench(profile=latching).run(0.6, WANTED).run(4.8)
    for _ in range(10):
        bench.write(10, 90, 4800)
        bench.write(12, 1)
        bench.wait(0.06)
    assert {request.values for at, request in bench.wait(3.0).writes(address=10) if at > 5.0} == {(90, 4800)}
    assert bench.write(10, 0) == ()  # the other has gone, and it has not latched
