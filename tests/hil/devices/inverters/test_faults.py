import math

import pytest

from firmware_bridge.modbus.inverters import Setpoint
from tests.hil.devices.inverters.harness import EVERY_PROFILE, WANTED, Bench, fault, near

OTHER = Setpoint(20_000.0, -4_000.0)
OUTAGES = {
    "inverter-silent": "no reply within",
    "inverter-late": "no reply within",
    "inverter-exception": "exception 4 (device failure)",
    "inverter-reset": "Connection reset by peer",
}
both_clocks = pytest.mark.parametrize("clock", ["lockstep", pytest.param("realtime", marks=pytest.mark.realtime)])


def offline(status):
    return not status.online


def online(status):
    return status.online


def stepping(now):
    return WANTED if now < 0.7 else OTHER


@both_clocks
def test_outages_look_alike_on_both_clocks(clock):
    faults = [fault(kind, 0.5, 0.9, f"DER{number}") for number, kind in enumerate(OUTAGES, 1)]
    with Bench(*faults).on(clock) as bench:
        bench.run(2.7, WANTED, withdraws=True)
    for der, problem in enumerate(OUTAGES.values()):
        assert bench.first(offline, der, after_s=0.6) < 1.2
        assert problem in bench.history[21][1][der].problem
        assert 1.3 < bench.first(online, der, after_s=1.2) < 2.4
        assert bench.bank.in_force[der] == WANTED


@both_clocks
def test_a_half_write_an_ignored_write_and_a_reboot_look_alike_on_both_clocks(clock):
    faults = (
        fault("inverter-half-write", 0.5),
        fault("inverter-half-write", 0.5, target="DER2", acknowledges=True),
        fault("inverter-ignores", 0.5, target="DER3"),
        fault("inverter-reboot", 0.5, 0.5, target="DER4"),
    )
    with Bench(*faults).on(clock) as bench:
        bench.run(1.6, stepping)
    half = Setpoint(OTHER.p_w, WANTED.q_var)
    _, statuses, in_force = bench.history[-1]
    assert in_force == (half, half, WANTED, OTHER)
    assert [status.setpoint for status in statuses] == [half, half, OTHER, OTHER]
    assert [status.online for status in statuses] == [False, True, True, True]
    assert [status.restarts for status in statuses] == [0, 0, 0, 1]


@both_clocks
def test_a_late_unit_on_a_serial_line_leaves_the_others_in_control(clock):
    with Bench(fault("inverter-late", 0.6, 1.0), transport="rtu").on(clock) as bench:
        bench.run(3.0, stepping, withdraws=True)
    assert bench.first(offline, after_s=0.6) < 1.5
    assert any(in_force[1:] == (OTHER,) * 3 for at, _, in_force in bench.history if at < 1.6)
    assert any(statuses[0].online and in_force[0] == OTHER for at, statuses, in_force in bench.history if at > 1.6)


@pytest.mark.parametrize("transport", ["tcp", "rtu", "rtu-tcp"])
@pytest.mark.parametrize("offered", [None, WANTED])
@pytest.mark.parametrize("kind", OUTAGES)
def test_an_outage_is_seen_in_about_a_third_of_a_second_and_recovers_unasked(kind, offered, transport):
    bench = Bench(fault(kind, 0.5, 1.0), der={"DER1": {"transport": transport}}).run(2.3, offered, withdraws=True)
    allowed_s = 0.33 if transport == "tcp" else 0.42
    assert bench.first(offline, after_s=0.5) <= 0.5 + allowed_s + 0.06
    assert 1.45 < bench.first(online, after_s=1.0) < 2.0
    assert bench.status().restarts == 0
    assert bench.first(offline, der=1, after_s=0.1) == math.inf


@pytest.mark.parametrize("transport", ["tcp", "rtu"])
@pytest.mark.parametrize("kind", OUTAGES)
def test_one_lost_reply_is_not_an_outage(kind, transport):
    bench = Bench(fault(kind, 0.599, 0.006), der={"DER1": {"transport": transport}}).run(1.5, WANTED)
    assert bench.status().failures == 1
    assert bench.first(offline, after_s=0.2) == math.inf


def test_a_lost_write_and_a_busy_reply_do_not_take_a_slow_device_offline():
    faults = fault("inverter-silent", 0.599, 0.006), fault("inverter-exception", 0.7, 0.15, code=6, writes_only=True)
    bench = Bench(*faults, min_interval_s=0.15).run(1.5, WANTED)
    assert bench.status().failures == 2
    assert bench.first(offline, after_s=0.2) == math.inf


def test_a_reply_that_is_late_but_in_time_is_no_failure():
    assert Bench(fault("inverter-late", 0.0, delay_s=0.02)).run(1.0, WANTED).status().failures == 0


def test_a_timeout_does_not_mean_that_the_write_was_not_applied():
    bench = Bench(fault("inverter-late", 0.71, 0.02)).run(0.78, stepping)
    assert bench.status().setpoint == WANTED
    assert bench.run(0.9).status().setpoint == bench.bank.in_force[0] == OTHER


def test_a_silent_device_is_taken_to_have_reverted():
    bench = Bench(fault("inverter-silent", 0.5)).run(2.5, WANTED)
    assert bench.status().setpoint == bench.bank.in_force[0] == bench.own[0]


def test_a_device_that_refuses_only_writes_is_retried_ever_more_slowly():
    bench = Bench(fault("inverter-exception", 0.5, 12, writes_only=True)).run(22.0, WANTED, withdraws=True)
    bursts = [at for (before, _), (at, _) in zip(bench.writes(), bench.writes()[1:], strict=False) if at - before > 0.5]
    assert bench.first(offline, after_s=0.5) < 0.85
    assert bursts[0] < 2
    assert len(bursts) == 6
    assert bench.bank.in_force[0] == WANTED


@pytest.mark.parametrize("profile", EVERY_PROFILE)
def test_half_of_a_write_is_never_claimed(profile):
    bench = Bench(fault("inverter-half-write", 0.65), profile=profile).run(1.2, stepping)
    assert near(bench.bank.in_force[0], Setpoint(OTHER.p_w, WANTED.q_var))
    assert bench.first(lambda status: status.setpoint and near(status.setpoint, OTHER)) == math.inf
    assert not bench.status().online


@pytest.mark.parametrize("profile", EVERY_PROFILE[:3])
@pytest.mark.parametrize("duration_s", [0.02, 1.0])
def test_a_rebooted_device_is_noticed_and_set_up_again(profile, duration_s):
    bench = Bench(fault("inverter-reboot", 0.55, duration_s), profile=profile, command_timeout_s=3)
    bench.run(0.5, WANTED).run(2.0)
    assert bench.status().restarts == 1
    assert bench.bank.in_force[0] == bench.own[0]
    assert near(bench.run(2.2, WANTED).bank.in_force[0], WANTED)
    assert near(bench.run(6.0).bank.in_force[0], bench.own[0])  # so its timer was set again


def test_one_seed_gives_the_same_lost_requests():
    first, second = (Bench(fault("inverter-silent", 0.2, probability=0.3)).run(2.0, WANTED) for _ in range(2))
    assert first.requests == second.requests
    assert 3 < first.status().failures < 30
