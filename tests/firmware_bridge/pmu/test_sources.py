"""Sources against sockets and ptys that the test itself drives."""

import os
import socket
import threading
import time
import tty
from contextlib import ExitStack, closing

import pytest

from akooc._files.errors import InputError
from akooc._files.toml import validate
from firmware_bridge.pmu.source import PmuSettings
from firmware_bridge.pmu.sources import open_source
from tests.firmware_bridge.c37118.wire import cfg2, data

OFF, ON, CFG2 = 1, 2, 5


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def source_at(stack, url, **keys):
    return stack.enter_context(closing(open_source(PmuSettings(name="pmu", url=url, **{"stream_id": 7} | keys))))


def bound(stack, kind, host="127.0.0.1"):
    link = stack.enter_context(socket.socket(socket.AF_INET, kind))
    link.settimeout(10)
    link.bind((host, 0))
    return link, link.getsockname()[1]


def poll_until(source, done, now=0.0):
    """The source's clock all but stands still, so a busy machine causes no retry."""
    frames, deadline = [], time.monotonic() + 10
    while True:
        frames += source.poll(now + 1e-7 * time.monotonic() % 1e-3)
        if done(frames):
            return frames
        assert time.monotonic() < deadline, source.problem
        time.sleep(0.001)


def code(command):
    return int.from_bytes(command[14:16])


def test_tcp_reconnects_and_carries_nothing_over(stack):
    server, port = bound(stack, socket.SOCK_STREAM)
    source = source_at(stack, f"tcp://localhost:{port}")
    poll_until(source, lambda _: "refused" in source.problem)
    assert source.problem == f"tcp://localhost:{port}: connection refused"
    server.listen()
    source = source_at(stack, f"tcp://127.0.0.1:{port}")
    for now, names, rest in ((1, ["V", "I"], b""), (2, ["I", "V"], data()[20:])):
        source.poll(now)
        with server.accept()[0] as link:
            assert code(link.recv(18)) == CFG2
            link.sendall(rest + data() + cfg2(names))
            assert poll_until(source, lambda _: source.configuration, now) == []
            assert code(link.recv(18)) == ON
            link.sendall(data() + data()[:20])
            (frame,) = poll_until(source, len, now)
            assert [channel.name for channel in frame.configuration.stations[0].phasors] == names
            assert source.problem is None
        poll_until(source, lambda _: source.problem, now)
        assert "closed the connection" in source.problem


def test_a_silent_connection_is_made_anew(stack):
    server, port = bound(stack, socket.SOCK_STREAM)
    server.listen()
    source = source_at(stack, f"tcp://127.0.0.1:{port}")
    for now in (0.0, 2.1, 2.7):
        source.poll(now)
    for _ in range(2):
        assert code(stack.enter_context(server.accept()[0]).recv(18)) == CFG2
    assert "no answer to the configuration request for stream id 7" in source.problem


def test_a_slow_name_server_never_blocks_a_poll(stack, monkeypatch):
    answered = threading.Event()

    def look_up(*_, **__):
        answered.wait(10)
        raise socket.gaierror

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    source = source_at(stack, "tcp://pmu.invalid")
    assert (source.poll(0.0), source.problem) == ([], "tcp://pmu.invalid: connecting")
    answered.set()
    poll_until(source, lambda _: "cannot find the host 'pmu.invalid'" in source.problem)


def test_commanded_udp_takes_data_from_any_port_of_the_device_and_switches_it_off_at_the_end(stack):
    (device, port), (other_port, _) = bound(stack, socket.SOCK_DGRAM), bound(stack, socket.SOCK_DGRAM)
    neighbour, _ = bound(stack, socket.SOCK_DGRAM, "127.0.0.2")
    source = source_at(stack, f"udp://127.0.0.1:{port}")
    source.poll(0.0)
    command, client = device.recvfrom(100)
    device.sendto(cfg2(), client)
    poll_until(source, lambda _: source.configuration)
    neighbour.sendto(data(hz=51), client)
    other_port.sendto(data(hz=49), client)
    assert [frame.stations[0].frequency_hz for frame in poll_until(source, len)] == [49]
    source.close()
    assert [code(command), code(device.recv(100)), code(device.recv(100))] == [CFG2, ON, OFF]


