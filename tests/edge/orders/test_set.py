import os
import re
import socket
import stat
import subprocess
import sys
import threading
from types import SimpleNamespace

import pytest

from edge.orders import local, places
from tests.cli import akooc
from tests.edge.cycles import eventually
from tests.edge.orders.running import events, running, site_file, standing


def test_orders_are_in_force_on_return_survive_a_restart_replay_and_can_be_taken_back(tmp_path):
    path = site_file(tmp_path, recorder={})
    with running(path) as cycles:
        assert akooc("set", path, "frequency_hz=50.2", "der.B.in_service=False")[0] == 0
        assert standing(cycles) == {"frequency_hz": 50.2, "der.B.in_service": False}
        assert "Order: frequency_hz=50.2, from akooc set (user" in akooc("status", path)[1]
        assert [stat.S_IMODE(each.stat().st_mode) for each in tmp_path.glob("*.sock")] == [0o660]
    with running(path) as cycles:
        assert cycles[0].inputs.orders.frequency_hz == 50.2
        akooc("set", path, "frequency_hz=default")
        assert standing(cycles) == {"der.B.in_service": False}
        for value in ("10", "20", "30") * 3:  # until it has been in control for a while
            akooc("set", path, f"der.A.p_kw={value}")
        assert akooc("set", path, "all=default") == (0, "No order stands, so the site file decides.\n")
    code, said = akooc("replay", tmp_path / "recordings")
    assert (code, said.count("Reproduced"), any(cycle.sent for cycle in cycles)) == (0, 2, True)


def test_an_order_that_cannot_act_yet_says_why(tmp_path):
    with running(path := site_file(tmp_path / "shadow", control={"mode": "shadow", "start_after_s": 0.0})):
        eventually(lambda: "Waiting: shadow mode" in akooc("set", path, "voltage_pu=1.01")[1])
    genset = {"name": "G1", "rating_kva": 100, "governor": "isochronous", "regulator": "droop", "voltage_v": 400}
    genset["measurement"] = {"pmu": "A", "voltage": ["V1"], "current": ["I1"]}
    with running(path := site_file(tmp_path / "held", genset=[genset])):
        eventually(lambda: "frequency-held" in events(path))
        assert "Waiting" not in akooc("set", path, "voltage_pu=1.01")[1]
        assert "G1" in akooc("set", path, "frequency_hz=50.2")[1].partition("Waiting: ")[2]


BAD = {
    "frequency_hz=50.51": "outside 49.5 to 50.5",
    "frequency_hz=nan": "not a number",
    "frequency_hz=50,2": "decimal point",
    "voltage_pu=1.04": "outside 0.95 to 1.03",
    "frequency=50": "did you mean 'frequency_hz'",
    "der.E.share=2": "no DER of this name",
    "der.A.p_kw=101": "outside -100 to 100",
    "der.A.p_kw=1 der.A.share=2": "not both",
    "der.A.in_service=0": "not true, false or default",
    "mode=control": "does not allow writing",
    "resync": "KEY=VALUE",
    "der.A.p_kw=1 der.B.p_kw=1 der.C.p_kw=1 der.D.in_service=false": "no inverter would be left",
}


def test_a_bad_order_exits_2_and_takes_the_good_ones_of_its_call_with_it(tmp_path):
    path = site_file(tmp_path, control={"law": "tracking"}, orders={"voltage_max_pu": 1.03})
    assert [akooc("set", path, order)[0] for order in ("voltage_pu=1", "voltage_pu=2")] == [3, 2]
    with running(path) as cycles:
        for words, cause in BAD.items():
            code, said = akooc("set", path, "der.B.in_service=false", *words.split())
            assert code == 2 and cause in said, said
        assert akooc("set", path, "voltage_pu=1.03")[0] == 0
        assert standing(cycles) == {"voltage_pu": 1.03}


def test_a_long_path_a_link_and_a_folder_that_takes_no_socket(tmp_path, monkeypatch):
    path = site_file(tmp_path / ("long" * 40))
    (link := tmp_path / "link.toml").symlink_to(path)
    with running(link):
        assert akooc("set", path, "voltage_pu=1.01")[0] == 0
    monkeypatch.setattr(places, "SERVICE_FOLDER", tmp_path / "absent")
    monkeypatch.setattr(places, "SPARE_FOLDERS", tmp_path)
    places.places(path, None)[0].socket.mkdir()  # it blocks root too, as a read-only folder would not
    with running(path) as cycles:
        assert akooc("set", link, "frequency_hz=50.1")[0] == 0
        assert standing(cycles) == {"voltage_pu": 1.01, "frequency_hz": 50.1}
        assert list(tmp_path.glob(f"akooc-{os.geteuid()}/*.orders.json"))
    with running(path) as cycles:
        assert standing(cycles) == {"voltage_pu": 1.01, "frequency_hz": 50.1}


def test_kept_orders_never_grant_more_than_the_site_file_now_allows(tmp_path):
    shadow = {"law": "tracking"}
    with running(path := site_file(tmp_path, control=shadow, orders={"allow_control": True})):
        assert akooc("set", path, "mode=control", "frequency_hz=50.4", "der.A.share=2")[0] == 0
    with running(site_file(tmp_path, control=shadow, orders={"frequency_max_hz": 50.1})) as cycles:
        assert standing(cycles) == {"der.A.share": 2} and "orders-dropped" in events(path)
    with running(site_file(tmp_path, control=shadow, orders={"allow_control": True})) as cycles:
        assert standing(cycles) == {"der.A.share": 2}


@pytest.mark.parametrize("line", [b"", b"{", b"nonsense\n", b'{"format":1,"expires_at":0,"set":{"mode":"shadow"}}\n'])
def test_a_slow_garbled_or_late_request_orders_nothing_and_blocks_nobody(tmp_path, line):
    with running(path := site_file(tmp_path)) as cycles, socket.socket(socket.AF_UNIX) as other:
        with places.places(path, None)[0].address() as address:
            other.connect(address)
        other.sendall(line)
        assert akooc("set", path, "voltage_pu=1.01")[0] == 0
        assert standing(cycles) == {"voltage_pu": 1.01}


def test_an_order_does_not_wait_for_a_directory_server_to_name_its_user(tmp_path, monkeypatch):
    mended = threading.Event()
    monkeypatch.setattr(local, "pwd", SimpleNamespace(getpwuid=lambda _: mended.wait(60)))
    monkeypatch.setattr(local, "_name_of", local._name_of.__wrapped__)
    with running(path := site_file(tmp_path)) as cycles:
        assert akooc("set", path, "voltage_pu=1.01")[0] == 0
        mended.set()
    assert cycles[-1].inputs.orders.origin == f"akooc set (user {os.getuid()}, pid {os.getpid()})"


def test_the_status_comes_through_the_socket_while_the_page_has_lost_its_port(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as other:
        address = f"127.0.0.1:{other.getsockname()[1]}"
        path = site_file(tmp_path, status={"listen": address})
        with running(path):
            eventually(lambda: "status-failing" in events(path))
    code, output = akooc("status", path)
    assert code == 3 and address in output


def test_the_commands_load_neither_the_site_files_checks_nor_numpy_while_a_controller_answers(tmp_path):
    with running(path := site_file(tmp_path)):
        for words in (["status", path], ["set", path, "voltage_pu=1.01"]):
            done = subprocess.run([sys.executable, "-X", "importtime", "-m", "edge", *words], capture_output=True)
            assert done.stdout and not re.search(rb"edge.site.file|numpy|rich", done.stderr)
