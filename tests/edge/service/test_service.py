"""`akooc run` as its own process, with all that a service has switched on."""

import json
import signal
import socket
import subprocess
import sys

import pytest

from tests.edge.cycles import eventually, free_address
from tests.edge.recording.recordings import read
from tests.edge.sites import site_tables

pytestmark = pytest.mark.realtime

AKOOC = [sys.executable, "-m", "edge"]


def test_a_run_in_real_time_is_reproduced_by_the_replay_command(tmp_path):
    from akooc import bench

    site = {"recorder": {"directory": str(tmp_path)}}
    outcome = bench.run(bench.scenario("four-bus-steady", duration_s=3.0, site=site), clock="realtime")
    if "fell behind real time" in (outcome.error or ""):
        pytest.skip(outcome.error)
    done = subprocess.run([*AKOOC, "replay", tmp_path], capture_output=True, text=True)
    rows, _ = read(tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    assert f"Reproduced: all {len(rows)} cycles" in done.stdout
    assert any(row.sent for row in rows)


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL], ids=["stopped", "killed"])
def test_a_service_without_its_devices_is_ready_fed_and_recorded(tmp_path, monkeypatch, ending):
    import tomli_w

    address, nobody = free_address(), f"tcp://{free_address()}"
    tables = site_tables(
        "A", status={"listen": address}, recorder={"flush_s": 0.1}, process={"watchdog_device": "watchdog"}
    )
    tables["pmu"][0]["url"] = tables["der"][0]["inverter"]["url"] = nobody
    (tmp_path / "site.toml").write_text(tomli_w.dumps(tables))
    (tmp_path / "watchdog").touch()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NOTIFY_SOCKET", "notify")
    monkeypatch.setenv("WATCHDOG_USEC", "400000")
    monkeypatch.delenv("WATCHDOG_PID", raising=False)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("notify")
        systemd.settimeout(60)
        with subprocess.Popen([*AKOOC, "run", "site.toml", "--connect-timeout", "0"]) as controller:
            try:
                assert systemd.recv(4096).startswith(b"READY=1\nSTATUS=waiting")
                eventually(lambda: b"WATCHDOG=1" in systemd.recv(4096))
                status = subprocess.run([*AKOOC, "status", "site.toml", "--json"], capture_output=True)
                assert (status.returncode, json.loads(status.stdout)["mode"]) == (1, "waiting")
                eventually(lambda: any(path.stat().st_size for path in tmp_path.glob("recordings/*")))
                controller.send_signal(ending)
                assert controller.wait(30) == (0 if ending == signal.SIGTERM else -ending)
            finally:
                controller.kill()
    assert (tmp_path / "watchdog").read_bytes()[-1:] == (b"V" if ending == signal.SIGTERM else b".")
    rows, _ = read(tmp_path / "recordings")
    assert [(row.cycle, row.mode) for row in rows[:1]] == [(0, "waiting")]
