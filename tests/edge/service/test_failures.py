"""`akooc run` as a process, against the bench's servers, with one of its parts made to fail while it controls."""

import json
import re
import signal
import socket
import subprocess
import sys
import tomllib
import urllib.request
from contextlib import contextmanager
from dataclasses import astuple

import pytest
import tomli_w

from tests.edge.commands.test_run import served_site
from tests.edge.cycles import free_address
from tests.edge.recording.recordings import read

pytestmark = pytest.mark.realtime

# SIGUSR1 breaks the method that the first argument names, for the first object to come by.
PROGRAM = """
import pkgutil, signal, sys
from edge.commands.main import main

owner, _, name = sys.argv.pop(1).rpartition(".")
owner, victim = pkgutil.resolve_name(owner), []
sound = getattr(owner, name)

def broken(self, *arguments):
    victim.append(self)
    return 1 / 0 if self is victim[0] else sound(self, *arguments)

signal.signal(signal.SIGUSR1, lambda *_: setattr(owner, name, broken))
main()
"""


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    with served_site(tmp_path_factory.mktemp("bench")) as site:
        yield tomllib.loads(site.read_text())


class Controller:
    def __init__(self, process):
        self.process, self.log = process, []

    def until(self, kind, *names):
        for line in self.process.stdout:
            self.log.append(entry := json.loads(line))
            if entry["kind"] == kind and entry["name"] in names:
                return entry
        pytest.fail(f"no {kind} {names} in {self.log}")

    def controls(self):
        return self.until("mode", "control", "degraded")


@contextmanager
def controller(folder, tables, method="edge.service.log:Log.say", **more):
    folder.mkdir(exist_ok=True)
    (folder / "watchdog").touch()
    service = {"process": {"watchdog_device": "watchdog"}, "recorder": {"flush_s": 0.1}}
    (folder / "site.toml").write_text(tomli_w.dumps(tables | service | {"status": {"listen": free_address()}} | more))
    command = [sys.executable, "-c", PROGRAM, method, "run", folder / "site.toml", "--log-json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield Controller(process)
        finally:
            process.kill()


@pytest.mark.parametrize(
    ("method", "words"),
    [
        ("firmware_bridge.modbus.framing:TcpFraming.reply", "stopped: ZeroDivisionError"),
        ("edge.service.log:Log.tell", "the log failed: ZeroDivisionError"),
        ("edge.recording.rotation:RotatingFiles.append", "the recorder failed: ZeroDivisionError"),
        ("edge.status.bounded:Poller.serve", "the service thread failed: ZeroDivisionError"),
    ],
    ids=["modbus", "log", "recorder", "servers"],
)
def test_a_failed_part_ends_in_a_ramp_out_with_the_watchdog_armed(tmp_path, tables, method, words):
    with controller(tmp_path, tables, method) as running:
        running.controls()
        running.process.send_signal(signal.SIGUSR1)
        if "modbus" in method:
            while words not in running.until("raised", "inverter-offline")["detail"]:
                pass  # a busy machine may take others offline
        _, errors = running.process.communicate(timeout=60)
    assert running.process.returncode == 3
    assert re.search(words, errors.splitlines()[-1])
    assert (tmp_path / "watchdog").read_bytes()[-1:] == b"."
    if "recorder" not in words:
        rows, _ = read(tmp_path / "recordings")
        assert "internal-error" in [event.name for event in rows[-1].events]
        sent = [astuple(der.setpoint) for der in [row for row in rows if row.sent][-1].ders if der.setpoint]
        own = {(1000 * der.get("fallback_p_kw", 0), 1000 * der.get("fallback_q_kvar", 0)) for der in tables["der"]}
        assert sent and all(any(setpoint == pytest.approx(one) for one in own) for setpoint in sent)


def test_a_taken_port_and_a_disk_that_takes_nothing_are_told_and_control_goes_on(tmp_path, tables):
    (tmp_path / "recordings").touch()
    with socket.create_server(("127.0.0.1", 0)) as squatter:
        address = f"127.0.0.1:{squatter.getsockname()[1]}"
        with controller(tmp_path, tables, status={"listen": address}) as running:
            assert "in use" in running.until("raised", "status-failing")["detail"]
            running.controls()
            squatter.close()
            running.until("cleared", "status-failing")
            with urllib.request.urlopen(f"http://{address}/metrics", timeout=20) as answer:
                assert b'akooc_event_active{der="",event="recorder-failing"} 1' in answer.read()
            (tmp_path / "recordings").unlink()
            running.until("cleared", "recorder-failing")
            running.process.terminate()
            assert running.process.wait(60) == 0
    assert (tmp_path / "watchdog").read_bytes()[-1:] == b"V"


def test_a_second_controller_on_a_copy_of_the_file_yields_until_the_first_is_killed(tmp_path, tables):
    with controller(tmp_path / "first", tables) as first:
        first.controls()
        with controller(tmp_path / "second", tables) as second:
            assert "did not write" in second.until("raised", "another-controller")["detail"]
            first.process.kill()
            assert "another-controller" not in first.process.stdout.read()
            second.until("cleared", "another-controller")
            second.controls()
