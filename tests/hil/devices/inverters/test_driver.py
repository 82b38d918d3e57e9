"""The controller's driver against the emulated inverters, on the simulated clock."""

from itertools import pairwise

import pytest

from akooc._files.errors import InputError
from firmware_bridge.modbus.inverters import Setpoint
from tests.hil.devices.inverters.harness import EVERY_PROFILE, WANTED, Bench, fault, near

every_profile = pytest.mark.parametrize("profile", EVERY_PROFILE)


def rising(now):
    return Setpoint(10_000 + round(2000 * now), 1000 + round(1000 * now))


def gaps(timed):
    return [later[0] - earlier[0] for earlier, later in pairwise(timed)]


@every_profile
def test_a_device_that_is_offered_nothing_is_read_and_never_written(profile):
    bench = Bench(profile=profile).run(1.0)
    trace, status = bench.plant.take_trace(), bench.status()
    assert bench.bank.write_count == 0
    assert status.online
    assert near(status.setpoint, bench.own[0])
    assert bench.now - status.readings.at < 0.2
    assert status.readings.p_w == pytest.approx(1000 * trace.p_kw[-1, 0], abs=20)
    assert status.readings.q_var == pytest.approx(1000 * trace.q_kvar[-1, 0], abs=20)
    assert status.readings.frequency_hz == pytest.approx(60, abs=0.01)
    assert status.readings.voltage_v == pytest.approx(480 * trace.voltage_pu[-1, 0], abs=0.3)


@every_profile
@pytest.mark.parametrize("transport", ["tcp", "rtu"])
def test_a_setpoint_acts_and_reverts_once_offers_stop(profile, transport):
    bench = Bench(der={"DER1": {"profile": profile, "transport": transport}}).run(3.0, WANTED)
    assert all(near(in_force[0], WANTED) for at, _, in_force in bench.history if at > 0.6)
    assert near(bench.status().setpoint, WANTED)
    assert near(bench.run(3.7).bank.in_force[0], WANTED)
    bench.run(5.6)
    assert near(bench.bank.in_force[0], bench.own[0])
    assert near(bench.status().setpoint, bench.own[0])
    assert bench.writes()[-1][0] < 3.05
    assert near(bench.run(6.0, WANTED).bank.in_force[0], WANTED)
    assert (bench.status().failures, bench.status().restarts) == (0, 0)


def test_a_write_leaves_at_once_and_acts_after_the_control_delay():
    bench = Bench(delay_s=0.1, delay_sigma_s=0).run(0.6).run(0.66, WANTED)
    assert [at for at, _ in bench.writes(address=100)] == [pytest.approx(0.6)]
    assert bench.wait(0.039).bank.in_force[0] == bench.own[0]
    assert bench.wait(0.002).bank.in_force[0] == WANTED


def test_reversion_is_a_ramp_that_the_status_follows():
    bench = Bench().run(0.6, Setpoint(40_000, 0)).run(3.6)
    acting = [in_force[0].p_w for at, _, in_force in bench.history if at > 0.6]
    assert max(earlier - later for earlier, later in pairwise(acting)) <= 0.5 * 45_000 * 0.08 + 1
    assert all(abs(s[0].setpoint.p_w - in_force[0].p_w) < 0.5 * 45_000 * 0.17 for _, s, in_force in bench.history[3:])


@every_profile
def test_a_restarted_controller_reads_back_the_setpoint_and_carries_on(profile):
    bench = Bench(profile=profile).run(1.2, WANTED).restart().run(1.26)
    assert near(bench.status().setpoint, WANTED)
    bench.run(4.0, WANTED)
    assert all(near(in_force[0], WANTED) for at, _, in_force in bench.history if at > 0.2)
    assert bench.status().failures == 0


def test_a_device_that_cannot_be_read_back_is_unknown_at_first_and_reverts_by_the_clock(tmp_path):
    (tmp_path / "blind.toml").write_text(
        "format = 1\nread_back = false\nreversion.time_s = 1\n"
        'setpoint.p = { address = 0, type = "int32", unit = "W" }\n'
        'setpoint.q = { address = 2, type = "int32", unit = "var" }\n'
    )
    bench = Bench(fault("inverter-silent", 3.0, 1.0), profile=str(tmp_path / "blind.toml"))
    assert bench.run(0.3).status().setpoint is None
    assert bench.run(0.6, WANTED).status().setpoint == WANTED
    assert bench.run(1.8).status().setpoint == bench.own[0]
    assert not bench.run(3.9).status().online  # although it has no readings to poll


def test_a_slow_device_gets_the_newest_setpoint_at_its_own_pace():
    bench = Bench(der={"DER1": {"min_interval_s": 0.15}}).run(3.0, rising)
    writes = bench.writes(address=100)
    assert 0.15 - 1e-6 <= min(gaps(writes)) <= max(gaps(writes)) < 0.16
    assert all(rising(at - 0.061).p_w <= request.values[1] <= rising(at).p_w for at, request in writes)
    assert (bench.status().pace_s, bench.status().failures) == (0.15, 0)
    assert len(bench.writes(der=1, address=100)) == 50


