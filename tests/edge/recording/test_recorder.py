import copy
import errno
import gzip
import json
import math
import os
import random
import resource
import shutil
import threading
from contextlib import closing
from dataclasses import fields, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.recording.columns import Decoder, pack, stored_fields
from edge.recording.layout import DerRow, EventRow, MeterRow, OrdersRow, Row, inputs_of, row_of
from edge.recording.recorder import Recorder
from edge.sensing.inputs import Inputs, Sample
from edge.service.worker import Worker
from edge.site.orders import NO_ORDERS, Order, Orders
from firmware_bridge.modbus.inverters import Capability, InverterStatus, Readings, Resolution, Setpoint
from tests.edge.cycles import eventually, observing, run_core
from tests.edge.recording.recordings import BLOCK, feed, read, record
from tests.edge.sites import make_site

SITE = make_site(recorder={"max_mb": 1, "flush_s": 0.1})
CYCLES = run_core(SITE, 100)


def bulky(count):
    """Cycles that take about 2 kB each on the disk."""
    noise = random.Random(0)
    return [replace(CYCLES[-1], reason=noise.randbytes(1800).hex()) for _ in range(count)]


def numbers(folder):
    return [row.cycle for row in read(folder)[0]]


def every_field(kind):
    return st.builds(kind, **{field.name: ... for field in fields(kind)})


for _kind in (Setpoint, Resolution, Readings, Capability, InverterStatus, Sample):
    st.register_type_strategy(_kind, lambda kind: every_field(kind))
st.register_type_strategy(Orders, st.just(NO_ORDERS))  # they need their site, and have a test of their own


@given(
    every_field(Inputs),
    st.lists(
        st.tuples(st.from_type(Sample | None), st.none() | st.text(), st.from_type(InverterStatus)),
        min_size=1,
        max_size=2,
    ),
)
def test_every_field_of_the_inputs_comes_back_bit_for_bit(inputs, ders):
    samples, problems, inverters = (tuple(der[i] for der in ders) for i in range(3))
    inputs = replace(inputs, samples=samples, pmu_problems=problems, inverters=inverters)
    row = row_of(0, 0.0, replace(CYCLES[0], inputs=inputs, setpoints=(None,) * len(ders)))
    for rows in ([row], [row, copy.deepcopy(row)]):  # as one value, and as columns
        assert {repr(inputs_of(each)) for each in Decoder(Row).unpack(pack(rows, lambda: None))} == {repr(inputs)}


FORMAT_3 = {
    Row: "cycle wall_s now late_s stopping signals ders mode reason events sent orders meters",
    DerRow: "sample pmu_problem inverter setpoint",
    EventRow: "name der detail",
    MeterRow: "sample problem",
    OrdersRow: "serial origin given",
    Order: "key value origin serial",
    Setpoint: "p_w q_var",
    Resolution: "refresh_s step_hz step_v step_va",
    Readings: "at p_w q_var frequency_hz voltage_v running resolution",
    Sample: "time_s arrived_at voltage_v.real voltage_v.imag current_a.real current_a.imag frequency_hz valid "
    "synchronised configuration resolution",
    InverterStatus: "online problem setpoint written_at readings pace_s restarts writes failures lacks "
    "foreign_writes capability",
    Capability: "charge_w discharge_w absorb_var inject_var apparent_va soc_pct soc_min_pct soc_max_pct energy_wh "
    "at problem",
}


def test_the_stored_fields_keep_their_places():
    """Users' recordings depend on it. Add a field only at the end, with a default, and as a new format."""
    assert {kind: " ".join(stored_fields(kind)) for kind in FORMAT_3} == FORMAT_3


def test_numpy_scalars_are_recorded_as_plain_values(tmp_path):
    cycle = replace(CYCLES[0], sent=np.True_, setpoints=(Setpoint(np.float32(1.5), np.int64(2)),) * 4)
    (row,), _ = read(record(SITE, tmp_path, [cycle]))
    assert (row.sent, row.ders[0].setpoint) == (True, Setpoint(1.5, 2.0))


def test_a_file_is_plain_gzip_and_json_that_holds_the_site(tmp_path):
    path = record(SITE, tmp_path, CYCLES[:50]) / "akooc-00000001.jsonl.gz"
    header, *blocks = gzip.decompress(path.read_bytes()).splitlines()
    header = json.loads(header)
    assert (header["format"], header["site"]["der"][3]["name"], header["site"]["control"]["period_s"]) == (3, "D", 0.06)
    numbering = [json.loads(block)["columns"]["parts"][0] for block in blocks]
    assert numbering == [{"counts": [first] + [1] * (count - 1)} for first, count in ((0, 20), (20, 20), (40, 10))]


def test_the_directory_never_exceeds_its_cap_and_keeps_the_newest(tmp_path):
    recorder, folder = Recorder(SITE, tmp_path / "site.toml"), tmp_path / "recordings"
    folder.mkdir()
    (folder / "notes.txt").write_text("mine")
    cycles = bulky(800)
    for start in range(0, 800, 10):
        feed(recorder, cycles[start : start + 10], 10)
        assert sum(path.stat().st_size for path in folder.glob("*.gz")) <= 1e6
    recorder.close()
    kept = numbers(folder)
    assert kept == list(range(kept[0], 800))
    assert sum(path.stat().st_size for path in folder.glob("*.gz")) > 0.85e6
    assert (folder / "notes.txt").read_text() == "mine"


