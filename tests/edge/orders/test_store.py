"""What a restart makes of the kept orders. Each site here takes control unless an order says otherwise."""

import shutil
import socket
import subprocess
import sys
import threading

import pytest

from edge.orders import local, places, store
from edge.site.events import Mode
from edge.site.file import load_site
from tests.cli import akooc
from tests.edge.cycles import eventually
from tests.edge.orders.running import events, running, site_file, standing

SHADOW = {"mode": "shadow"}


@pytest.fixture(autouse=True)
def own_folders(tmp_path, monkeypatch):
    monkeypatch.setattr(places, "SERVICE_FOLDER", tmp_path / "absent")
    monkeypatch.setattr(places, "SPARE_FOLDERS", tmp_path)


def place_of(path):
    return places.places(path, load_site(path).orders.directory)[0]


def restarted(path):
    """The orders of a start, which it also saves."""
    site = load_site(path)
    kept = store.OrderFile(places.places(path, site.orders.directory))
    table, _ = kept.load(site)
    kept.save(table, place_of(path))
    return table


def test_with_a_damaged_file_it_writes_nothing_over_any_restart_until_it_is_told_to(tmp_path):
    with running(path := site_file(tmp_path, recorder={})):
        assert "orders-unknown" not in events(path)
        akooc("set", path, "mode=shadow")
    place_of(path).file.write_bytes(b"")
    with running(path):
        assert "orders-unknown" in events(path)
    with running(path) as cycles:
        assert akooc("set", path, "voltage_pu=1.01")[0] == 0
        eventually(lambda: cycles[-1].mode is Mode.SHADOW)
        assert "orders-unknown" in events(path) and not any(cycle.sent for cycle in cycles)
        assert akooc("set", path, "mode=default")[0] == 0
        eventually(lambda: cycles[-1].sent)
        assert "orders-unknown" not in events(path)
    assert restarted(path).standing.values == {"voltage_pu": 1.01}
    assert akooc("replay", tmp_path / "recordings")[0] == 0


def test_every_kind_of_damage_stops_writing_and_every_damaged_file_is_kept(tmp_path):
    with running(path := site_file(tmp_path)):
        akooc("set", path, "mode=shadow", "der.A.in_service=false")
    whole = (file := place_of(path).file).read_bytes()
    edits = [(b'"format": 1', b'"format": 2'), (b"shadow", b"shadov"), (b'"mode"', b'"mote"'), (b"der.A", b"der.Z")]
    damaged = [b"", b"\0" * 99, b"[" * 10**5, b"{}", whole[:60], *(whole.replace(*edit) for edit in edits)]
    for content in damaged:
        file.write_bytes(content)
        for table in (restarted(path), restarted(path)):
            assert table.standing.mode == "shadow" and file.name in table.unknown
    assert sorted(each.read_bytes() for each in tmp_path.glob("*.orders.old*")) == sorted(damaged)
    file.write_bytes(b"\xef\xbb\xbf" + whole.replace(b"\n", b"\r\n"))
    assert not restarted(path).unknown
    file.chmod(0o666)
    assert restarted(path).unknown


@pytest.mark.parametrize("earlier", [{}, {"voltage_pu": 1.01}])
def test_an_order_that_cannot_be_saved_acts_exits_1_and_keeps_a_restart_out_of_control(tmp_path, earlier):
    with running(path := site_file(tmp_path)) as cycles:
        if earlier:
            akooc("set", path, "voltage_pu=1.01")
        (obstacle := place_of(path).file.with_suffix(".new")).mkdir()
        code, said = akooc("set", path, "mode=shadow")
        assert (code, standing(cycles)) == (1, earlier | SHADOW) and "a restart would lose this" in said
    obstacle.rmdir()
    with running(path) as cycles:
        assert cycles[0].inputs.orders.values == earlier | SHADOW and "orders-unknown" in events(path)
        assert akooc("set", path, "mode=control")[0] == 0
    assert restarted(path).standing.mode == "control" and not list(tmp_path.rglob("*.unsaved-*"))


def test_an_order_that_waits_for_a_hung_disk_leaves_a_mark(tmp_path, monkeypatch):
    mended = threading.Event()
    monkeypatch.setattr(local, "IN_FORCE_WITHIN_S", 0.5)
    monkeypatch.setattr(store.OrderFile, "save", lambda *_: mended.wait(20))
    with running(path := site_file(tmp_path)):
        assert akooc("set", path, "mode=shadow")[0] in (1, 3)
        assert eventually(lambda: store.OrderFile([place_of(path)]).load(load_site(path))[0].unknown)
        mended.set()


def test_a_named_folder_that_is_absent_may_hold_orders_which_are_kept_when_it_appears(tmp_path):
    (disk := tmp_path / "disk").mkdir()
    with running(path := site_file(tmp_path, orders={"directory": "disk"})) as cycles:
        assert standing(cycles) == {}
        akooc("set", path, "der.A.in_service=false")
    whole = place_of(path).file.read_bytes()
    disk.rename(tmp_path / "unmounted")
    with running(path) as cycles:
        assert standing(cycles) == SHADOW
        (tmp_path / "unmounted").rename(disk)
        eventually(place_of(path).socket.exists)
    assert restarted(path).unknown and place_of(path).file.with_suffix(".old").read_bytes() == whole


def test_a_disk_that_turned_read_only_under_the_last_run_stops_writing_and_one_that_always_was_does_not(tmp_path):
    if not shutil.which("unshare") or subprocess.run(["unshare", "-rm", "true"], capture_output=True).returncode:
        pytest.skip("a mount namespace is not allowed here")
    (disk := tmp_path / "disk").mkdir()
    fresh, used = (site_file(tmp_path / name, orders={"directory": "../disk"}) for name in ("fresh", "used"))
    with socket.socket(socket.AF_UNIX) as left, place_of(used).address() as address:
        left.bind(address)
    start = (
        "import sys; from pathlib import Path; from edge.orders import places, store; "
        "from edge.site.file import load_site; paths = map(Path, sys.argv[1:]); "
        "print(*(store.OrderFile(places.places(p, '../disk')).load(load_site(p))[0].standing.mode for p in paths))"
    )
    mount = ["unshare", "-rm", "sh", "-c", 'mount --bind -o ro "$0" "$0" && exec "$@"', disk]
    said = subprocess.run([*mount, sys.executable, "-c", start, fresh, used], capture_output=True, text=True)
    assert said.stdout.split() == ["None", "shadow"], said.stderr
    assert not restarted(used).unknown  # a killed controller's socket on a sound disk
