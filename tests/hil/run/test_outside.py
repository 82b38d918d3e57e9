"""Controllers and inverters that are not the bench's: separate programs that share no code with it."""

import csv
import io
import os
import shlex
import signal
import socket
import struct
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from akooc import InputError, bench
from firmware_bridge.modbus.messages import Request
from hil.commands.main import main
from hil.commands.outside import outside_from
from hil.run.results import device_under_test
from hil.run.runner import prepare
from hil.run.serve import serve_scenario
from hil.scenario.outside import Outside
from tests.hil.processes import children, result_in, state, wait_for, with_a_verdict

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

ROOT = Path(__file__).parents[3]
PYTHON = [sys.executable, "-I", "-S"]  # which cannot import akooc
PLC = [*PYTHON, str(ROOT / "examples/plc.py")]
OWN_KW = {"DER1": 12.667, "DER2": 12.667, "DER3": 9.571, "DER4": 9.571}
STEP = {"kind": "load-step", "target": "load3", "start_s": 0.05, "p_kw": 20}
FEED = {"frequency": {"address": 204, "type": "uint32", "unit": "Hz", "scale": 0.001}}

QUICK = ('"HH", 1000', '"HH", 300')
DEAD_TIMER = ("reach = RAMP_W_PER_S * self.overdue_s()", "reach = 0")
WRONG_SIGN = ("= (p, q), time", "= (2 * self.own[0] - p, q), time")
FED_BY_READS = (
    "        reach =",
    "        self.commanded_at = self.commanded_at if self.overdue_s() else time.monotonic()\n        reach =",
)
DIES = (
    "    def write(self, address, count, data):",
    "    def write(self, address, count, data):\n        assert address != 100",
)
SERIAL = (
    'if __name__ == "__main__":',
    """
import os, tty
def serve(board, _):
    near, far = os.openpty()
    tty.setraw(far)
    print(f"serial://{os.ttyname(far)}?baud=115200", flush=True)
    while frame := os.read(near, 256):
        reply, crc = frame[:1] + board.answer(frame[1:-2]), 0xFFFF
        for byte in reply:
            crc ^= byte
            for _ in range(8):
                crc = crc >> 1 ^ 0xA001 * (crc & 1)
        os.write(near, reply + crc.to_bytes(2, "little"))
if True:""",
)


@contextmanager
def running(words, **how):
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True, **how) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def boards(**edits):
    """The example firmware for each named DER, with its source edited. Yields their tables."""
    with ExitStack() as stack:
        processes = {}
        for name, changes in edits.items():
            source = (ROOT / "examples/firmware.py").read_text()
            for old, new in changes:
                assert source.count(old) == 1
                source = source.replace(old, new)
            processes[name] = stack.enter_context(running([*PYTHON, "-c", source, "0", str(OWN_KW[name]), "0"]))
        yield {name: {"device": {"url": each.stdout.readline().strip()}} for name, each in processes.items()}


def free_ports(count):
    """The first of a row, below those that the kernel hands out."""
    for first in range(20_000 + os.getpid() % 1000 * count, 30_000, count):
        with suppress(OSError), ExitStack() as stack:
            for port in range(first, first + count):
                stack.enter_context(socket.create_server(("127.0.0.1", port)))
            return first
    raise AssertionError("no ports are free")


def short(duration_s, **keys):
    return bench.scenario(plant="four-bus", fidelity="phasor", duration_s=duration_s, **keys)


def against_the_plc(scenario, folder, command=(*PLC, "{site}"), **how):
    return serve_scenario(scenario, Outside("PLC 7", folder, command, pmu_port=0, modbus_port=0, wait_s=30), **how)


def hil(*words):
    """In this process, with real signals."""
    before = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGHUP)}
    try:
        with mock.patch.object(sys, "argv", ["akooc-hil", *map(str, words)]), pytest.raises(SystemExit) as ended:
            main()
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    return ended.value.code


@pytest.fixture(autouse=True)
def _patient_bench(monkeypatch):
    """These limits are wide, so a busy machine need not withhold the verdict."""
    for name, value in {"MAX_LAG_S": 5.0, "LATE_S": 5.0}.items():
        monkeypatch.setattr(f"hil.run.realtime.clock.{name}", value)


