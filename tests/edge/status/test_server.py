import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from edge.cycle.lull import Lull
from edge.site.service_tables import split_address
from edge.status.bounded import MAX_CLIENTS
from edge.status.server import MAX_REQUEST_BYTES, Response, Server
from edge.status.summary import Summariser
from tests.edge.cycles import eventually, free_address


def connect(address):
    return socket.create_connection(split_address(address), timeout=20)


def exchange(address, *pieces):
    with connect(address) as connection, connection.makefile("rb") as reply:
        for piece in pieces:
            connection.sendall(piece)
            time.sleep(0.03 * (len(pieces) > 1))
        return reply.read()


@pytest.mark.parametrize(
    ("request_bytes", "code"),
    [
        (b"GET /?from=bookmark HTTP/1.0\n\n", 200),
        (b"GET /absent HTTP/1.1\r\n\r\n", 404),
        (b"GET /../routes.py HTTP/1.1\r\n\r\n", 404),
        (b"POST / HTTP/1.1\r\n\r\n", 405),
        (b"\x16\x03\x01\xff\n\n", 400),
        (b"G" * (MAX_REQUEST_BYTES + 1), 431),
    ],
    ids=range(6),
)
def test_each_kind_of_request_gets_its_code(served, request_bytes, code):
    assert exchange(served.address, request_bytes).startswith(b"HTTP/1.1 %d " % code)


def test_a_request_may_come_in_pieces_and_head_has_no_body(served):
    reply = exchange(served.address, b"HEAD / HT", b"TP/1.1\r\nHost: a\r\n", b"\r\n")
    assert reply.startswith(b"HTTP/1.1 200 ") and reply.endswith(b"\r\n\r\n")


def test_idle_clients_are_capped_and_do_not_lock_out_the_next(served):
    with ExitStack() as stack:
        idle = [stack.enter_context(connect(served.address)) for _ in range(MAX_CLIENTS + 5)]
        assert served.get("/")[0] == 200
        assert [connection.recv(1) for connection in idle[:6]] == [b""] * 6


def test_a_client_that_does_not_read_holds_up_nobody_and_still_gets_all():
    address, body = free_address(), bytes(range(256)) * 40_000
    with (
        Server(address, lambda path: Response(body if path == "/big" else b"ok"), Lull(0.06)),
        connect(address) as slow,
    ):
        slow.sendall(b"GET /big HTTP/1.1\r\n\r\n")
        assert exchange(address, b"GET / HTTP/1.1\r\n\r\n").endswith(b"\r\n\r\nok")
        with slow.makefile("rb") as reply:
            assert reply.read().partition(b"\r\n\r\n")[2] == body


def test_many_viewers_share_a_few_renderings_a_second(served, monkeypatch):
    rendered_at, summary = [], Summariser.summary
    monkeypatch.setattr(Summariser, "summary", lambda self, now: (rendered_at.append(now), summary(self, now))[1])
    with ThreadPoolExecutor(12) as pool:
        assert {code for code, _ in pool.map(served.get, ["/status.json"] * 60)} == {200}
    assert len(rendered_at) - 1 <= 4 * (rendered_at[-1] - rendered_at[0])


def test_an_error_in_one_answer_does_not_end_the_server(served, monkeypatch, caplog):
    monkeypatch.setattr(Summariser, "summary", lambda *_: 1 / 0)
    assert [served.get(path)[0] for path in ("/status.json", "/metrics", "/health")] == [500, 500, 503]
    assert caplog.text.count("Control goes on") == 1
    monkeypatch.undo()
    served.show(served.cycles()[-1])
    assert '"name":"status-failing"' in served.get("/status.json")[1]


def test_a_port_in_use_is_named_and_is_taken_once_it_is_free(served):
    with Server(served.address, lambda _: Response(b"second"), Lull(0.06)) as second:
        assert second.problem == f"cannot listen on {served.address}: Address already in use"
        served.get("/")
        served.stop()
        eventually(lambda: second.problem is None)
        assert served.get("/") == (200, "second")
