"""Inverters that revert, hold or trip when their setpoints stop."""

import re
from itertools import pairwise

import pytest

from akooc._files.builtin import builtin_files
from firmware_bridge.modbus.inverters import STAND_BY, Setpoint
from hil.run.runner import run_scenario
from hil.scenario.file import load_scenario, vary
from tests.hil.devices.inverters.harness import WANTED, Bench, fault, near

RAISED = Setpoint(40_000, 10_000)
HOLD, TRIP = {"profile": "riaps-imcp"}, {"profile": "example-trip", "on_timeout": "trip", "command_timeout_s": 2}
ENABLES, DER_MODE = (40277 + 22, 40277 + 35), 40070 + 9
both_kinds = pytest.mark.parametrize("kind", [HOLD, TRIP], ids=["hold", "trip"])


def one(kind, *faults):
    return Bench(*faults, der={"DER1": kind})


def came_back_gently(bench, after_s):
    acting = [in_force[0].p_w for at, _, in_force in bench.history if at > after_s]
    return (
        acting[0] > 39_000
        and all(-50 <= earlier - later <= 0.065 * 45_000 for earlier, later in pairwise(acting))
        and near(bench.bank.in_force[0], bench.own[0])
        and bench.plant.running.all()
    )


def switches(bench):
    return [bench.read(address)[0] for address in ENABLES]


@both_kinds
def test_when_setpoints_stop_it_is_ramped_back_and_only_a_tripping_one_is_fed_on(kind):
    bench = one(kind).run(0.6, RAISED).run(5.5)
    assert came_back_gently(bench, 0.6)
    assert (bench.writes()[-1][0] > 3.2) == (kind is TRIP)


@pytest.mark.parametrize(("kind", "cut_s"), [(HOLD, 4.0), (TRIP, 1.4)], ids=["hold", "trip"])
def test_so_it_is_after_a_lost_link(kind, cut_s):
    bench = one(kind, fault("inverter-silent", 0.6, cut_s)).run(0.9, RAISED).run(cut_s + 3.5)
    assert came_back_gently(bench, 0.6 + cut_s)


@both_kinds
def test_and_after_a_restart_that_cannot_take_control(kind):
    bench = one(kind).run(0.6, RAISED).restart().run(5.5, STAND_BY)
    assert came_back_gently(bench, 3.4)


@both_kinds
def test_a_controller_that_starts_in_shadow_mode_writes_nothing(kind):
    bench = one(kind).run(0.6, RAISED).restart().run(4.5)
    assert bench.writes()[-1][0] < 0.6
    assert bench.plant.running[0] == (kind is HOLD)
    assert (bench.bank.in_force[0].p_w > 39_000) == (kind is HOLD)


def test_standing_by_writes_nothing_to_one_that_reverts_or_holds_its_fallback():
    assert one(HOLD).run(3.5, STAND_BY).bank.write_count == 0


def test_nor_to_one_that_another_client_is_moving():
    bench = one(HOLD, fault("inverter-other-writer", 0.0, 1.0, p_kw=20)).run(4.5, STAND_BY)
    assert bench.writes()[-1][0] < 1.0
    assert bench.bank.in_force[0].p_w > bench.own[0].p_w + 10_000


def test_a_fallback_that_was_acknowledged_and_not_kept_is_written_again():
    bench = one(HOLD, fault("inverter-half-write", 0.6, 3.0, acknowledges=True)).run(0.6, RAISED).run(4.2)
    assert near(bench.bank.in_force[0], bench.own[0])
    assert bench.writes()[-1][0] < 4.0


@pytest.mark.parametrize("name", ["silence-hold", "silence-trip"])
def test_the_whole_loop_does_no_harm(name):
    outcome = run_scenario(load_scenario(name))
    assert outcome.verdict == "pass", (outcome.error, *map(str, outcome.failures))


@pytest.mark.parametrize("name", ["victron-microgrid", "gridcon-pcs", "epc-power", "sinexcel-pws2"])
def test_the_bench_emulates_each_makers_inverter(name, tmp_path):
    text = re.sub(r"ask = \[.*?\n\]", "", builtin_files("profiles")[name].read_text(), flags=re.DOTALL)
    (tmp_path / "answered.toml").write_text(text)
    bench = one({"profile": str(tmp_path / "answered.toml")}).run(0.6, RAISED)
    assert near(bench.bank.in_force[0], RAISED, within=1960)  # half of Sinexcel's step of 4.8 V
    assert came_back_gently(bench.run(3.3), 0.6)