def test_a_device_that_needs_a_gap_between_requests_gets_it_and_is_still_read():
    bench = Bench(profile="sunspec", request_gap_s=0.025).run(4.0, rising)
    assert min(gaps([entry for entry in bench.requests if entry[1] == 0])) >= 0.025 - 1e-6
    assert max(at - s[0].readings.at for at, s, _ in bench.history if at > 1.5) < 0.5
    assert near(bench.bank.in_force[0], rising(4.0), within=400)
    assert bench.status().failures == 0


def test_a_device_that_is_rushed_says_that_it_is_busy():
    bench = Bench(min_interval_s=0.15, site={"der": {"all": {"inverter": {"min_interval_s": 0.0}}}}).run(1.0, WANTED)
    assert bench.status().failures > 5


def test_a_setpoint_that_has_waited_too_long_is_dropped():
    bench = Bench(min_interval_s=0.3).run(0.12, rising).wait(1.0)
    assert len(bench.writes(address=100)) == 1
    bench = Bench(fault("inverter-silent", 0.0, 1.0)).run(0.9, WANTED).wait(1.0)
    assert bench.status().online
    assert not bench.writes()


def test_the_dead_band_saves_writes_but_not_the_heartbeat():
    bench = Bench(profile="example-percent").run(6.0, lambda now: Setpoint(12_000 + 10 * (now % 0.12 < 0.06), 0))
    beats = bench.writes(address=104)
    assert 0.6 < min(gaps(bench.writes(address=100))) < 0.8
    assert [request.values[0] for _, request in beats] == list(range(1, len(beats) + 1))
    assert all(0.45 < gap < 0.55 for gap in gaps(beats))


def test_the_sunspec_heartbeat_counts_once_a_second():
    bench = Bench(profile="sunspec").run(5.5, WANTED)
    beats = bench.writes(address=40344 + 5)
    assert [request.values for _, request in beats] == [(0, count) for count in range(1, 7)]


def test_a_register_in_flash_is_written_once_however_often_control_restarts():
    bench = Bench(fault("inverter-reboot", 1.0), profile="example-percent").run(4.0, WANTED).restart().run(5.0, WANTED)
    assert bench.bank.emulators[0].firmware.flash_writes == 1
    assert near(bench.bank.in_force[0], WANTED)


@pytest.mark.parametrize(
    "quirk",
    [
        "base-0",
        "base-50000",
        "short-common-model",
        "model-103",
        "moving-scale-factors",
        "no-function-6",
        "whole-points",
    ],
)
def test_a_sunspec_quirk_changes_nothing(quirk):
    plain, quirky = (Bench(profile="sunspec", quirks=quirks).run(0.7, WANTED) for quirks in ([], [quirk]))
    assert quirky.bank.in_force[0] == WANTED
    assert quirky.status().failures == 0
    for (_, expected, _), (_, found, _) in zip(plain.history[1:], quirky.history[1:], strict=True):
        assert found[0].readings.p_w == pytest.approx(expected[0].readings.p_w, abs=60)


def test_the_quirks_refuse_function_6_and_a_read_that_cuts_a_point():
    bench = Bench(profile="example-percent", quirks=["no-function-6"]).run(0.6, WANTED)
    assert "exception 1 (illegal function)" in bench.status().problem
    assert Bench(quirks=["whole-points"]).read(101, 3) == 2
    assert len(Bench().read(101, 3)) == 3


def test_what_an_earlier_controller_left_in_model_704_never_acts():
    bench = Bench(profile="sunspec", quirks=["stale-timer"], delay_s=0, delay_sigma_s=0)
    commands, plant_command = [], bench.plant.command
    bench.plant.command = lambda der, aim, course: (commands.append(aim), plant_command(der, aim, course))
    bench.run(0.3).run(0.6, WANTED).run(2.4)
    assert bench.bank.in_force[0] == WANTED
    assert near(bench.run(3.6).bank.in_force[0], bench.own[0])
    assert not any(4500 in (setpoint.p_w, setpoint.q_var) for setpoint in commands)


def test_the_old_var_mode_is_named_with_its_profile():
    refused = Bench(profile="sunspec", quirks=["old-var-mode"]).run(0.6, WANTED).status()
    assert "VarSetMod" in refused.problem
    assert "sunspec-vars-3" in refused.problem
    assert Bench(profile="sunspec-2020", quirks=["old-var-mode"]).run(0.6, WANTED).bank.in_force[0] == WANTED


@pytest.mark.parametrize(("quirk", "lack"), [("no-controls", "model 704"), ("no-reversion", "a reversion timer")])
def test_a_device_that_lacks_control_can_be_watched_and_is_named_when_commanded(quirk, lack):
    bench = Bench(profile="sunspec", quirks=[quirk])
    assert bench.run(0.3).status().online
    assert f"it lacks {lack}" in bench.run(0.6, WANTED).status().problem
    assert bench.bank.write_count == 0


def test_a_device_in_local_control_is_usable_once_it_is_switched_to_remote():
    bench = Bench(profile="sunspec")
    registers = bench.bank.emulators[0].firmware.registers
    registers[40344 + 2] = 1
    assert "remote control" in bench.run(0.5, WANTED).status().problem
    registers[40344 + 2] = 0
    assert bench.run(6.0, WANTED).bank.in_force[0] == WANTED


