import os
import select
import socket
import threading
import time
import tty
from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st

from akooc._files.errors import InputError
from firmware_bridge.modbus.client import Client
from firmware_bridge.modbus.endpoint import Line, parse_endpoint
from firmware_bridge.modbus.messages import Failure, Request
from tests.firmware_bridge.modbus.peers import closed_port, pymodbus_server, scripted_server

WRITE = Request(16, 100, 2, (1, 2))
READ = Request(3, 100, 1)


def client(url):
    return closing(Client(parse_endpoint(url)))


def tcp_reply(body):
    return lambda request: request[:4] + (len(body) + 1).to_bytes(2) + request[6:7] + body


@pytest.fixture
def pty():
    device, port = os.openpty()
    tty.setraw(port)
    yield device, f"serial://{os.ttyname(port)}?baud=115200"
    os.close(device)
    os.close(port)


def test_it_writes_and_reads_a_stock_pymodbus_server():
    with pymodbus_server({100: 0, 101: 0}) as (url, writes), client(url) as link:
        assert link.ask(1, WRITE, 5) == ()
        assert link.ask(1, Request(6, 101, 1, (7,)), 5) == ()
        assert link.ask(1, Request(3, 100, 2), 5) == (1, 7)
        refused = link.ask(1, Request(16, 500, 1, (1,)), 5)
    assert writes == [(16, 100, (1, 2)), (6, 101, (7,))]
    assert refused.kind == "refused"
    assert str(refused) == "the write of register 500 was refused with exception 2 (illegal address)"


def test_a_silent_peer_gets_each_write_once_and_on_a_new_connection():
    with scripted_server(lambda _: b"") as (address, connections), client(f"tcp://{address}") as link:
        outcomes = [link.ask(1, WRITE, 0.2) for _ in range(2)]
    assert [str(outcome) for outcome in outcomes] == ["no reply within 200 ms"] * 2
    assert [len(b"".join(pieces)) for pieces in connections] == [17, 17]


@pytest.mark.parametrize(
    ("request_", "body"),
    [
        (WRITE, "10 0065 0002"),  # another address
        (WRITE, "10 0064 0001"),  # another count
        (WRITE, "06 0064 0001"),  # another function
        (Request(6, 100, 1, (5,)), "06 0064 0006"),  # another value
        (READ, "03 04 0001 0002"),  # too many registers
    ],
)
def test_a_reply_that_does_not_match_is_a_failure(request_, body):
    with scripted_server(tcp_reply(bytes.fromhex(body))) as (address, _), client(f"tcp://{address}") as link:
        assert "does not match" in str(link.ask(1, request_, 5))


def test_a_gateways_exception_counts_as_silence():
    with scripted_server(tcp_reply(b"\x83\x0b")) as (address, _), client(f"tcp://{address}") as link:
        assert link.ask(1, READ, 5).kind == "silent"


def test_an_exception_whose_length_is_counted_one_short_is_a_refusal():
    with scripted_server(lambda sent: sent[:4] + b"\0\2\1\x83\2") as (address, _), client(f"tcp://{address}") as link:
        assert link.ask(1, READ, 5).code == 2


@pytest.mark.parametrize("before", ["00 ff", "02 03 02 0001 3d84", "01 03 02 0001 0000"])
def test_noise_another_units_reply_and_a_damaged_one_are_passed_over_on_rtu(before):
    heard = bytes.fromhex(f"{before} 01 03 02 0002 3985")
    with scripted_server(lambda _: heard) as (address, _), client(f"rtu+tcp://{address}") as link:
        assert link.ask(1, READ, 5) == (2,)


@pytest.mark.parametrize(("scheme", "heard"), [("tcp", "01 83 02 c0f1"), ("rtu+tcp", "0001 0000 0003 01 83 02")])
def test_the_other_framing_is_named(scheme, heard):
    with scripted_server(lambda _: bytes.fromhex(heard)) as (address, _), client(f"{scheme}://{address}") as link:
        assert "check the framing" in str(link.ask(1, READ, 0.3))


