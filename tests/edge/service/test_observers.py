import gc
import socket
import time
import weakref
from types import SimpleNamespace

import pytest

from edge.service.ring import CycleRing
from edge.site.service_tables import split_address
from tests.edge.cycles import eventually, free_address, observing, run_core
from tests.edge.recording.recordings import read
from tests.edge.sites import make_site


class Knot:
    def __init__(self):
        self.itself = self


def test_garbage_is_left_to_the_service_thread_and_then_goes(tmp_path, monkeypatch):
    monkeypatch.setattr("edge.service.observers.COLLECT_GARBAGE_S", 0.0)
    with observing(make_site(), tmp_path / "site.toml"):
        knot = weakref.ref(Knot())
        assert not gc.isenabled()
        eventually(lambda: knot() is None)
    assert gc.isenabled()


def test_recording_and_serving_leave_no_garbage_to_collect(tmp_path):
    site = make_site(recorder={"flush_s": 0.1}, status={"listen": (address := free_address())})
    first, *cycles = run_core(site, 30, time.monotonic() + 60)

    def show(some):
        for cycle in some:
            observe(cycle)
        for path in ("page.json", "metrics"):
            with socket.create_connection(split_address(address), 20) as viewer, viewer.makefile("rb") as reply:
                viewer.sendall(f"GET /{path} HTTP/1.0\n\n".encode())
                assert reply.read().startswith(b"HTTP/1.1 200")

    with observing(site, tmp_path / "site.toml") as observe:
        show([first])
        eventually(lambda: any(path.stat().st_size for path in tmp_path.glob("recordings/*")))
        gc.collect()
        show(cycles)
        eventually(lambda: len(read(tmp_path / "recordings")[0]) == 30)
        assert gc.collect() == 0


def test_a_service_thread_that_stands_still_costs_the_oldest_cycles_and_the_recording_shows_the_gap(
    tmp_path, monkeypatch
):
    site, held = make_site(recorder={}), [True]
    monkeypatch.setattr(CycleRing, "wait_for_idle_time", lambda _: eventually(lambda: not held))
    (cycle,) = run_core(site, 1)
    with observing(site, tmp_path / "site.toml") as observe:
        for _ in range(1000):
            observe(cycle)
        held.clear()
    rows, _ = read(tmp_path / "recordings")
    assert [row.cycle for row in rows] == list(range(1000 - 167, 1000))  # 10 s of 60 ms
    assert rows[-1].wall_s == pytest.approx(time.time(), abs=60)


def test_a_backlog_keeps_the_newest_model_and_few_others():
    ring, cycles = CycleRing(0.06), run_core(make_site(control={"law": "akooc"}), 150)
    arrays = [weakref.ref(cycle.proposal.model.coming) for cycle in cycles if cycle.proposal]
    for cycle in cycles:
        ring.append(cycle)
    del cycles
    assert len(arrays) > 130
    assert arrays[-1]() is not None
    assert sum(array() is not None for array in arrays) <= 50


@pytest.mark.parametrize(
    ("took_ms", "after_ms", "wait_ms"),
    [(3, 5, 7), (3, 13, 0), (3, 32, 0), (3, 34, 38), (3, 59, 13), (3, 80, 6), (3, 6020, 0), (22, 30, 0), (50, 55, 0)],
)
def test_other_work_waits_until_the_setpoints_have_left_and_stops_well_before_the_next_cycle(
    took_ms, after_ms, wait_ms, monkeypatch
):
    ring = CycleRing(0.06)
    with monkeypatch.context() as patch:
        patch.setattr("time.monotonic", lambda: 100.0 + took_ms / 1000)
        ring.append(SimpleNamespace(inputs=SimpleNamespace(now=100.0), setpoints=()))
    assert ring.busy_for_s(100.0 + after_ms / 1000) == pytest.approx(wait_ms / 1000)
