"""A user's law, named as module:Class."""

from pathlib import Path

import pytest

import akooc
from akooc import bench
from edge.site.file import load_site
from hil.report.causes import cause_of
from hil.run.results import repeat_command
from tests.hil.processes import with_a_verdict
from tests.released.programs import call

LAW = """
from pathlib import Path
from akooc import Proposal
Path(__file__).with_name("ran").touch()

class Raise:
    def __init__(self, fleet, to=0.2):
        self.q = to * fleet.rating
    def reset(self, seen):
        pass
    def step(self, seen):
        return Proposal(seen.p_set, self.q)
"""
SCENARIO = """
format = 1
plant = "four-bus"
fidelity = "phasor"
duration_s = 0.9
control_start_s = 0.1
site.control = { law = "my_law:Raise", options = { to = 0.1 } }
site.recorder.directory = "recordings"
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "my_law.py").write_text(LAW)
    (tmp_path / "own.toml").write_text(SCENARIO)
    return tmp_path


@pytest.mark.parametrize("clock", ["lockstep", pytest.param("realtime", marks=pytest.mark.realtime)])
def test_it_runs_from_beside_the_file_with_its_options(folder, clock):
    scenario = bench.scenario(folder / "own.toml")
    outcome = with_a_verdict(lambda: bench.run(scenario, clock=clock))
    assert outcome.q_set_kvar[-1] == pytest.approx([4.5, 4.5, 3.4, 3.4], abs=0.05)
    assert outcome.controller == "my_law:Raise" and f"{folder}/my_law:Raise" in repeat_command(scenario, outcome)


def test_each_folder_s_law_gets_the_helper_beside_it(tmp_path):
    fleet = akooc.make_fleet(rating=[1.0], frequency_droop=1, voltage_droop=1)
    for to in (1, 2):
        (folder := tmp_path / str(to)).mkdir()
        (folder / "helper.py").write_text(f"TO = {to}")
        (folder / "my_law.py").write_text(LAW.replace("self.q = to", "import helper; self.q = helper.TO"))
    assert [akooc.make_law(f"{tmp_path}/{to}/my_law:Raise", fleet).q[0] for to in (1, 2, 1)] == [1, 2, 1]


def test_a_recording_runs_no_code_until_the_law_is_named(folder, monkeypatch):
    bench.run(folder / "own.toml")
    theirs = folder.rename(folder.with_name(f"{folder.name}-theirs"))
    (theirs / "ran").unlink()
    monkeypatch.chdir(theirs)
    for line, code in (("", 2), ("--set control.mode=shadow", 2), ("--law akooc --csv all.csv", 0)):
        call(f"akooc replay recordings {line}", [code])
    assert not Path("ran").exists()
    assert "cycles have the recorded mode and setpoints" in call("akooc replay recordings --law my_law:Raise")
    assert Path("ran").exists()


def test_its_exception_is_blamed_on_its_own_line(folder):
    (folder / "my_law.py").write_text(LAW.replace("Proposal(seen.p_set, self.q)", "Path('absent').read_text()"))
    cause = cause_of(bench.run(folder / "own.toml"))
    assert cause.title == "Your own law fails" and "(my_law.py, line 12)" in cause.evidence


def test_an_import_says_that_it_leaves_the_law_out(folder):
    (folder / "own.toml").write_text(SCENARIO.replace("0.9", "2.5"))
    bench.run(folder / "own.toml")
    output = call(f"akooc-hil import-recording {folder}/recordings --plant four-bus --out {folder}/out")
    assert "The law my_law:Raise" in output.partition("Not carried over:")[2]


def test_reading_a_site_file_runs_no_code(folder):
    call(f"akooc-hil site four-bus --out {folder}/site.toml")
    text = (folder / "site.toml").read_text().replace("[control]", '[control]\nlaw = "my_law:Raise"')
    (folder / "site.toml").write_text(text)
    assert load_site(folder / "site.toml").control.law == f"{folder}/my_law:Raise"
    assert not (folder / "ran").exists()


@pytest.mark.parametrize(
    ("law", "options", "words"),
    [
        ("my_law:Rise", {}, "no class 'Rise'.*Raise"),
        ("my_law.py:Raise", {}, "not of the form"),
        ("absent:Raise", {}, "no installed module"),
        ("os:system", {}, "no class 'system'"),
        ("my_law:Raise", {"too": 1.0}, "unexpected keyword argument 'too'"),
    ],
)
def test_a_mistake_is_one_message(folder, monkeypatch, law, options, words):
    monkeypatch.chdir(folder)
    with pytest.raises(akooc.InputError, match=words):
        bench.run("four-bus-steady", controller=law, options=options)