def test_each_address_of_a_name_is_tried_within_one_request(monkeypatch):
    with closed_port() as dead, scripted_server(tcp_reply(b"\3\2\0\7")) as (live, _):
        found = [(socket.AF_INET, 0, 0, "", ("127.0.0.1", int(each.rpartition(":")[2]))) for each in (dead, live)]
        monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: found)
        with client("tcp://localhost") as link:
            assert link.ask(1, READ, 5) == (7,)


def test_a_request_past_its_time_is_not_sent():
    with pymodbus_server({100: 0, 101: 0}) as (url, writes), client(url) as link:
        assert link.ask(1, WRITE, 5, expires_at=time.monotonic() - 0.001).kind == "expired"
        assert link.ask(1, READ, 5) == (0,)
    assert not writes


def test_a_refused_connection_and_a_missing_port_are_named(tmp_path):
    with closed_port() as url, client(url) as link:
        assert str(link.ask(1, READ, 1)) == f"cannot connect to {url}: Connection refused"
    with client(f"serial://{tmp_path}/tty?baud=9600") as link:
        assert str(link.ask(1, READ, 1)) == f"cannot open serial://{tmp_path}/tty: No such file or directory"


def test_a_serial_port_has_one_user(pty):
    with client(pty[1]) as first, client(pty[1]) as second:
        first.ask(1, READ, 0.001)
        assert "another program has the port open" in str(second.ask(1, READ, 0.001))


def test_a_late_rtu_reply_is_not_taken_for_the_next_one(pty):
    device, url = pty

    def answer_in_two_pieces():
        select.select([device], [], [], 5)
        os.write(device, bytes.fromhex("01 03 02"))
        time.sleep(0.005)
        os.write(device, bytes.fromhex("0002 3985"))

    with client(url) as link:
        assert link.ask(1, Request(3, 0, 1), 0.01).kind == "silent"
        assert os.read(device, 64) == bytes.fromhex("01 03 0000 0001 840a")
        os.write(device, bytes.fromhex("01 03 02 0001 7984"))
        time.sleep(0.05)
        threading.Thread(target=answer_in_two_pieces).start()
        assert link.ask(1, Request(3, 0, 1), 5) == (2,)


@pytest.mark.parametrize("cuts", [(), (8,), (3,), (3, 8, 11)])
def test_an_adapters_echo_is_no_reply(pty, cuts):
    device, url = pty
    write = Request(6, 1, 1, (3,))
    read_frame, write_frame = bytes.fromhex("01 03 0000 0001 840a"), bytes.fromhex("01 06 0001 0003 980b")

    def ask(request, heard, timeout_s):
        def line():
            select.select([device], [], [], 5)
            os.read(device, 64)
            for start, end in zip((0, *cuts), (*cuts, None), strict=True):
                os.write(device, heard[start:end])
                time.sleep(0.003)

        thread = threading.Thread(target=line)
        thread.start()
        outcome = link.ask(1, request, timeout_s)
        thread.join()
        return outcome

    with client(url) as link:
        assert ask(Request(3, 0, 1), read_frame + bytes.fromhex("01 03 02 0002 3985"), 5) == (2,)
        assert ask(write, write_frame * 2, 5) == ()
        assert ask(write, write_frame, 0.1).timed_out  # a dead unit
        assert ask(Request(3, 0, 1), bytes.fromhex("01 03 02 0002 3985"), 5) == (2,)  # another adapter
        assert ask(write, write_frame, 5) == ()


def test_a_late_tcp_reply_is_not_taken_for_the_next_one():
    held = []

    def reply(request):
        held.append(tcp_reply(bytes([3, 2, 0, len(held)]))(request))
        return held[0][:5] if len(held) == 1 else held[0][5:] + held[1]

    with scripted_server(reply) as (address, connections), client(f"tcp://{address}") as link:
        assert link.ask(1, READ, 0.1).timed_out
        assert link.ask(1, READ, 5) == (1,)
    assert len(connections) == 1