def test_a_last_setpoint_for_a_slow_device_still_leaves_at_a_stop():
    bench = Bench(min_interval_s=0.15).run(0.18, rising)
    bench.wait(0.06).inverters.offer([bench.own[0]] * 4, bench.now)
    bench.inverters.close()
    assert near(bench.wait(0.2).bank.in_force[0], bench.own[0])


def test_a_device_that_has_never_answered_gets_a_hint():
    bench = Bench(fault("inverter-late", 0.0, delay_s=0.08))
    assert "raise timeout_s" in bench.run(0.3).status().problem
    patient = {"der": {"DER1": {"inverter": {"timeout_s": 0.1}}}}
    assert Bench(fault("inverter-late", 0.0, delay_s=0.08), site=patient).run(1.0, WANTED).status().setpoint == WANTED


def test_absent_readings_are_nan_and_control_goes_on():
    status = Bench(profile="sunspec", quirks=["no-readings"]).run(0.6, WANTED).status()
    assert status.readings.p_w != status.readings.p_w
    assert (status.online, status.setpoint) == (True, WANTED)


def test_a_wrong_echo_is_not_an_acknowledgement():
    status = Bench(quirks=["wrong-echo"]).run(0.6, WANTED).status()
    assert (status.online, status.writes) == (False, 0)
    assert "does not match" in status.problem


@every_profile
def test_a_tripped_der_says_so_and_drops_its_setpoint(profile):
    bench = Bench(fault("der-trip", 0.5, 1.0), profile=profile).run(0.5, WANTED).run(0.8)
    assert not bench.status().readings.running
    assert near(bench.status().setpoint, bench.own[0])
    assert bench.run(2.5).status().readings.running


@pytest.mark.parametrize("profile", ["akooc", "sunspec"])
def test_the_islanded_bit_follows_the_grid_tie_and_is_unknown_in_silence(profile):
    faults = fault("grid-tie", 0.5, 0.5, target="all"), fault("inverter-silent", 2.0)
    bench = Bench(*faults, profile=profile, permissive="DER1")
    assert [bench.run(at).inverters.bits(bench.now) for at in (0.3, 0.9, 1.9, 2.6)] == [
        (True,),
        (False,),
        (True,),
        (None,),
    ]


def test_four_units_share_a_line_in_wire_time():
    bench = Bench(transport="rtu").run(4.0, rising)
    times = [[at for at, _ in bench.writes(der, 100) if at > 1] for der in range(4)]
    assert all(len(each) in (50, 51) for each in times)
    assert min(gaps([(at,) for at in sorted(sum(times, []))])) == pytest.approx(0.0108, abs=0.0001)  # noqa: RUF017
    assert max(at - status.readings.at for at, statuses, _ in bench.history[20:] for status in statuses) < 0.5


@pytest.mark.parametrize("sharing", [{"transport": "rtu"}, {"bus": "gateway"}])
def test_a_dead_unit_on_a_shared_bus_is_backed_off(sharing):
    bench = Bench(fault("inverter-silent", 1.0), **sharing).run(8.0, rising)
    assert len([at for at, der, _ in bench.requests if der == 0 and at > 4]) <= 4
    for der in (1, 2, 3):
        assert len([at for at, _ in bench.writes(der, 100) if at > 4]) >= 0.9 * 4 / 0.06
        assert bench.first(lambda status: not status.online, der, after_s=0.5) > 8


def test_the_sequence_number_rules_of_our_own_map():
    bench = Bench(delay_s=0, delay_sigma_s=0).wait(0.01)

    def acting_after(*words, address=100):
        return bench.write(address, *words), bench.wait(0.01).bank.in_force[0].p_w

    assert acting_after(0, 1000, 0, 0) == ((), bench.own[0].p_w)  # no sequence number, so no command
    assert acting_after(0xFFFE, address=104) == ((), 1000)
    assert acting_after(0, 2000, 0, 0, 1) == ((), 2000)  # it wraps
    assert acting_after(0, 3000, 0, 0, 0xFFFF) == (3, 2000)  # overtaken
    assert acting_after(0, 3000, 0, 0, 0) == (3, 2000)
    for _ in range(20):
        assert bench.wait(0.1).write(100, 0, 2000, 0, 0, 1) == ()
    assert bench.bank.in_force[0] == bench.own[0]  # repeats did not keep it alive
    assert acting_after(0, 3000, 0, 0, 0xFFF0) == ((), 3000)
    assert bench.write(106, 0) == 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"der": {"DER9": {}}}, "inverters.der.DER9: the plant has no DER named"),
        ({"quirks": ["model-103"]}, "needs a SunSpec profile"),
        ({"transport": "rtu", "der": {"DER2": {"baud": 9600}}}, r"inverters.der.DER2.baud: it differs"),
        ({"profile": "sunpsec"}, "did you mean 'sunspec'"),
    ],
)
def test_bad_bench_settings_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        Bench(**settings)
