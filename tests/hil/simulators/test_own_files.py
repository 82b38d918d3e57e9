"""What the rest of the bench knows of a simulator's files and packages."""

import sys

import pytest

from akooc import InputError, bench
from akooc._files.builtin import builtin_files
from hil.campaign.cases import inputs_digest
from hil.campaign.suite import load_suite
from hil.scenario.file import load_scenario, vary
from hil.simulators.registry import find_simulator


@pytest.mark.parametrize(("name", "file"), [("m.fmu", "m.fmu"), ("m:Plant", "m.py"), ("m:Plant", "helper.py")])
def test_a_campaign_does_not_reuse_a_verdict_once_the_model_has_changed(tmp_path, name, file):
    plant = tmp_path / "mine.toml"
    plant.write_text(builtin_files("plants")["four-bus"].read_text() + f'\n[simulator]\nname = "{name}"\n')
    (tmp_path / "m.py").touch()
    scenario, digests = bench.scenario(plant=str(plant), duration_s=1), []
    for text in ("1", "2", "1"):
        (tmp_path / file).write_text(text)
        digests.append(inputs_digest(scenario))
    assert digests[0] == digests[2] != digests[1]


@pytest.mark.parametrize(("name", "package", "extra"), [("m.fmu", "fmpy", "fmu"), ("dpsim", "dpsimpy", "dpsim")])
def test_a_missing_extra_is_named(name, package, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    for module in [module for module in sys.modules if module.startswith(f"hil.simulators.{extra}.")]:
        monkeypatch.delitem(sys.modules, module)
    with pytest.raises(InputError, match=f"It comes with the '{extra}' extra"):
        find_simulator(name, "plant.toml")


@pytest.mark.parametrize(("name", "file"), [("m.fmu", "m.fmu"), ("m:Plant", "m.py")])
def test_a_simulator_that_is_set_is_found_in_the_working_folder(tmp_path, monkeypatch, name, file):
    monkeypatch.chdir(tmp_path)
    (tmp_path / file).touch()
    settings = {"plant.simulator.name": name}
    (case,) = load_suite("four-bus-steady", {"set": settings}).cases
    assert vary(load_scenario("four-bus-steady"), settings).simulator_name == str(tmp_path / name)
    assert case.settings == {"plant.simulator.name": str(tmp_path / name)}
