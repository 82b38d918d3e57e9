import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from edge.site.service_tables import split_address
from edge.status.bounded import MAX_CLIENTS, Server
from edge.status.server import MAX_REQUEST_BYTES
from edge.status.summary import Status
from tests.cli import akooc
from tests.edge.cycles import eventually, observing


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


def test_a_client_that_does_not_read_holds_up_nobody_and_still_gets_all(served, monkeypatch):
    body = "0123456789" * 1_000_000
    monkeypatch.setattr(Status, "for_the_page", lambda *_: body)
    with connect(served.address) as slow:
        slow.sendall(b"GET /page.json HTTP/1.1\r\n\r\n")
        assert served.get("/health") == (503, "waiting\n")
        with slow.makefile("rb") as reply:
            assert reply.read().partition(b"\r\n\r\n")[2] == body.encode()


def test_a_silent_client_is_hung_up_on(served, monkeypatch):
    monkeypatch.setattr(Server, "timeout_s", 0.0)
    with connect(served.address) as silent:
        assert silent.recv(1) == b""


def test_many_viewers_share_a_few_renderings_a_second(served, monkeypatch):
    rendered_at, summary = [], Status.summary
    monkeypatch.setattr(Status, "summary", lambda self, now: (rendered_at.append(now), summary(self, now))[1])
    with ThreadPoolExecutor(12) as pool:
        assert {code for code, _ in pool.map(served.get, ["/status.json"] * 60)} == {200}
    assert len(rendered_at) - 1 <= 4 * (rendered_at[-1] - rendered_at[0])


def test_an_error_in_one_answer_does_not_end_the_server(served, monkeypatch, caplog):
    monkeypatch.setattr(Status, "summary", lambda *_: 1 / 0)
    assert [served.get(path)[0] for path in ("/status.json", "/metrics", "/health")] == [500, 500, 503]
    assert eventually(lambda: caplog.text.count("Control goes on")) == 1
    monkeypatch.undo()
    served.show(served.cycles()[-1])
    assert '"name":"status-failing"' in served.get("/status.json")[1]


def test_a_port_in_use_is_named_and_is_taken_once_it_is_free(served, tmp_path):
    (path := tmp_path / "second.toml").write_text("format = 1\n")
    with observing(served.site.model_copy(update={"name": "second"}), path) as observe:
        observe(served.cycles()[-1])
        assert f"cannot listen on {served.address}: Address already in use" in akooc("status", path)[1]
        served.get("/")
        served.stop()
        eventually(lambda: akooc("status", served.address)[1].startswith("second"))
