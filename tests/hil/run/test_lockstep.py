"""The whole loop on the simulated clock."""

import pickle
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields

import numpy as np
import pytest

from akooc import bench
from akooc._files.errors import InputError, LinkError
from edge.cycle.controller import Controller
from edge.laws.protocol import Proposal
from firmware_bridge.modbus.inverters import Setpoint
from hil.devices.pmus.stream import Stream
from hil.run.runner import prepare, run_on_droop_alone

CASES = "steady load-step ambient ambient-high missing-pmu long-delay sensor-bias droop-half droop-double stiff steep"


def short(**keys):
    return bench.scenario("four-bus-steady", **{"duration_s": 2.0, "control_start_s": 0.2, **keys})


def modes(outcome):
    return [change.name for change in outcome.changes if change.kind == "mode"]


def same_trace(one, other):
    first, second = (
        {f.name: getattr(t, f.name) for f in fields(t) if f.name != "plant"} | t.plant for t in (one, other)
    )
    return first.keys() == second.keys() and all(np.array_equal(first[name], second[name]) for name in first)


class Still:
    """A law that leaves the setpoints alone."""

    def __init__(self, fleet):
        pass

    def reset(self, observation):
        pass

    def step(self, observation):
        return Proposal(observation.p_set, observation.q_set)


@pytest.mark.parametrize("case", CASES.split())
def test_the_default_controller_passes_the_built_in_scenario(case, akooc_bench):
    assert len(akooc_bench(f"four-bus-{case}").checks) > 3


def test_the_load_step_settles_within_a_quarter_of_a_second():
    assert bench.run("four-bus-load-step", seed=1).metrics["settling_s"] <= 0.25


def test_droop_alone_ends_where_an_independent_model_does():
    outcome = bench.run("four-bus-load-step", controller="none")
    assert outcome.verdict == "fail"
    assert outcome.metrics["settling_s"] is None
    assert outcome.metrics["steady_frequency_rms_hz"] == pytest.approx(0.487, rel=0.03)
    assert outcome.metrics["steady_voltage_rms_pu"] == pytest.approx(0.0493, rel=0.03)
    assert np.ptp(outcome.p_set_kw, axis=0).max() == 0


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"ambient": 0.01},
        {"fidelity": "phasor"},
        {"plant_set": {"load.load3.p_kw": 25}},
        {"fault": [{"kind": "der-trip", "target": "DER2", "start_s": 0.3}, {"kind": "link-loss", "start_s": 0.1}]},
        {"fault": [{"kind": "inverter-other-writer", "target": "DER1", "start_s": 0.3}]},
        {"fault": [{"kind": "setting-change", "start_s": 0.3, "set": {"plant.inverter.DER1.droop.hz_per_kw": 0.1}}]},
    ],
)
def test_the_run_on_droop_alone_beside_another_is_the_one_with_no_controller(keys):
    scenario = short(duration_s=0.6, **keys)
    for seed in (1, 2):
        beside, alone = run_on_droop_alone(scenario, seed), bench.run(scenario, controller="none", seed=seed)
        assert same_trace(beside.trace, alone.trace) and np.array_equal(beside.p_set_kw, alone.p_set_kw)
        assert (beside.metrics, beside.checks) == (alone.metrics, alone.checks)
        beside.trace.p_kw[:] = 0  # which the next must not see


def test_one_seed_always_gives_the_same_run_and_another_does_not():
    scenario = short(ambient=0.01, fault=[{"kind": "link-loss", "start_s": 0.5}])
    first, other = bench.run(scenario, seed=7), bench.run(scenario, seed=8)
    again = bench.run(pickle.loads(pickle.dumps(scenario)), seed=7)
    assert same_trace(first.trace, again.trace)
    assert first.changes == again.changes
    assert not same_trace(first.trace, other.trace)


def test_slices_join_up_to_the_whole_run():
    scenario = short(fault=[{"kind": "load-step", "start_s": 0.9}])
    whole, slices = bench.run(scenario), list(bench.run_in_slices(scenario, 0.7))
    assert len(slices) == 3
    assert np.array_equal(np.concatenate([s.trace.frequency_hz for s in slices]), whole.trace.frequency_hz)
    assert np.array_equal(np.concatenate([s.p_set_kw for s in slices]), whole.p_set_kw)
    assert sum((s.changes for s in slices), ()) == whole.changes


def test_a_run_too_long_for_memory_is_refused_before_it_starts():
    with pytest.raises(InputError, match=r"at most 30000 s.*run_in_slices"):
        bench.run(short(duration_s=36_000))


def test_shadow_mode_writes_nothing_and_control_does():
    expect = [{"no_writes": True}]
    assert bench.run(short(expect=expect, site={"control": {"mode": "shadow"}})).checks[-1].passed
    assert not bench.run(short(expect=expect)).checks[-1].passed


def test_the_permissive_is_wired_unless_the_scenario_removes_it():
    tie = [{"kind": "grid-tie", "start_s": 1.0}]
    assert "grid-tied" in {change.name for change in bench.run(short(fault=tie)).changes}
    assert "permissive" not in prepare(short(site={"permissive": False}), None, None, 0)[1]