@pytest.mark.realtime
def test_only_the_firmware_whose_timer_never_fires_fails_when_the_plc_is_killed(tmp_path):
    profile = (
        (ROOT / "configs/profiles/akooc.toml").read_text().replace("time_s = 1.0", "time_s = 1.0\nfed_by_reads = true")
    )
    (tmp_path / "fed.toml").write_text(profile)
    wrapper = ("sh", "-c", f'{shlex.join(PLC)} "$0" & echo $! >> "$0.pids"; wait', "{site}")
    faults = [STEP, {"kind": "controller-kill", "start_s": 0.9}]
    expect = [{"reverted": True, "der": name, "at_end": True} for name in OWN_KW] + [{"mode": "control"}]

    def run():
        with boards(DER1=[QUICK], DER2=[DEAD_TIMER], DER3=[QUICK, FED_BY_READS], DER4=[QUICK, SERIAL]) as ders:
            ders["DER1"]["device"] |= {"feed": FEED, "name": "build 41"}
            ders["DER3"]["profile"] = str(tmp_path / "fed.toml")
            scenario = short(2.2, fault=faults, expect=expect, inverters={"der": ders})
            outcome = against_the_plc(scenario, tmp_path / "a b;$(c)", wrapper)
            with socket.create_connection(("127.0.0.1", int(ders["DER1"]["device"]["url"].rpartition(":")[2]))) as link:
                link.sendall(struct.pack(">HHHBBHH", 0, 0, 6, 1, 3, 204, 2))
                return outcome, int.from_bytes(link.recv(64)[9:]) / 1000

    outcome, fed_hz = with_a_verdict(run, lambda both: both[0].verdict)
    assert (outcome.verdict, [check.name for check in outcome.failures]) == (
        "fail",
        ["own setpoints at DER2 at the end"],
    )
    assert (outcome.p_set_kw.max(axis=0) > np.array([*OWN_KW.values()]) + 0.5).all()
    assert fed_hz == pytest.approx(outcome.trace.frequency_hz[-1, 0], abs=0.01) and fed_hz < 59.97
    assert outcome.not_judged == ("mode control after 0 s",)
    assert outcome.timing["frame_to_setpoint_median_ms"] is None
    named = (
        "PLC 7, an outside controller, in real time; DER1 is a real device, build 41, Example firmware.py 1, at tcp:"
    )
    assert device_under_test(outcome).startswith(named)
    pids = (tmp_path / "a b;$(c)/site.toml.pids").read_text().split()
    wait_for(lambda: not any(map(state, pids)), timeout_s=5)


@pytest.mark.realtime
@pytest.mark.parametrize(("edits", "verdict"), [([], "pass"), ([WRONG_SIGN], "fail")])
def test_a_wrong_sign_in_the_firmware_fails_the_run(tmp_path, edits, verdict):
    def run():
        with boards(DER1=edits) as ders:
            limits = {"band": [{"quantity": "p_kw", "der": "DER1", "min": 15.5, "after_s": 0.9}]}  # its share is 18
            return against_the_plc(short(1.0, fault=[STEP], limits=limits, inverters={"der": ders}), tmp_path)

    outcome = with_a_verdict(run)
    assert outcome.verdict == verdict, (outcome.error, *map(str, outcome.checks))


@pytest.mark.realtime
def test_a_device_that_goes_away_ends_the_run_with_its_trace_and_no_verdict(tmp_path, monkeypatch):
    monkeypatch.setattr("hil.devices.inverters.real.GONE_S", 0.2)
    with boards(DER2=[DIES]) as ders:
        outcome = against_the_plc(short(60, inverters={"der": ders}), tmp_path)
    assert outcome.verdict == "error" and "the real device of DER2" in outcome.error and "lost" in outcome.error
    assert 0.2 <= outcome.trace.time_s[-1] < 30
    assert all("plc.py" not in _command(pid) for pid in children(os.getpid()))


def _command(pid):
    return Path(f"/proc/{pid}/cmdline").read_text()


