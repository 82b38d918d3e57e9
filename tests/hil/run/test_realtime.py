"""The bench and `akooc run` as two processes, over real sockets."""

import csv
import os
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

from akooc import bench
from hil.run.realtime.launcher import OFFSET
from hil.run.runner import run_scenario
from tests.hil.processes import children, result_in, started, state, wait_for, with_a_verdict

pytestmark = [pytest.mark.realtime, pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")]


def on_both_clocks(scenario):
    outcomes = with_a_verdict(lambda: bench.run(scenario, clock="realtime")), bench.run(scenario)
    for outcome in outcomes:
        assert outcome.verdict == "pass", (outcome.clock, outcome.error, *map(str, outcome.failures), outcome.changes)
    return outcomes


def test_the_demo_passes_and_lockstep_gives_nearly_the_same_metrics(tmp_path):
    def demo():
        with started("akooc-hil", "demo", cwd=tmp_path) as process:
            return process.communicate(timeout=120)[0], process.returncode, result_in(tmp_path / "out/demo")

    output, code, result = with_a_verdict(demo, lambda run: run[2]["verdict"])
    assert (code, result["verdict"], result["clock"]) == (0, "pass", "realtime"), output
    metrics, lockstep = result["metrics"], bench.run("demo").metrics
    assert metrics["steady_frequency_rms_hz"] < 0.02
    assert metrics["steady_voltage_rms_pu"] < 0.005
    assert metrics["peak_loading_pu"] == pytest.approx(lockstep["peak_loading_pu"], rel=0.02)
    assert metrics["sharing_error"] == pytest.approx(lockstep["sharing_error"], abs=0.005)
    # The transient lasts a few cycles, so every millisecond that this machine adds shows in it. Allow it one cycle.
    delayed = bench.run(bench.scenario("demo", inverters={"delay_s": 0.08 + 0.06})).metrics
    for name in ("settling_s", "frequency_rms_hz", "voltage_rms_pu"):
        assert 0.8 * lockstep[name] <= metrics[name] <= 1.1 * delayed[name], name
    assert result["timing"]["controller_cycles"] > 180
    with (tmp_path / "out/demo/trace.csv").open() as trace:
        assert float(list(csv.reader(trace))[-1][0]) == pytest.approx(12.0)


@pytest.mark.parametrize("kind", ["controller-kill", "controller-stall"])
def test_inverters_revert_without_the_controller_and_control_resumes_without_a_bump(kind):
    scenario = bench.scenario(
        "four-bus-load-step",
        duration_s=7.0,
        control_start_s=0.4,  # well before the load step, which a start on a busy machine could otherwise miss
        fault=[{"kind": kind, "start_s": 1.5, "duration_s": 3.0}],
        limits={
            **dict.fromkeys(("settling_s", "steady_frequency_rms_hz", "steady_voltage_rms_pu", "sharing_error"), False),
            "bumpless": [{"max_jump_pu": 0.25, "after_s": 4.4}],  # there is 0.68 pu to make up
            "band": [
                {"quantity": "frequency_hz", "min": 59.45, "max": 60.15, "after_s": 4.4},
                {"quantity": "frequency_hz", "min": 59.95, "max": 60.05, "after_s": 6.7},
            ],
        },
        expect=[
            {"reverted": True, "absent": True, "after_s": 1.2, "until_s": 1.6},
            {"no_writes": True, "after_s": 1.6, "until_s": 4.5},
            {"reverted": True, "after_s": 1.5, "within_s": 2.5, "until_s": 4.5},
            {"mode": "control", "after_s": 5.0, "within_s": 1.5, "until_s": 7.0},
        ],
    )
    real, simulated = on_both_clocks(scenario)
    assert real.checks[-2].value == pytest.approx(simulated.checks[-2].value, abs=0.15)
    steps_kw = np.diff(real.p_set_kw[real.trace.time_s > 4.4, 0])
    assert 0 < steps_kw[steps_kw != 0][0] < 0.05 * 45


def test_a_silent_inverter_does_not_delay_the_others():
    fault = {"kind": "inverter-silent", "target": "DER2", "start_s": 0.8}
    expect = {"event": "inverter-offline", "der": "DER2", "at_end": True}
    scenario = bench.scenario(plant="four-bus", duration_s=3.0, control_start_s=0.2, fault=[fault], expect=[expect])
    real, _ = on_both_clocks(scenario)
    after = real.trace.time_s > 0.8
    for der in (0, 2, 3):
        changed_s = real.trace.time_s[after][np.diff(real.p_set_kw[after, der], prepend=0) != 0]
        assert len(changed_s) > 0.8 * 2.2 / 0.06
        assert np.diff(changed_s).max() < 0.25


def test_a_restart_and_a_clock_step_play_alike_on_both_clocks():
    faults = [{"kind": "clock-step", "start_s": 0.6, "step_s": -3600}, {"kind": "controller-restart", "start_s": 1.0}]
    scenario = bench.scenario(plant="four-bus", duration_s=3.0, control_start_s=0.2, fault=faults)
    real, simulated = ([c.name for c in run.changes if c.kind == "mode"] for run in on_both_clocks(scenario))
    assert real == simulated == ["waiting", "control", "fallback", "stopped", "waiting", "control"]


def test_the_controllers_process_reads_the_stepped_clock(tmp_path):
    (tmp_path / "offset").write_bytes(OFFSET.pack(-86_400))
    code = (
        "import time, edge.commands.main, hil.run.realtime.launcher as l; "
        "edge.commands.main.main = lambda: print(time.time()); l.main()"
    )
    command = [sys.executable, "-c", code, str(tmp_path / "offset"), "akooc"]
    output = subprocess.run(command, input="\n", capture_output=True, text=True, check=True).stdout
    assert time.time() - float(output.split()[-1]) == pytest.approx(86_400, abs=30)


@pytest.mark.parametrize(("ending", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)])
def test_not_even_a_stopped_controller_outlives_the_bench(tmp_path, ending, code):
    faults = '[{kind="controller-stall", start_s=0.1}, {kind="controller-restart", start_s=50}]'
    settings = ("--set", "duration_s=60", "--set", f"fault={faults}")
    how = {"cwd": tmp_path, "env": os.environ | {"TMPDIR": str(tmp_path)}}
    with started("akooc-hil", "run", "four-bus-steady", "--clock", "realtime", *settings, **how) as process:
        wait_for(lambda: "T" in map(state, children(process.pid)))
        controllers = children(process.pid)
        process.send_signal(ending)
        output = process.communicate(timeout=20)[0]
    assert (process.returncode, len(controllers)) == (code, 4)  # two, each with the one that would end it
    assert "Traceback" not in output
    if ending != signal.SIGKILL:
        kept = result_in(tmp_path / "out/four-bus-steady")
        assert kept["verdict"] == "error" and f"stopped by {ending.name}" in kept["error"]
        assert "STOPPED" in output and "ERROR" not in output
        assert kept["metrics"]["frequency_min_hz"] == pytest.approx(60, abs=0.1)
    wait_for(lambda: not any(map(state, controllers)), timeout_s=5)
    assert ending == signal.SIGKILL or not list(tmp_path.glob("akooc-hil-*"))


