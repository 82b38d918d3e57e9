import os
import socket
import uuid
from dataclasses import replace

import pytest

from akooc._files.errors import InputError, LinkError
from tests.edge import cycles as core
from tests.edge.sites import make_site

CYCLES = core.run_core(make_site(), 50)  # 2.94 s from first to last


@pytest.fixture(autouse=True)
def outside_systemd(monkeypatch):
    for variable in ("NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID"):
        monkeypatch.delenv(variable, raising=False)


@pytest.fixture(params=["path", "abstract"])
def systemd(request, tmp_path, monkeypatch):
    """Returns the assignments that have arrived since the last call."""
    monkeypatch.chdir(tmp_path)  # a socket's path is short
    name = "notify" if request.param == "path" else f"@akooc-{uuid.uuid4()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(name.replace("@", "\0"))
        manager.setblocking(False)
        monkeypatch.setenv("NOTIFY_SOCKET", name)
        monkeypatch.setenv("WATCHDOG_USEC", "2000000")

        def heard():
            lines = []
            while True:
                try:
                    lines += manager.recv(4096).decode().split("\n")
                except BlockingIOError:
                    return lines

        yield heard


def observing(tmp_path, **process):
    return core.observing(make_site(process=process), tmp_path / "site.toml")


def show(observe, cycles):
    for cycle in cycles:
        observe(cycle)


def test_systemd_hears_nothing_without_a_cycle_and_ready_with_the_first(systemd, tmp_path):
    with observing(tmp_path) as observe:
        assert systemd() == []
        show(observe, CYCLES[:1])
        ready, status, ping = systemd()
        assert (ready, ping) == ("READY=1", "WATCHDOG=1")
        assert status.startswith("STATUS=waiting")
    assert systemd() == ["STOPPING=1"]


def test_systemd_is_pinged_four_times_in_its_timeout_and_told_each_mode_once(systemd, tmp_path):
    heard = []
    with observing(tmp_path) as observe:
        for cycle in CYCLES:
            show(observe, [cycle])
            heard += systemd()
    assert heard.count("WATCHDOG=1") == 6  # at 0, 0.54, ... 2.7 s
    assert heard.count("READY=1") == 1
    assert sum(line.startswith("STATUS=control") for line in heard) == 1


def test_stopping_is_told_once_and_the_pings_go_on_through_the_ramp(systemd, tmp_path):
    with observing(tmp_path) as observe:
        show(observe, [replace(cycle, inputs=replace(cycle.inputs, stopping=True)) for cycle in CYCLES[20:40]])
    heard = systemd()
    assert (heard.count("STOPPING=1"), heard.count("WATCHDOG=1")) == (1, 3)


def test_a_reason_cannot_add_an_assignment(systemd, tmp_path):
    with observing(tmp_path) as observe:
        show(observe, [replace(CYCLES[0], reason="PMU A\nMAINPID=1")])
        assert systemd() == ["READY=1", "STATUS=waiting: PMU A MAINPID=1", "WATCHDOG=1"]


def test_a_watchdog_meant_for_another_process_is_not_pinged(systemd, tmp_path, monkeypatch):
    monkeypatch.setenv("WATCHDOG_PID", str(os.getpid() + 1))
    with observing(tmp_path) as observe:
        show(observe, CYCLES)
    heard = systemd()
    assert "READY=1" in heard
    assert "WATCHDOG=1" not in heard


def test_a_manager_that_is_gone_costs_one_message_and_no_cycle(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "absent"))
    with observing(tmp_path) as observe:
        show(observe, CYCLES)
    assert caplog.text.count("cannot notify systemd") == 1


@pytest.fixture
def device(tmp_path):
    (tmp_path / "watchdog").touch()
    return tmp_path / "watchdog"


def test_the_hardware_watchdog_is_fed_by_cycles_alone_and_disarmed_by_a_clean_stop(tmp_path, device, caplog):
    with observing(tmp_path, watchdog_device="watchdog") as observe:
        assert device.read_bytes() == b""
        show(observe, CYCLES)
        assert device.read_bytes() == b"." * 10  # at 0, 0.3, ... 2.7 s
    assert device.read_bytes() == b"." * 10 + b"V"
    assert "is not a device, so it will never reset the board" in caplog.text


@pytest.mark.parametrize(
    ("error", "cycles", "written"),
    [(ZeroDivisionError, 0, b""), (KeyboardInterrupt, 1, b"."), (LinkError, 1, b"."), (InputError, 0, b"V")],
)
def test_a_crash_leaves_the_watchdog_armed_and_a_refusal_to_start_does_not(tmp_path, device, error, cycles, written):
    with pytest.raises(error), observing(tmp_path, watchdog_device="watchdog") as observe:
        show(observe, CYCLES[:cycles])
        raise error
    assert device.read_bytes() == written


def test_a_missing_watchdog_is_refused_and_not_created(tmp_path):
    with pytest.raises(InputError, match=r"watchdog_device: .*No such"), observing(tmp_path, watchdog_device="dog"):
        pass
    assert list(tmp_path.iterdir()) == []
