"""An incident is recorded on the bench and imported. The faults that made it are the expected values."""

import gzip
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

from hil.run.runner import run_scenario
from hil.scenario.file import load_scenario, scenario_from, vary
from tests.cli import akooc_hil

TESTS = Path(__file__).parents[3]
CAMP = TESTS / "hil/devices/meters/camp.toml"
METERS = {"by": "janitza-umg", "gensets": "deif-agc-150"}


def fault(kind, target, start_s, duration_s=None, **settings):
    table = {"kind": kind, "target": target, "start_s": start_s, "duration_s": duration_s, **settings}
    return {key: value for key, value in table.items() if value is not None}


def record(folder, duration_s, faults, **more):
    tables = {"format": 1, "plant": str(CAMP), "fidelity": "phasor", "duration_s": duration_s, "fault": faults}
    site = {"recorder": {"directory": "recordings"}}
    return run_scenario(scenario_from(tables | {"site": site} | more, folder / "incident.toml"))


def take(folder, *more, plant=CAMP):
    code, output = akooc_hil("import-recording", folder / "recordings", "--plant", plant, "--out", folder / "o", *more)
    assert code == 0, output
    return output, tomllib.loads((folder / "o/scenario.toml").read_text())


def again(folder, **settings):
    quick = {"fidelity": "phasor", "limits.no_harm": False}
    return run_scenario(vary(load_scenario(folder / "o/scenario.toml"), quick | settings))


def raised(outcome):
    return [(change.name, change.der) for change in outcome.changes if change.kind == "raised"]


def assert_same(found, faults):
    assert [(each["kind"], each.get("target")) for each in found] == [(f["kind"], f.get("target")) for f in faults]
    for each, true in zip(found, faults, strict=True):
        assert each["start_s"] == pytest.approx(true["start_s"], abs=0.7)
        assert ("duration_s" in each) == ("duration_s" in true)
        assert each.get("duration_s") == pytest.approx(true.get("duration_s"), abs=1.0)


@pytest.mark.parametrize(("silence", "meters"), [("pmu-dropout", {}), ("meter-silent", METERS)])
def test_a_trip_a_dropout_and_an_open_feeder_come_again(silence, meters, tmp_path):
    faults = [fault("diesel-trip", "DG1", 3), fault(silence, "BESS2", 5, 1), fault("line-open", "CB_F1", 7)]
    first = record(tmp_path, 9, faults, meters=meters)
    output, scenario = take(tmp_path)
    assert_same(scenario["fault"], faults)
    assert ("only a PMU shows" in output) == bool(meters)
    load_kw = np.loadtxt(tmp_path / "o/load.csv", delimiter=",", skiprows=1)[:, 1]
    assert load_kw == pytest.approx(280 + 260, abs=15)  # the trip is not taken for load
    second = again(tmp_path)
    assert second.verdict == "pass" and raised(second) == raised(first) and len(raised(first)) == 2
    assert second.metrics["frequency_min_hz"] == pytest.approx(first.metrics["frequency_min_hz"], abs=0.01)


def test_an_event_of_the_process_is_not_called_unknown(tmp_path):
    record(tmp_path, 3, [fault("pmu-dropout", "BESS2", 2)])
    (path,) = (tmp_path / "recordings").glob("*.gz")
    path.write_bytes(gzip.compress(gzip.decompress(path.read_bytes()).replace(b"pmu-missing", b"scada-silent")))
    output, _ = take(tmp_path)
    assert "scada-silent" in output and "its SCADA link" in output and "no such event" not in output


def test_faults_of_devices_are_told_apart(tmp_path):
    faults = [
        fault("pmu-frozen", "BESS2", 1, 1),
        fault("pmu-gain", "BESS1", 2, 2, voltage_gain=0.9),
        fault("link-delay", "BESS3", 3, 1.5, delay_s=0.4),
        fault("inverter-exception", "BESS2", 4, 1, code=6),
        fault("battery-figures", "BESS3", 5, soc_pct=2),
        fault("der-trip", "BESS2", 7),
    ]
    first = record(tmp_path, 8.5, faults)
    found = take(tmp_path)[1]["fault"]
    assert_same(found, faults)
    settings = found[1]["voltage_gain"], found[2]["delay_s"], found[3]["code"], found[4]["soc_pct"]
    assert settings == pytest.approx((0.9, 0.4, 6, 2), abs=0.02)
    assert set(raised(again(tmp_path))) == set(raised(first))


def test_stalls_restarts_and_orders_are_carried_and_a_window_may_begin_after_a_restart(tmp_path):
    faults = [fault("controller-stall", None, 2, 0.5), fault("controller-kill", None, 4, 0.5)]
    record(tmp_path, 8, faults, order=[{"at_s": 1, "voltage_pu": 1.02}, {"at_s": 7, "all": "default"}])
    scenario = take(tmp_path)[1]
    assert_same(scenario["fault"], faults)
    assert [(round(order["at_s"]), order["voltage_pu"]) for order in scenario["order"]] == [(1, 1.02), (7, "default")]
    assert again(tmp_path).verdict == "pass"
    late = take(tmp_path, "--force", "--start-s", 5)[1]
    assert "fault" not in late and [round(order["at_s"]) for order in late["order"]] == [0, 2]


def test_a_run_fails_if_an_event_stays_away_or_another_comes(tmp_path):
    record(tmp_path, 4, [fault("short-circuit", "PH 400V", 2, 0.1)])
    output, scenario = take(tmp_path)
    assert "The cause of disturbance, from 2." in output.partition("Not carried over:")[2]
    assert "fault" not in scenario  # the PMUs told the truth
    failures = again(tmp_path, fault=[fault("pmu-dropout", "BESS1", 2.5)]).failures
    assert any(check.name.startswith("event disturbance") for check in failures)
    assert any(check.name.startswith("no event") and "pmu-missing" in check.detail for check in failures)


def test_a_recording_of_the_first_format_is_imported_and_runs(tmp_path):
    released = TESTS / "released/format-1"
    shutil.copytree(released / "recording", tmp_path / "recordings")
    take(tmp_path, plant=released / "plant.toml")
    assert again(tmp_path).verdict == "pass"
