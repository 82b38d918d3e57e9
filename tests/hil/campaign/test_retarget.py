"""Built-in suites on other plants, generated plants, and known failures."""

import json
from xml.etree import ElementTree

import pytest

from akooc._files.builtin import builtin_files
from akooc._files.errors import InputError
from hil.campaign.known import KnownFailure
from hil.campaign.suite import load_suite
from hil.report.campaign import headline
from tests.cli import akooc_hil

# Twice the four-bus plant's 158 kVA, at 50 Hz, with no loop.
HUT = """format = 1
nominal_hz = 50
fidelity = "phasor"
bus = [{ name = "hut", voltage_v = 400 }, { name = "lift", voltage_v = 400 }]
line = [{ name = "cable", from = "hut", to = "lift", r_ohm = 0.03, x_ohm = 0.03 }]
load = [{ name = "stove", bus = "hut", p_kw = 20 }, { name = "winch", bus = "lift", p_kw = 30, q_kvar = 10 }]
inverter = [
  { name = "big", bus = "hut", rating_kva = 216, droop = { frequency_pct = 1, voltage_pct = 5 } },
  { name = "small", bus = "lift", rating_kva = 100, droop = { frequency_pct = 1, voltage_pct = 5 } },
]
"""


@pytest.fixture(autouse=True)
def _beside_the_hut(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hut.toml").write_text(HUT)


def on_the_hut(name):
    return load_suite(name, {"set": {"plant": "hut.toml"}})


def test_every_fault_scenario_follows_the_plant_or_says_why_not():
    suite = on_the_hut("faults")
    assert len(suite.cases) >= 60
    assert "no loop" in suite.not_applicable["line-open"] and "3 inverters" in suite.not_applicable["many-faults"]
    cases = {case.name: case for case in suite.cases}
    step, _, dropout = (scenario := cases["pmu-dropout"].scenario()).faults
    assert (step.p_kw, step.q_kvar, dropout.target) == (60, 30, "small")
    assert (scenario.limits.bands[0].min, scenario.limits.bands[0].max) == (49, 51)
    assert "small" in {expect.der for expect in scenario.expectations} and scenario.limits.no_harm
    (opened,) = [fault for fault in cases["island-rejoin"].scenario().faults if fault.kind == "line-open"]
    assert (opened.target, opened.duration_s) == ("cable", 2)
    assert cases["load-rejection"].scenario().faults[-1].p_kw == -80  # all that the stove then has
    assert not suite.known_failures
    assert cases["pmu-dropout"].run(scenario).verdict == "pass"


def test_a_suite_of_which_nothing_applies_is_refused_with_the_reason():
    with pytest.raises(InputError, match=r"line-open does not apply.*no loop"):
        on_the_hut("line-open")


def test_a_users_scenario_is_left_as_written(tmp_path):
    (tmp_path / "own.toml").write_text('format = 1\nbased_on = "four-bus-load-step"')
    with pytest.raises(InputError, match="no load is named 'load3'"):
        on_the_hut("own.toml")


def test_generated_plants_and_their_mixes_do_not_depend_on_how_many_are_drawn():
    few, more = (load_suite("generated", {"generated": {"plants": n}, "random": {"mixes": n}}).cases for n in (1, 2))
    assert few[0] == more[0] and len({case.seed for case in more}) == len({case.key for case in more}) == 4
    assert len({case.scenario().spec.name for case in more}) == 2


def test_every_built_in_suite_judges_harm():
    assert all("no_harm = true" in path.read_text() for path in builtin_files("suites").values())


def test_a_known_failure_is_excused_and_one_that_passes_is_reported(tmp_path):
    for name, most in (("bad", 0.01), ("good", 1)):
        text = f'format = 1\nplant = "hut.toml"\nduration_s = 0.2\nlimits.peak_loading_pu = {most}'
        (tmp_path / f"{name}.toml").write_text(text)
    listed = '[{ case = "bad", checks = ["peak"], reason = "too small" }, { case = "good" }]'
    (tmp_path / "s.toml").write_text(f'format = 1\nscenarios = ["bad.toml", "good.toml"]\nknown_failures = {listed}')
    assert akooc_hil("campaign", "s.toml", "--out", "out", "--reports", "failed", "--workers", 1)[0] == 0
    tables = json.loads((tmp_path / "out/result.json").read_text())
    bad, good = tables["runs"]
    assert (tables["verdict"], bad["verdict"], bad["known_failure"], good["fixed"]) == (
        "pass",
        "fail",
        "too small",
        True,
    )
    assert "now passing: good" in headline(tables)
    assert ElementTree.parse(tmp_path / "out/junit.xml").getroot().get("skipped") == "1"
    assert not KnownFailure(case="bad", checks=("no harm",)).covers(bad)

    (tmp_path / "s.toml").write_text('format = 1\nscenarios = ["bad.toml"]\nknown_failures = [{ case = "badd" }]')
    with pytest.raises(InputError, match="did you mean 'bad'"):
        load_suite("s.toml")