def test_a_name_is_looked_up_again_when_its_old_address_accepts_and_never_answers(monkeypatch):
    for module in ("client", "connection"):
        monkeypatch.setattr(f"firmware_bridge.modbus.{module}.SETTLE_S", 0.1)
    with scripted_server(lambda _: b"") as (old, _), scripted_server(tcp_reply(b"\3\2\0\7")) as (new, _):
        ports = iter([int(each.split(":")[1]) for each in (old, *[new] * 20)])
        found = socket.AF_INET, socket.SOCK_STREAM, 0, ""
        monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: [(*found, ("127.0.0.1", next(ports)))])
        with client("tcp://localhost") as link:
            outcomes = [link.ask(1, READ, 0.06) for _ in range(10)]
    assert isinstance(outcomes[0], Failure)
    assert (7,) in outcomes


@pytest.mark.parametrize("scheme", ["tcp", "rtu+tcp"])
def test_arbitrary_replies_never_raise_or_stall(scheme):
    replies = [lambda _: b""]

    @given(st.binary(max_size=300), st.integers(0, 255), st.booleans())
    def check(data, function, framed):
        replies[0] = tcp_reply(bytes([function]) + data[:250]) if framed else lambda _: bytes([1, function]) + data
        outcome = link.ask(1, READ, 0.003)
        assert isinstance(outcome, Failure) or len(outcome) == 1

    with scripted_server(lambda piece: replies[0](piece)) as (address, _), client(f"{scheme}://{address}") as link:
        check()


@pytest.mark.parametrize(("baud", "expected_ms"), [(9600, 42), (19200, 23), (115200, 11)])
def test_the_wire_time_of_a_four_register_write(baud, expected_ms):
    assert round(1000 * Line(baud, "E").exchange_s(Request(16, 0, 4, (0,) * 4))) == expected_ms


def test_urls_that_name_one_endpoint_are_equal():
    assert parse_endpoint("tcp://Gateway") == parse_endpoint(" TCP://gateway:502/ ")
    assert str(parse_endpoint("tcp://[::1]:1502")) == "tcp://[::1]:1502"
    assert parse_endpoint("serial:///dev/ttyS1?baud=9600&parity=even&stop_bits=2").line == Line(9600, "E", 2)


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("localhost:502", "use tcp://"),
        ("udp://localhost", "use tcp://"),
        ("tcp://localhost:99999", "out of range"),
        ("rtu+tcp://localhost", "no usual port"),
        ("serial:///dev/ttyS1", "give the port and its rate"),
        ("serial:///dev/ttyS1?baudrate=9600", "'baudrate' is not one of its options"),
        ("serial:///dev/ttyS1?baud=9600&parity=X", "parity must be"),
    ],
)
def test_a_bad_url_is_explained(url, cause):
    with pytest.raises(InputError, match=cause):
        parse_endpoint(url)


@given(
    st.sampled_from(["", "tcp://", "serial://", "rtu+tcp://h:1?baud=", "serial:///x?baud=300&turnaround_ms="]),
    st.text(),
)
def test_any_text_is_an_endpoint_or_an_input_error(start, rest):
    try:
        assert parse_endpoint(start + rest).host
    except InputError as error:
        assert "is not a Modbus address" in str(error)


def test_a_device_that_numbers_every_reply_0_is_trusted_only_while_it_owes_none():
    replies = iter([b"\3\2\0\1", None, b"\3\2\0\2"])

    def reply(request):
        return b"\0\0" + tcp_reply(body)(request)[2:] if (body := next(replies)) else b""

    with scripted_server(reply) as (address, _), client(f"tcp://{address}") as link:
        assert link.ask(1, READ, 5) == (1,)
        assert link.ask(1, READ, 0.1).timed_out
        assert link.ask(1, READ, 5).kind == "broken"