def test_the_site_takes_the_scenarios_overrides_and_wrong_droops():
    by_der = {"all": {"p_max_kw": 30}, "DER2": {"p_max_kw": 25, "droop": {"frequency_pct": 2, "voltage_pct": 4}}}
    _, _, site = prepare(short(site={"der": by_der}, site_droop_factor=2), "pi", None, 0)
    assert [der.p_max_kw for der in site.ders] == [30, 25, 30, 30]
    assert site.ders[0].droop.hz_per_kw == pytest.approx(2 * 3.4e-4 * 1000 / (2 * np.pi), rel=1e-4)
    assert site.ders[1].droop.frequency_pct == 2


def test_a_setpoint_beyond_the_sites_limits_fails_the_run():
    site = {"safety": {"disabled_guards": ["limits"]}, "der": {"DER1": {"p_max_kw": 20}}}

    class Greedy(Still):
        def step(self, observation):
            return Proposal(observation.p_set + np.array([0.02, 0, 0, 0]), observation.q_set)

    (failure, *_) = bench.run(short(site=site), controller=Greedy).failures
    assert failure.name == "setpoints not finite or out of limits"
    assert failure.detail.startswith("DER1 got 2")


@pytest.mark.parametrize(("p_kw", "q_kvar", "bad"), [(1, np.nan, 1), (0, -35, 1), (25, 25, 1), (24, 24, 0)])
def test_a_setpoint_has_to_be_a_number_within_the_34_kva_rating(p_kw, q_kvar, bad):
    rig, _, _ = prepare(short(), None, None, 0)
    rig.check_setpoint(0.5, 2, Setpoint(1000 * p_kw, 1000 * q_kvar))
    assert rig.take().bad_setpoints == bad


def test_an_exception_in_a_law_fails_the_run_with_its_message():
    class Broken(Still):
        def step(self, observation):
            raise ZeroDivisionError("no gain")

    outcome = bench.run(short(), controller=Broken)
    assert (outcome.verdict, outcome.controller) == ("fail", "Broken")
    assert "no gain" in outcome.failures[0].detail


def test_a_crash_of_the_controller_fails_the_run_and_the_plant_runs_on(monkeypatch):
    step = Controller.step
    monkeypatch.setattr(Controller, "step", lambda core, inputs: step(core, inputs) if inputs.now < 1 else {}["oops"])
    outcome = bench.run(short())
    assert (outcome.verdict, modes(outcome)[-1]) == ("fail", "stopped")
    assert "KeyError: 'oops'" in outcome.failures[0].detail
    assert outcome.trace.time_s[-1] == pytest.approx(2.0)


def test_a_bench_that_breaks_gives_no_verdict(monkeypatch):
    def broken(*_):
        raise LinkError("out of order")

    monkeypatch.setattr(Stream, "measure", broken)
    outcome = bench.run(short())
    assert (outcome.verdict, outcome.error) == ("error", "out of order")


def test_a_clock_step_changes_the_time_that_the_controller_reads():
    offsets = []

    class Watching(Still):
        def step(self, observation):
            offsets.append(round((time.time() - started) / 86_400))
            return super().step(observation)

    started, real = time.time(), time.time
    step = {"kind": "clock-step", "start_s": 1.0, "duration_s": 0.5, "step_s": -86_400}
    bench.run(short(fault=[step]), controller=Watching)
    assert offsets[0] == offsets[-1] == 0
    assert offsets.count(-1) in (8, 9)
    assert time.time is real


def test_overlapping_controller_faults_start_one_process_when_the_last_ends():
    faults = [
        {"kind": "controller-kill", "start_s": 0.5, "duration_s": 0.4},
        {"kind": "controller-kill", "start_s": 0.6, "duration_s": 0.6},
        {"kind": "controller-stall", "start_s": 0.7, "duration_s": 0.1},
    ]
    outcome = bench.run(short(fault=faults))
    assert modes(outcome) == ["waiting", "control", "stopped", "waiting", "control"]
    times = [change.time_s for change in outcome.changes if change.kind == "mode"]
    assert times[2:4] == pytest.approx([0.5, 1.2], abs=0.02)


def test_a_restart_lets_the_old_controller_hand_back_first():
    outcome = bench.run(short(duration_s=3.0, fault=[{"kind": "controller-restart", "start_s": 1.0}]))
    assert modes(outcome) == ["waiting", "control", "fallback", "stopped", "waiting", "control"]


def test_a_load_without_supply_shows_in_its_voltage():
    cut_off = [{"kind": "line-open", "target": line, "start_s": 1} for line in ("line34", "line41")]
    trip = {"kind": "der-trip", "target": "DER4", "start_s": 1.2}
    limits = {"final_load_voltage_min_pu": {"min": 0.9}}
    served, dark = (
        bench.run(bench.scenario(plant="four-bus", duration_s=2, fault=f, limits=limits))
        for f in (cut_off, [*cut_off, trip])
    )
    assert (served.verdict, dark.verdict) == ("pass", "fail")
    assert dark.metrics["final_load_voltage_min_pu"] < 0.01


def test_a_step_of_the_controllers_wall_clock_reaches_no_other_thread():
    """It would stop the timers of whatever hosts the bench, such as a Dask worker's heartbeat."""
    gaps_s = []

    class Comparing(Still):
        def step(self, observation):
            gaps_s.append(time.time() - other.submit(lambda: time.time()).result())
            return super().step(observation)

    with ThreadPoolExecutor(1) as other:
        bench.run(short(fault=[{"kind": "clock-step", "start_s": 1.0, "step_s": 86_400}]), controller=Comparing)
    assert (gaps_s[0], gaps_s[-1]) == pytest.approx((0, 86_400), abs=60)
