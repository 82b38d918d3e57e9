"""mbpoll is the master, and the addresses and scales are those of docs/scada.md."""

import itertools
import random
import re
import shutil
import signal
import socket
import struct
import subprocess
import threading
import time
from contextlib import contextmanager

import pytest
import tomli_w

from tests.cli import akooc
from tests.edge.cycles import eventually, free_address
from tests.edge.orders.running import events, running, site_file
from tests.edge.sites import der_table, site_tables
from tests.hil.processes import started

pytestmark = pytest.mark.skipif(not shutil.which("mbpoll"), reason="mbpoll is not on PATH")


class Master:
    def __init__(self, path, port, cycles):
        self.path, self.port, self.cycles = path, port, cycles

    def _poll(self, address, *arguments):
        command = ["mbpoll", "-p", self.port, "-0", "-1", "-o", "10", "-r", address, *arguments]
        return subprocess.run(list(map(str, command)), capture_output=True, text=True)

    def read(self, address, count=1, kind="4"):
        said = self._poll(address, "-c", count, "-t", kind, "-B", "127.0.0.1").stdout
        return [int(value) for value in re.findall(r"^\[\d+\]:\s+(-?\d+)", said, re.MULTILINE)]

    def write(self, address, *values, kind="4"):
        """What went wrong, if anything."""
        return self._poll(address, "-t", kind, "-B", "127.0.0.1", "--", *values).stderr.lower()

    def finds(self, values):
        return eventually(lambda: self.cycles[-1].inputs.orders.values == values)


@contextmanager
def master(folder, **keys):
    address = free_address()
    path = site_file(folder, scada={"listen": address, **keys})
    with running(path) as cycles:
        yield Master(path, int(address.partition(":")[2]), cycles)


@pytest.mark.parametrize("writers", [[], ["192.0.2.7"]])
def test_the_state_can_be_read_and_an_unlisted_address_cannot_write(tmp_path, writers):
    with master(tmp_path, writers=writers) as scada:
        eventually(lambda: scada.read(6, 5) == [50_000, 10_000, 2, 50_000, 10_000])
        assert scada.read(0, 2, "3") == [1, 4]
        assert scada.read(124, 2, "4:int") == pytest.approx([40_000, 10_000], abs=2)
        assert scada.read(180) == []
        assert "illegal function" in scada.write(10_000, 1, 1)


def test_orders_need_a_heartbeat_and_act_together_or_not_at_all(tmp_path):
    with master(tmp_path, writers=["127.0.0.1"], heartbeat_s=600) as scada:
        assert "illegal function" in scada.write(10_002, 50_200)
        assert "illegal data value" in scada.write(10_000, 1, 0, 50_200, 12_000)
        assert "illegal data address" in scada.write(6, 1) and "illegal data address" in scada.write(10_013, 1)
        assert "illegal data value" in scada.write(10_012, 1)
        assert not (scada.write(10_013, -12_500, kind="4:int") or scada.write(10_012, 1) or scada.write(10_015, 1))
        assert scada.finds({"der.A.p_kw": -12.5, "der.B.in_service": False})
        assert not scada.write(10_010, *scada.read(10_010, 20))
        assert not scada.write(10_011, 250, 0)
        assert scada.finds({"der.A.share": 2.5, "der.B.in_service": False})


def test_a_frozen_heartbeat_ends_the_masters_orders_and_uncovers_the_operators(tmp_path):
    with master(tmp_path, writers=["127.0.0.1"], heartbeat_s=1.5) as scada:
        akooc("set", scada.path, "frequency_hz=49.9", "mode=shadow", "der.A.in_service=false")
        local = {"frequency_hz": 49.9, "mode": "shadow", "der.A.in_service": False}
        assert "illegal data value" in scada.write(10_000, 1, 2)
        assert not scada.write(10_000, 2, 0, 50_200, 10_200, *[0] * 7)
        assert scada.finds(local | {"frequency_hz": 50.2, "voltage_pu": 1.02})
        eventually(lambda: "illegal function" in scada.write(10_000, 2, 0, 50_200, 10_200))
        assert scada.finds(local)
        eventually(lambda: "scada-silent" in akooc("status", scada.path)[1])


def test_a_power_that_was_refused_or_has_outlived_the_heartbeat_is_never_ordered(tmp_path):
    with master(tmp_path, writers=["127.0.0.1"], heartbeat_s=600) as scada:
        assert "illegal function" in scada.write(10_013, 5_000, kind="4:int")
        assert not (scada.write(10_000, 1) or scada.write(10_013, 10_000, kind="4:int"))
        minus_40_kw = 0xFFFF, 0x63C0
        assert "illegal data value" in scada.write(10_011, 20_000, 0, *minus_40_kw)
        assert not scada.write(10_012, 1)
        assert scada.finds({"der.A.p_kw": 10.0})
    with master(tmp_path / "brief", writers=["127.0.0.1"], heartbeat_s=0.5) as scada:
        assert not scada.write(10_000, 1, *[0] * 13, 10_000)
        eventually(lambda: not scada.read(4)[0] & 1 << 4)
        assert "illegal data value" in scada.write(10_000, 2, *[0] * 11, 1)