def test_rotation_and_order_ignore_the_wall_clock(tmp_path, monkeypatch):
    monkeypatch.setattr("time.time", lambda: 4e9)
    folder = record(SITE, tmp_path, bulky(300))
    for path in folder.iterdir():
        os.utime(path, (4e9, 4e9))
    monkeypatch.setattr("time.time", lambda: 0.0)  # a board that has lost its clock
    rows, _ = read(record(SITE, tmp_path, bulky(300)))
    earlier = [(4e9, number) for number in range(rows[0].cycle, 300)]
    assert 0 < len(earlier) < 300
    assert [(row.wall_s, row.cycle) for row in rows] == earlier + [(0.0, number) for number in range(300)]


def test_cycles_reach_the_disk_while_the_controller_runs_and_the_last_at_its_stop(tmp_path):
    with observing(SITE, tmp_path / "site.toml") as observe:
        for number, cycle in enumerate(CYCLES):
            if number == 50:
                eventually(lambda: any(path.stat().st_size for path in tmp_path.glob("recordings/*")))
            observe(cycle)
    assert numbers(tmp_path / "recordings") == list(range(100))


def test_each_block_is_synced_once(tmp_path, monkeypatch):
    synced, fsync = [], os.fsync
    monkeypatch.setattr("os.fsync", lambda fd: (synced.append(os.fstat(fd)), fsync(fd)))
    (path,) = record(SITE, tmp_path, CYCLES).iterdir()
    sizes = [status.st_size for status in synced if status.st_ino == path.stat().st_ino]
    assert (len(set(sizes)), len(sizes), sizes[-1]) == (5, 5, path.stat().st_size)


def test_a_write_that_the_kernel_cuts_short_costs_its_cycles_and_nothing_else(tmp_path):
    recorder, cycles = Recorder(SITE, tmp_path / "site.toml"), bulky(5 * BLOCK)
    feed(recorder, CYCLES[:BLOCK])
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, limits[1]))
    try:
        feed(recorder, cycles)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "File too large" in recorder.problem
    feed(recorder, CYCLES[:BLOCK])
    recorder.close()
    assert (recorder.problem, recorder.lost_cycles) == (None, 100)
    rows, warnings = read(tmp_path / "recordings")
    assert ([row.cycle for row in rows], warnings) == ([*range(20), *range(120, 140)], [])
    assert len(list((tmp_path / "recordings").iterdir())) == 2


@pytest.mark.parametrize(("room", "kept"), [(300_000, range(180, 300)), (0, range(160, 200))])
def test_a_full_disk_costs_the_oldest_files_but_never_all(tmp_path, monkeypatch, room, kept):
    recorder, folder = Recorder(SITE, tmp_path / "site.toml"), tmp_path / "recordings"
    feed(recorder, bulky(200))

    def fsync(_):
        if sum(path.stat().st_size for path in folder.iterdir()) > room:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", fsync)
    feed(recorder, bulky(100) if room else bulky(200))
    recorder.close()
    assert set(kept) <= set(numbers(folder))
    assert (recorder.problem is None) == bool(room)


def test_a_directory_that_cannot_be_made_is_reported_and_tried_again(tmp_path):
    (tmp_path / "recordings").touch()
    recorder = Recorder(SITE, tmp_path / "site.toml")
    feed(recorder, CYCLES[:BLOCK])
    assert str(tmp_path / "recordings") in recorder.problem
    (tmp_path / "recordings").unlink()
    feed(recorder, CYCLES[BLOCK:])
    recorder.close()
    assert numbers(tmp_path / "recordings") == list(range(BLOCK, 100))


def test_recording_goes_on_after_somebody_empties_the_directory(tmp_path):
    recorder = Recorder(SITE, tmp_path / "site.toml")
    feed(recorder, CYCLES[:BLOCK])
    shutil.rmtree(tmp_path / "recordings")
    feed(recorder, CYCLES[BLOCK:])
    recorder.close()
    assert numbers(tmp_path / "recordings") == list(range(BLOCK, 100))


def test_a_disk_that_hangs_neither_blocks_the_cycle_nor_fills_the_memory(tmp_path, monkeypatch):
    hanging, released = threading.Event(), threading.Event()
    monkeypatch.setattr("os.fsync", lambda _: (hanging.set(), released.wait(30)))
    recorder = Recorder(SITE, tmp_path / "site.toml")
    recorder.observe(CYCLES[0])
    with closing(Worker("the recorder", recorder.flush, 0.01, recorder.close)):
        assert hanging.wait(30)
        for _ in range(5000):
            recorder.observe(CYCLES[-1])
        assert recorder.problem == "the disk is not keeping up"
        released.set()
        eventually(lambda: recorder.problem is None and recorder.lost_cycles)
    backlog = math.ceil(10.1 / 0.06)
    assert numbers(tmp_path / "recordings") == [0, *range(5001 - backlog, 5001)]
    assert recorder.lost_cycles == 5000 - backlog