def test_a_stop_switches_sunspec_control_off_without_its_timer():
    bench = Bench(profile="sunspec", quirks=["dead-timer"])
    assert switches(bench.run(0.3, WANTED).run(0.42, bench.own[0])) == [1, 1]
    bench.inverters.offer([None] * 4, bench.now)
    bench.inverters.close()
    assert switches(bench.wait(0.05)) == [0, 0]


def test_so_does_a_live_controller_whose_timer_is_overdue():
    bench = Bench(profile="sunspec", quirks=["dead-timer"]).run(0.6, WANTED)
    assert switches(bench.run(3.4)) == [1, 1]
    assert switches(bench.run(3.9)) == [0, 0]
    assert bench.bank.in_force[0] == bench.own[0]
    assert bench.run(4.2, WANTED).bank.in_force[0] == WANTED
    assert bench.status().restarts == 0


def test_an_inverter_that_stops_forming_is_released_until_it_forms_again():
    bench = Bench(profile="sunspec").run(0.6, WANTED)
    registers = bench.bank.emulators[0].firmware.registers
    registers[DER_MODE] = 0b01
    assert "it is not forming the grid" in bench.run(1.5, WANTED).status().problem
    assert (switches(bench), bench.bank.in_force[0]) == ([0, 0], bench.own[0])
    assert bench.writes()[-1][0] < 0.8
    registers[DER_MODE] = 0b10
    assert bench.run(2.0, WANTED).bank.in_force[0] == WANTED
    assert (bench.status().online, bench.status().restarts) == (True, 0)


def test_one_that_never_formed_can_be_watched_and_is_never_written():
    bench = Bench(profile="sunspec", quirks=["grid-following"])
    assert bench.run(0.3).status().online
    assert not bench.run(0.9, WANTED).status().online
    assert bench.bank.write_count == 0


def whole_loop(kind, *faults):
    step = fault("load-step", 1.2, target="load3", p_kw=30, q_kvar=15)
    return run_scenario(
        vary(load_scenario("four-bus-steady"), {"inverters": kind, "fault": [step, *faults], "duration_s": 7.5})
    )


@both_kinds
def test_a_new_controller_with_no_pmus_still_brings_them_back(kind):
    outcome = whole_loop(kind, fault("controller-kill", 2.0, 1.0, "all"), fault("pmu-dropout", 2.5, target="all"))
    assert outcome.trace.running.all()
    assert outcome.p_set_kw[290].sum() > outcome.p_set_kw[0].sum() + 20
    assert outcome.p_set_kw[-1] == pytest.approx(outcome.p_set_kw[0], abs=0.01)


@pytest.mark.parametrize("after_s", [0.0, 0.2, 3.3])
def test_a_stop_soon_after_a_restart_leaves_none_on_the_earlier_runs_setpoint(after_s):
    kill, stop = fault("controller-kill", 2.0, 0.2, "all"), fault("controller-restart", 2.201 + after_s, 9.0, "all")
    outcome = whole_loop(HOLD, kill, stop, fault("pmu-dropout", 2.1, target="all"))
    assert outcome.p_set_kw[210].sum() > outcome.p_set_kw[0].sum() + 20
    assert outcome.p_set_kw[-1] == pytest.approx(outcome.p_set_kw[0], abs=0.01)


def stopped(bench):
    while not bench.run(bench.now + 0.06, STAND_BY).inverters.hand_back(bench.now):
        pass
    return bench.wait(0.3)


@both_kinds
def test_a_stop_ramps_out_one_whose_link_has_only_just_come_back(kind):
    bench = stopped(one(kind, fault("inverter-silent", 0.6, 0.8)).run(0.9, RAISED))
    assert came_back_gently(bench, 0.9)


@pytest.mark.parametrize(("kind", "waits_s"), [(HOLD, 3.0), ({"profile": "akooc"}, 0.0)], ids=["hold", "revert"])
def test_a_stop_gives_up_on_one_that_does_not_answer(kind, waits_s):
    bench = stopped(one(kind, fault("inverter-silent", 0.6)).run(0.9, RAISED))
    assert bench.now - 1.2 == pytest.approx(waits_s, abs=0.2)


def test_the_stop_of_a_shadow_writes_nothing():
    bench = one(HOLD).run(0.6, RAISED).restart().run(0.9)
    assert bench.inverters.hand_back(bench.now)
    assert bench.wait(1.0).writes()[-1][0] < 0.6


@pytest.mark.parametrize(("stall_s", "survives"), [(1.5, True), (2.5, False)])
def test_a_stall_that_outlasts_the_timer_trips_them(stall_s, survives):
    assert whole_loop(TRIP, fault("controller-stall", 2.0, stall_s, "all")).trace.running.all() == survives