def test_spontaneous_senders_share_a_port_and_others_are_ignored_and_named(stack):
    placeholder, port = bound(stack, socket.SOCK_DGRAM)
    url, hosts = f"udp://127.0.0.1:{port}", ["127.0.0.1", "127.0.0.2", "127.0.0.3"]
    senders = [bound(stack, socket.SOCK_DGRAM, host)[0] for host in hosts]
    first, second = (source_at(stack, url, senders=[host]) for host in hosts[:2])
    first.poll(0.0)
    assert f"cannot listen on 127.0.0.1 port {port}: Address already in use" in first.problem
    placeholder.close()
    first.poll(1.0), second.poll(1.0)
    senders[2].sendto(cfg2() + data(hz=52), ("127.0.0.1", port))
    poll_until(first, lambda _: "datagrams from 127.0.0.3 are ignored" in first.problem, 1)
    for hz, sender in zip((50, 51), senders, strict=False):
        sender.sendto(cfg2() + data(hz=hz), ("127.0.0.1", port))
    assert [[f.stations[0].frequency_hz for f in poll_until(s, len, 1)] for s in (first, second)] == [[50], [51]]
    assert first.fileno() == second.fileno() is not None  # so that a frame of either can start a cycle


def test_serial_drops_what_the_port_held_and_names_what_is_wrong(stack, tmp_path):
    master, slave = os.openpty()
    stack.callback(os.close, slave)
    tty.setraw(slave)
    os.write(master, cfg2() + data(hz=45))
    url = f"serial://{os.ttyname(slave)}?baud=57600"
    source, rival = source_at(stack, url), source_at(stack, url)
    assert poll_until(source, lambda _: source.fileno()) == []
    assert code(os.read(master, 18)) == CFG2
    os.write(master, b"\x55" * 50)
    poll_until(source, lambda _: "not C37.118 frames" in source.problem)
    os.write(master, cfg2() + data())
    assert [frame.stations[0].frequency_hz for frame in poll_until(source, len)] == [50]
    poll_until(rival, lambda _: "another program has the port open" in rival.problem)
    os.close(master)
    poll_until(source, lambda _: source.problem)
    absent = source_at(stack, f"serial://{tmp_path}/ttyUSB0")
    poll_until(absent, lambda _: absent.problem == f"serial://{tmp_path}/ttyUSB0: no such file or directory")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"url": "127.0.0.1:4712"}, "url: '127.0.0.1:4712' is not of the form tcp://HOST:PORT"),
        ({"url": "tcp://127.0.0.1:99999"}, "the port must be a number from 1 to 65535"),
        ({"url": "tcp://[::1"}, "is not of the form"),
        ({"url": "serial:///dev/x?baudrate=9600"}, "unknown option 'baudrate'; serial takes baud, parity"),
        ({"url": "serial:///dev/x?baud=fast"}, "baud must be a whole number"),
        ({"url": "udp://0.0.0.0:4713"}, "name the IP addresses of the senders"),
        ({"url": "udp://:4713"}, "to listen"),
        ({"url": "tcp://127.0.0.1", "senders": ["127.0.0.1"]}, "needs a udp:// URL"),
        ({"url": "udp://0.0.0.0", "senders": ["pmu1"]}, "senders: 'pmu1' does not appear to be an IPv4"),
    ],
)
def test_a_wrong_address_is_refused_with_its_cause(keys, message):
    with pytest.raises(InputError, match=message):
        validate(PmuSettings, {"name": "pmu", **keys}, "site.toml")
