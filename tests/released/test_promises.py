"""What the released manual shows keeps working, and what a release stored keeps opening.

Add to these tests, and never loosen them.
`format-1` holds files written for or by 0.1.0, with only their folder names changed.
"""

import csv
import json
import shutil
import socket
import tomllib
from pathlib import Path

import pytest

import akooc
from akooc import bench

from . import surface
from .programs import call

PINNED = json.loads(Path(__file__).with_name("0.1.0.json").read_text())


@pytest.fixture(autouse=True)
def _among_the_stored_files(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(surface.STORED, tmp_path / "stored"))


def rows(path):
    return list(csv.DictReader(Path(path).read_text("utf-8-sig").splitlines()))


@pytest.mark.parametrize("part", [surface.commands, surface.python, surface.outputs])
def test_no_name_is_lost(part):
    assert surface.lost(PINNED[part.__name__], part()) == []


@pytest.mark.realtime
def test_the_stored_site_controls_and_keeps_its_routes_metrics_and_fields():
    # The default law has no margins or spectral radius, as docs/upgrading.md says. The paper's laws keep theirs.
    pinned = {
        table: {name: kind for name, kind in names.items() if "margin" not in name and "spectral_radius" not in name}
        for table, names in PINNED["live"].items()
    }
    assert surface.lost(pinned, surface.live(pinned)) == []


def test_exit_codes():
    call("akooc-hil run scenario.toml --controller none --set limits.peak_loading_pu=0.1", [1])
    for line in ("akooc run absent.toml", "akooc replay plant.toml", "akooc-hil run site.toml", "akooc --absent"):
        call(line, [2])
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        for line in (f"status {address}", f"scan tcp://{address}", f"pmu tcp://{address} --timeout 0.1"):
            call(f"akooc {line}", [3])


def test_built_in_names_stay():
    listed = call("akooc-hil list").replace(",", " ").split()
    names = PINNED["built-in"]
    assert [name for name in names["plants"] + names["scenarios"] + names["suites"] if name not in listed] == []
    for name in names["profiles"]:
        bench.run(
            bench.scenario(
                "scenario.toml",
                duration_s=0.1,
                fault=[],
                expect=[],
                limits=False,
                inverters={"der": {"main": {"profile": name}}},
            )
        )


def test_a_users_law_runs_on_the_stored_scenario_plant_and_profile(akooc_bench):
    class Idle:
        def __init__(self, fleet):
            assert isinstance(fleet, akooc.Fleet)

        def reset(self, seen):
            assert isinstance(seen, akooc.Observation)

        def step(self, seen):
            return akooc.Proposal(seen.p_set, seen.q_set)

    outcome = akooc_bench("scenario.toml", controller=Idle, seed=1, check=False, limits={"peak_loading_pu": 0.1})
    assert isinstance(outcome, bench.Outcome)
    assert (outcome.verdict, outcome.ders) == ("fail", ("main", "lane"))
    assert [check.name for check in outcome.failures] == ["peak_loading_pu"]
    with pytest.raises(akooc.InputError):
        bench.scenario("scenario.toml", duration_s=-1)


def test_the_laws_take_plain_arrays():
    fleet = akooc.make_fleet(rating=[45, 34], frequency_droop=[0.34, 0.45], voltage_droop=[0.0026, 0.0038])
    seen = akooc.make_observation(fleet, angle_step=-0.459, voltage=0.977, p=[22.5, 17], q=[9, 6], p_set=0, q_set=0)
    for name in (
        "akooc",
        "tracking",
        "akooc-paper",
        "koopman-linear",
        "koopman-full",
        "pi",
        "pi-tracking",
        "consensus",
    ):
        law = akooc.make_law(name, fleet)
        law.reset(seen)
        assert law.step(seen).p.shape == (2,)


def test_the_stored_result_is_known_as_one_and_keeps_its_checks():
    old = json.loads(Path("result/result.json").read_text())
    call("akooc-hil run scenario.toml --out result")
    new = json.loads(Path("result/result.json").read_text())
    bounds = [{(check["name"], check["low"], check["high"]) for check in each["checks"]} for each in (old, new)]
    # The curves of `ieee_1547` are now those of ride-through, as docs/upgrading.md says.
    assert {each for each in bounds[0] if not each[0].startswith("IEEE 1547")} <= bounds[1]


def test_the_stored_tuning_gives_its_gains():
    gains = tomllib.loads(Path("tuning.toml").read_text())["law"]["pi"]["options"]
    call("akooc-hil compare scenario.toml --controller pi --seeds 1 --tuning tuning.toml --workers 1")
    (used,) = json.loads(Path("out/compare/comparison.json").read_text())["controllers"]
    assert gains.items() <= used["options"].items()


def test_the_stored_recording_exports_what_was_recorded():
    """A later law may answer the same inputs differently, which is exit code 1."""
    call("akooc replay recording --csv cycles.csv", [0, 1])
    exported, expected = rows("cycles.csv"), rows("recording.csv")
    assert len(exported) == 93
    assert [{key: row[key] for key in expected[0]} for row in exported[::10]] == expected


def test_the_stored_suite_resumes_from_its_journal():
    """Results of other code are made again, under their old names."""
    journal = Path("campaign/journal.jsonl")
    old = [json.loads(line) for line in journal.read_text().splitlines()]
    command = "akooc-hil campaign suite.toml --out campaign --reports failed --workers 1"
    call(command)
    runs = json.loads(Path("campaign/result.json").read_text())["runs"]
    assert {(run["name"], run["seed"]) for run in runs} == {(e["result"]["name"], e["result"]["seed"]) for e in old}
    assert "Reused 2 " in call(command)
