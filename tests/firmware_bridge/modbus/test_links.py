"""One thread serves every link, so nothing that one device does may keep another waiting."""

import os
import select
import socket
import struct
import threading
import time
import tty
from contextlib import ExitStack, closing

import pytest

from firmware_bridge import serial_port
from firmware_bridge.modbus.addresses import RegisterBit
from firmware_bridge.modbus.bus import Buses
from firmware_bridge.modbus.inverters import Setpoint
from firmware_bridge.modbus.links import Links
from firmware_bridge.network import Resolver
from tests.edge.cycles import eventually
from tests.firmware_bridge.modbus.peers import inverter, pymodbus_server, scripted_server
from tests.firmware_bridge.modbus.test_profile import PLAIN

WANTED = Setpoint(20_000, 0)


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def links_to(stack, tmp_path):
    def links_to(*urls, timeout_s=60, **settings):
        (tmp_path / "plain.toml").write_text(PLAIN)
        keys = {"profile": str(tmp_path / "plain.toml"), "timeout_s": min(timeout_s, 10), **settings}
        inverters = [inverter(url, str(number), **keys) for number, url in enumerate(urls)]
        return stack.enter_context(closing(Links(Buses(inverters, [], 0.06))))

    return links_to


def offer_until(links, done):
    deadline = time.monotonic() + 8
    while not done(statuses := links.status(now := time.monotonic())):
        assert now < deadline, statuses
        links.offer([WANTED] * len(statuses), now)
        links.sleep(0.005)
    return statuses


@pytest.fixture
def hang(stack):
    """A call that does not return while the test lasts."""
    over = threading.Event()
    stack.callback(over.set)

    def hang(*_, **__):
        over.wait(60)
        raise OSError

    return hang


def never_accepts(stack):
    """A listener whose queue is full lets further connects wait."""
    listener = stack.enter_context(socket.create_server(("127.0.0.1", 0), backlog=0))
    stack.enter_context(socket.create_connection(listener.getsockname()))
    return f"tcp://127.0.0.1:{listener.getsockname()[1]}"


def test_devices_that_never_answer_or_accept_keep_no_other_waiting(stack, links_to):
    url, writes = stack.enter_context(pymodbus_server(dict.fromkeys(range(4), 0)))
    mute, _ = stack.enter_context(scripted_server(lambda _: b""))
    half, _ = stack.enter_context(scripted_server(lambda request: request[:5]))
    device, port = os.openpty()
    stack.callback(os.close, device), stack.callback(os.close, port)
    tty.setraw(port)
    line = f"serial://{os.ttyname(port)}?baud=115200"
    links = links_to(f"tcp://{mute}", f"tcp://{half}", never_accepts(stack), line, url)
    statuses = offer_until(links, lambda statuses: statuses[-1].writes >= 5 and select.select([device], [], [], 0)[0])
    assert [status.failures for status in statuses] == [0] * 5  # so the others' first waits are not over yet
    assert writes[0] == (16, 0, (0, 20_000, 0, 0))


def test_a_name_server_or_a_serial_adapter_that_hangs_takes_only_its_own_devices(stack, links_to, monkeypatch, hang):
    url, _ = stack.enter_context(pymodbus_server(dict.fromkeys(range(4), 0)))
    look_up = socket.getaddrinfo
    monkeypatch.setattr(
        socket, "getaddrinfo", lambda host, *a, **k: (hang if "." not in host else look_up)(host, *a, **k)
    )
    monkeypatch.setattr(serial_port, "open_port", hang)
    links = links_to("tcp://localhost:1", "serial:///dev/no-such-port?baud=115200", url)
    statuses = offer_until(links, lambda statuses: all(status.failures or status.writes for status in statuses))
    assert [status.problem for status in statuses] == [
        "cannot connect to tcp://localhost:1: timed out",
        "cannot open serial:///dev/no-such-port: timed out",
        None,
    ]


def test_a_name_server_that_has_gone_silent_does_not_hold_up_a_reconnection(monkeypatch, hang):
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: [(socket.AF_INET, 0, 0, "", ("127.0.0.1", 502))])
    resolver = Resolver("inverter", 502)
    eventually(resolver.address)
    monkeypatch.setattr(socket, "getaddrinfo", hang)
    resolver.doubt()
    assert resolver.address() == ("127.0.0.1", 502)


def test_a_connect_that_gets_no_answer_times_out(stack, links_to):
    url = never_accepts(stack)
    (status,) = offer_until(links_to(url, timeout_s=0.02), lambda statuses: statuses[0].failures)
    assert status.problem == f"cannot connect to {url}: timed out"


def test_a_connection_that_the_device_closes_while_idle_is_made_anew_without_a_failure(stack):
    listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
    listener.settimeout(10)
    bit = RegisterBit(url=f"tcp://127.0.0.1:{listener.getsockname()[1]}", address=0, timeout_s=10)
    buses, requests = Buses([], [bit], 0.06), []
    links = stack.enter_context(closing(Links(buses)))
    for word in (1, 0):
        while not select.select([listener], [], [], 0)[0]:
            links.sleep(0.005)
        with listener.accept()[0] as connection:
            links.wait(time.monotonic() + 10, [connection.fileno()])
            requests.append(connection.recv(64))
            connection.sendall(requests[-1][:4] + struct.pack(">HBBBH", 5, 1, 3, 2, word))
        while links.bits(-1.0) != (bool(word),):
            links.sleep(0.005)
    assert buses.buses[0].units[0].offline is None
    assert [request[:2] for request in requests] == [b"\0\1"] * 2  # none went to the closed connection


def test_a_reply_that_is_found_after_a_stall_counts_but_does_not_pass_for_a_new_one(stack, links_to):
    url, writes = stack.enter_context(pymodbus_server(dict.fromkeys(range(4), 0)))
    links = links_to(url, timeout_s=0.3)
    offer_until(links, lambda statuses: statuses[0].writes)
    while not writes or writes[-1][2] != (0, 7, 0, 0):  # until one leaves in `offer`, so that its reply lies unread
        links.offer([None], time.monotonic())
        links.sleep(0.05)
        links.offer([Setpoint(7, 0)], time.monotonic())
        stalled_at = time.monotonic()
        time.sleep(0.4)
    links.sleep(0.0)
    (status,) = links.status(time.monotonic())
    assert status.setpoint == Setpoint(7, 0)
    assert status.written_at <= stalled_at + 0.3


def test_a_last_setpoint_that_has_to_wait_still_leaves_at_a_close(stack, links_to):
    url, writes = stack.enter_context(pymodbus_server(dict.fromkeys(range(4), 0)))
    links = links_to(url)
    offer_until(links, lambda statuses: statuses[0].writes)
    links.offer([WANTED], time.monotonic())
    links.offer([Setpoint(7, 0)], time.monotonic() + 5)  # behind the one in flight, and good for long
    links.close()
    assert writes[-1] == (16, 0, (0, 7, 0, 0))