def test_a_bench_that_fell_behind_gives_no_verdict():
    outcome = run_scenario(
        bench.scenario("four-bus-steady"), controller="none", clock="realtime", progress=lambda _: time.sleep(0.3)
    )
    assert (outcome.verdict, outcome.checks) == ("error", ())
    assert "fell behind real time" in outcome.error


def test_serve_waits_for_a_controller_and_judges_it_from_the_plant(tmp_path):
    def serve():
        site = tmp_path / "site.toml"
        site.unlink(missing_ok=True)
        options = ("--pmu-port", 0, "--modbus-port", 0, "--out", tmp_path, "--set", "duration_s=3.5")
        expect = ("--set", 'expect=[{mode="control"}, {no_writes=true, until_s=0.5}]')
        with started("akooc-hil", "serve", "four-bus-load-step", *options, *expect) as plant:
            wait_for(site.exists)
            with started("akooc", "run", site):
                return plant.communicate(timeout=120)[0], plant.returncode, result_in(tmp_path)

    output, code, result = with_a_verdict(serve, lambda run: run[2]["verdict"])
    assert (code, result["controller"], result["changes"]) == (0, "external", []), output
    assert "four-bus-load-step, the outside controller, realtime" in output
    assert result["not_judged"] == ["mode control after 0 s"]
    assert 0 < result["timing"]["frame_to_setpoint_median_ms"] < 1000 / 60


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [("unit = 1", "unit = 9", "never addressed DER1."), ('mode = "control"', 'mode = "shadow"', "never wrote to DER1")],
)
def test_serve_passes_no_controller_that_left_an_inverter_out(tmp_path, old, new, words):
    def serve():
        site, own = tmp_path / "site.toml", tmp_path / "own.toml"
        site.unlink(missing_ok=True)
        options = ("--pmu-port", 0, "--modbus-port", 0, "--out", tmp_path)
        (tmp_path / "short.toml").write_text('format = 1\nplant = "four-bus"\nfidelity = "phasor"\nduration_s = 1')
        with started("akooc-hil", "serve", tmp_path / "short.toml", *options) as plant:
            wait_for(site.exists)
            own.write_text(site.read_text().replace(old, new, 1))
            with started("akooc", "run", own):
                return plant.communicate(timeout=120)[0], plant.returncode

    output, code = with_a_verdict(serve, lambda run: "error" if "fell behind" in run[0] else "pass")
    assert code == 3 and words in output, output


def test_a_port_in_use_is_one_message(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        options = ("--pmu-port", 0, "--modbus-port", port, "--out", tmp_path, "--wait", 1)
        with started("akooc-hil", "serve", "four-bus-steady", *options) as process:
            (line,) = process.communicate(timeout=60)[0].splitlines()
    assert process.returncode == 3
    assert str(port) in line and "in use" in line
