"""The bench plays the real site, with equipment that the plant file given to the import knows nothing of."""

import gzip
import re
import tomllib

import numpy as np
import pytest

from akooc._files.builtin import builtin_files
from edge.cycle.scheduler import Scheduler
from hil.run.runner import prepare, run_scenario
from hil.scenario.file import load_scenario, scenario_from
from tests.cli import akooc_hil
from tests.edge.recording.recordings import record

PLANT = """
format = 1
nominal_hz = 50
fidelity = "phasor"
bus = [{ name = "hall", voltage_v = 400 }]
load = [{ name = "saw", bus = "hall", p_kw = 60, model = "power" }, { name = "kiln", bus = "hall", p_kw = 30 }]
inverter = [
  { name = "A", bus = "hall", rating_kva = 150, droop = { frequency_pct = 2, voltage_pct = 5 } },
  { name = "B", bus = "hall", rating_kva = 100, droop = { frequency_pct = 2, voltage_pct = 5 } },
]
diesel = [{ name = "G", bus = "hall", rating_kva = 100, p_kw = 40 }]
pmus = { frames_per_s = 25, noise = 0.001 }
"""
TRUE = {"A": {"delay_s": 0.2, "lags_s": [0.4]}, "B": {"delay_s": 0.06, "lags_s": [0.15]}}


def recorded(folder, mode, duration_s):
    (folder / "site-plant.toml").write_text(PLANT)
    steps = [{"kind": "load-step", "target": "saw", "start_s": at, "duration_s": 4, "p_kw": 50} for at in (3, 11)]
    tables = {"format": 1, "plant": "site-plant.toml", "duration_s": 20, "fault": steps, "inverters": {"der": TRUE}}
    rig, _, site = prepare(
        scenario_from(tables | {"site": {"control": {"mode": mode}}}, folder / "s.toml"), None, None, 0
    )
    cycles, now = [], 0.0
    scheduler = Scheduler(
        site, rig.pmus.lockstep_sources(site), rig.inverters.lockstep_inverters(site), [cycles.append]
    )
    while (now := max(now, min(rig.next_at, max(scheduler.wake_at, now + 1e-6)))) < duration_s:
        rig.advance(now)
        scheduler.poll(now)
    return record(site, folder, cycles)


def take(folder, recording, *more):
    return akooc_hil(
        "import-recording", recording, "--plant", folder / "site-plant.toml", "--out", folder / "out", *more
    )


def test_a_recording_under_control_gives_the_load_and_the_inverters(tmp_path):
    code, output = take(tmp_path, recorded(tmp_path, "control", 20))
    assert code == 0, output
    found = tomllib.loads((tmp_path / "out/plant.toml").read_text())["inverters"]["der"]
    for name, true in TRUE.items():
        assert found[name]["delay_s"] == pytest.approx(true["delay_s"], abs=0.05)
        assert found[name]["lags_s"] == pytest.approx(true["lags_s"], abs=0.08)
    trace = run_scenario(load_scenario(tmp_path / "out/scenario.toml"), controller="none").trace
    given_kw = trace.p_kw.sum(axis=1) + trace.plant["G.p_kw"]
    assert np.interp([2, 6.5, 10.5], trace.time_s, given_kw) == pytest.approx([90, 140, 90], abs=4)


def test_shadow_mode_gives_the_load_alone_and_nothing_is_replaced(tmp_path):
    recording = recorded(tmp_path, "shadow", 7)
    code, output = take(tmp_path, recording, "--start-s", 1)
    assert code == 0 and "A keeps the plant file's delay and lag: it was sent nothing" in output
    time_s, load_kw = np.loadtxt(tmp_path / "out/load.csv", delimiter=",", skiprows=1).T
    assert np.interp([1, 5.5], time_s, load_kw) == pytest.approx([90, 140], abs=3)
    assert "inverters" not in tomllib.loads((tmp_path / "out/plant.toml").read_text())
    assert "exists" in take(tmp_path, recording)[1]
    assert "under 2 s are recorded" in take(tmp_path, recording, "--force", "--start-s", 60)[1]
    code, output = take(tmp_path, recording, "--force", "--plant", builtin_files("plants")["four-bus"])
    assert code == 2 and "but the recording has A, B at 50 Hz" in output


def test_files_before_the_start_are_skipped_and_lost_cycles_count_as_time(tmp_path):
    (whole,) = recorded(tmp_path, "shadow", 10).glob("*.gz")
    header, *blocks = gzip.decompress(whole.read_bytes()).splitlines(keepends=True)  # of 1.2 s each
    (split := tmp_path / "split").mkdir()
    for number, lines in enumerate([[blocks[0], b"unreadable\n"], blocks[2:5], blocks[6:]], 1):
        (split / f"akooc-{number:08}.jsonl.gz").write_bytes(gzip.compress(b"".join([header, *lines])))

    def load(recording, *window):
        code, output = take(tmp_path, recording, "--force", "--start-s", *window)
        assert code == 0, output
        return (tmp_path / "out/load.csv").read_text(), output

    assert load(split, 2.5, "--duration-s", 3)[0] == load(whole, 2.5, "--duration-s", 3)[0]
    rest_s = re.search(r"--start-s (\S+) takes what follows", load(split, 2.5)[1])[1]
    assert float(rest_s) == pytest.approx(6 * 1.2, abs=0.1)
    assert load(split, rest_s)[0] == load(whole, rest_s)[0]