def test_a_master_that_rewrites_its_table_undoes_no_later_order_even_after_a_restart(tmp_path):
    keys = {"writers": ["127.0.0.1"], "heartbeat_s": 600}
    table = [0, 50_200, 10_200, *[0] * 8, 1, 0, 10_000]  # and 10 kW from A
    local = {"frequency_hz": 49.9, "der.A.share": 2}

    def stand_after(scada, beat, table):
        assert not scada.write(10_000, beat, *table)
        assert akooc("set", scada.path, "resync=default")[0] == 0  # which waits for a cycle
        return scada.cycles[-1].inputs.orders.values

    with master(tmp_path, **keys) as scada:
        assert stand_after(scada, 1, table) == {"frequency_hz": 50.2, "voltage_pu": 1.02, "der.A.p_kw": 10}
        akooc("set", scada.path, "frequency_hz=49.9", "voltage_pu=default", "der.A.share=2")
        assert stand_after(scada, 2, table) == local
    with master(tmp_path, **keys) as scada:
        assert stand_after(scada, 3, table) == local
        table[2] = 10_100
        assert stand_after(scada, 4, table) == local | {"voltage_pu": 1.01}
        akooc("set", scada.path, "frequency_hz=default")
        assert stand_after(scada, 5, table) == {"frequency_hz": 50.2, "voltage_pu": 1.01, "der.A.share": 2}


@pytest.mark.realtime
def test_a_stall_of_the_controller_is_not_the_masters_silence(tmp_path):
    address, path, beats = free_address(), tmp_path / "site.toml", itertools.count(1)
    scada = Master(path, int(address.partition(":")[2]), [])
    with socket.socket() as nobody:
        nobody.bind(("127.0.0.1", 0))
        url = f"tcp://127.0.0.1:{nobody.getsockname()[1]}"
        ders = [der_table(name, inverter={"url": url, "unit": unit}) for unit, name in enumerate("AB", 1)]
        tables = site_tables(ders, pmu=[{"name": name, "url": url} for name in "AB"])
        tables["scada"] = {"listen": address, "writers": ["127.0.0.1"], "heartbeat_s": 1.5}
        path.write_text(tomli_w.dumps(tables))
        with started("akooc", "run", path, "--connect-timeout", 0) as process:
            eventually(lambda: not scada.write(10_000, next(beats), *[0] * 9, 1))
            process.send_signal(signal.SIGSTOP)
            time.sleep(2)
            process.send_signal(signal.SIGCONT)
            assert not scada.write(10_000, next(beats))
            assert scada.read(10_010) == [1]
            eventually(lambda: "scada-silent" in events(path))
            assert scada.read(10_010) == [0]


def test_every_frame_of_a_burst_of_nonsense_is_answered_in_turn(tmp_path, caplog):
    noise = random.Random(0)
    bodies = [bytes([1, noise.choice([3, 4, 6, 16, 0, 200])]) + noise.randbytes(noise.randrange(8)) for _ in range(40)]
    with master(tmp_path) as scada, socket.create_connection(("127.0.0.1", scada.port), 20) as line:
        line.sendall(b"".join(struct.pack(">HHH", n, 0, len(body)) + body for n, body in enumerate(bodies)))
        with line.makefile("rb") as replies:
            for n, body in enumerate(bodies):
                assert struct.unpack(">HHHBB", replies.read(9)[:8]) == (n, 0, 3, 1, body[1] | 0x80)
        assert scada.read(0) == [1] and "internal error" not in caplog.text


def test_a_masters_order_that_waits_for_a_hung_disk_is_told_and_marked_by_one_thread(tmp_path, monkeypatch):
    mended, marks = threading.Event(), []
    monkeypatch.setattr("edge.orders.handler.IN_FORCE_WITHIN_S", 0.0)
    monkeypatch.setattr("edge.orders.handler._SAVE_EVERY_S", 0.0)
    monkeypatch.setattr("edge.orders.store.OrderFile.save", lambda *_: mended.wait(20))
    monkeypatch.setattr("edge.orders.store.OrderFile.mark_unsaved", lambda _, t: marks.append(t) or mended.wait(20))
    with master(tmp_path, writers=["127.0.0.1"], heartbeat_s=600) as scada:
        assert not scada.write(10_000, 1) and not scada.write(10_002, 50_200)
        eventually(lambda: "orders-failing" in events(tmp_path / "site.toml"))
        assert scada.finds({"frequency_hz": 50.2}) and scada.read(10_002) == [50_200]
        assert [table.standing.values for table in marks] == [{"frequency_hz": 50.2}]
        mended.set()


def test_orders_and_scada_go_on_while_the_recorders_disk_and_the_logs_reader_hang(tmp_path, monkeypatch):
    hung, mended, address = threading.Semaphore(0), threading.Event(), free_address()

    def hang(*_, **__):
        hung.release()
        mended.wait(60)

    monkeypatch.setattr("edge.recording.rotation.RotatingFiles.append", hang)
    monkeypatch.setattr("edge.service.log.print", hang, raising=False)
    path = site_file(tmp_path, scada={"listen": address, "writers": ["127.0.0.1"]}, recorder={"flush_s": 0.1})
    with running(path) as cycles:
        assert hung.acquire(timeout=20) and hung.acquire(timeout=20)
        scada = Master(path, int(address.partition(":")[2]), cycles)
        assert "illegal data value" in scada.write(10_000, 1, 7)  # which is logged
        assert not scada.write(10_002, 50_200) and akooc("set", path, "voltage_pu=1.01")[0] == 0
        assert scada.finds({"frequency_hz": 50.2, "voltage_pu": 1.01})
        mended.set()