@pytest.mark.realtime
def test_a_suite_runs_against_a_controller_that_stays_on_and_lists_what_it_skipped(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("hil.run.serve.PMU_WAIT_S", 0.1)
    head = 'format = 1\nplant = "four-bus"\nfidelity = "phasor"\nduration_s = 0.3\n'
    tests = {
        "a": "",
        "b": 'expect = [{event = "pmu-missing"}]',
        "kill": 'fault = [{kind = "controller-kill", start_s = 0.1}]',
        "other": 'inverters.profile = "sunspec"',
        "pmu": 'fault = [{kind = "pmu-dropout", start_s = 0.1}]',
    }
    for name, text in tests.items():
        Path(f"{name}.toml").write_text(head + text)
    Path("suite.toml").write_text(f"format = 1\nscenarios = {[f'{name}.toml' for name in tests]}")
    port = free_ports(5)
    ders = "".join(
        f'[[der]]\nrating_kva = 34\nvoltage_v = 480\ninverter = {{url = "tcp://127.0.0.1:{port + k}", unit = 1}}\n'
        for k in range(4)
    )
    Path("plc.toml").write_text(f"nominal_hz = 60\n{ders}")
    with running([*PLC, "plc.toml"]):
        code = hil(
            "campaign", "suite.toml", "--outside", "PLC <7>", "--modbus-port", port, "--pmu-port", 0, "--out", "o"
        )
    result = result_in(Path("o"))
    assert (code, [(run["name"], run["verdict"]) for run in result["runs"]]) == (0, [("a", "pass"), ("b", "pass")])
    reasons = {each["name"]: each["reason"] for each in result["not_applicable"]}
    assert "--command" in reasons["kill"] and "differ" in reasons["other"] and "does not read" in reasons["pmu"]
    assert "PLC &lt;7&gt;, an outside controller" in Path("o/report.html").read_text()
    # With the controller gone, nothing that it did is taken on trust.
    again = ("--modbus-port", port, "--pmu-port", 0, "--out", "o", "--wait", 0.05)
    assert hil("campaign", "suite.toml", "--outside", "PLC <7>", *again) == 3
    assert "no controller" in result_in(Path("o"))["error"]


@pytest.mark.realtime
def test_a_validation_that_is_stopped_keeps_the_test_that_was_running(tmp_path):
    stops = ("sh", "-c", f'{shlex.join(PLC)} "$0" & sleep 0.5; kill -TERM $PPID; wait', "{site}")
    options = ("--outside", "PLC 7", "--command", shlex.join(stops), "--pmu-port", 0, "--modbus-port", 0)
    assert hil("validate", ROOT / "examples/own-site/farm.toml", *options, "--out", tmp_path) == 3
    result = result_in(tmp_path)
    (run,) = result["runs"]
    assert "stopped by SIGTERM" in run["error"] and (tmp_path / run["report"]).is_file()
    assert run["metrics"]["frequency_max_hz"] == pytest.approx(50, abs=0.2)
    assert np.loadtxt(tmp_path / run["trace"], delimiter=",", skiprows=1)[-1, 1] == pytest.approx(50, abs=0.2)
    assert result["not_run"][0]["name"] == "load-step" and 'name="load-step"' in (tmp_path / "junit.xml").read_text()
    assert result["law"] == "PLC 7" and "--resume" in result["error"]
    assert any(line.startswith("Profile of roof") for line in result["assumed"])


@pytest.mark.realtime
def test_a_controller_that_cannot_start_is_quoted(tmp_path):
    outcome = against_the_plc(short(1), tmp_path, ("sh", "-c", "echo no licence; exit 4"))
    assert outcome.error == "the controller did not start: no licence (exit code 4)"


def test_not_even_the_child_of_a_stopped_command_outlives_a_bench_that_is_killed(tmp_path):
    code = (
        "import asyncio, pathlib, time; from hil.run.realtime.command import CommandProcess\n"
        "async def main():\n"
        "    log = pathlib.Path('log'); process = CommandProcess(['sh', '-c', 'sleep 99 & echo $!; wait'], log)\n"
        "    process.start(0)\n"
        "    while not log.read_text(): time.sleep(0.01)\n"
        "    process.suspend(True); print(log.read_text().strip(), flush=True); time.sleep(99)\n"
        "asyncio.run(main())"
    )
    with running([sys.executable, "-c", code], cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(ROOT)}) as owner:
        grandchild = owner.stdout.readline().strip()
        wait_for(lambda: state(grandchild) == "T")
        started = [grandchild, *children(owner.pid)]
    wait_for(lambda: not any(map(state, started)), timeout_s=5)


@pytest.mark.parametrize(("command", "words"), [("sh a | b", "no shell"), ("sh 'a", "quotation"), ("", "no program")])
def test_a_command_that_needs_a_shell_is_refused(tmp_path, command, words):
    with pytest.raises(InputError, match=words):
        outside_from("PLC", command, "127.0.0.1", (0, 0), 0, tmp_path)


def test_the_command_is_repeated_as_it_was_typed(tmp_path):
    def repeated(command):
        return outside_from("PLC", command, "127.0.0.1", (0, 0), 0, tmp_path).options[3]

    odd = ["sh", "a b", "it's", '"\\', ""]
    assert repeated("sh plc.sh {site}") == "sh plc.sh {site}" and shlex.split(repeated(shlex.join(odd))) == odd


def test_the_list_of_registers_is_enough_to_read_the_whole_plant():
    meters = {"by": "janitza-umg", "gensets": "deif-agc-150"}
    inverters = {"der": {"main": {"profile": "example-commit"}, "lane": {"profile": "sunspec"}}}
    plant = str(ROOT / "examples/own-site/farm.toml")
    rig = prepare(bench.scenario(plant=plant, duration_s=1, meters=meters, inverters=inverters), None, None, 0)[0]
    rig.add_station()
    segments, values = {each.url: each for each in rig.inverters.segments.values()}, {}
    for row in csv.DictReader(io.StringIO(rig.inverters.register_list())):
        layout = {"int16": "h", "int32": "i", "uint32": "I", "float32": "f"}.get(row["type"], "H")
        function, size = {"holding": 3, "input": 4, "discrete": 2}[row["table"]], struct.calcsize(layout) // 2
        reply = segments[row["url"]].answer(int(row["unit_id"]), Request(function, int(row["address"]), size), 0).reply
        (count,) = struct.unpack(f">{layout}", struct.pack(f">{size}H", *reply))
        values[row["device"], row["quantity"]] = float(row["offset"]) + float(row["scale"]) * count
    # From farm.toml.
    expected = {
        ("genset", "p_kw"): 30,
        ("genset", "q_kvar"): 10,
        ("meter at genset", "p"): 30_000,
        ("CB1", "closed"): 1,
    }
    expected |= {("main", "frequency_set"): 50, ("main", "voltage_set"): 400, ("lane", "frequency"): 50}
    expected |= {("roof", "running"): 1, ("plant", "islanded"): 1, ("meter at main", "frequency"): 50}
    assert {key: values[key] for key in expected} == pytest.approx(expected, rel=0.02)
    assert 0 < values["roof", "p_kw"] <= 50
