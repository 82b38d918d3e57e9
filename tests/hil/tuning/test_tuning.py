import math
import tomllib
from types import SimpleNamespace

import pytest

from akooc._files.builtin import builtin_files
from akooc._files.errors import InputError
from edge.benchmark.grid import mixed_site
from edge.laws.registry import make_law
from hil.campaign.plants import one_for_each_plant
from hil.commands.tune import command
from hil.run.runner import run_scenario
from hil.scenario.file import load_scenario
from hil.scenario.gains import load_tuning, tuned_options
from hil.tuning.objective import cost
from hil.tuning.search import TUNABLE, explore, starting_gains
from hil.verdict.outcome import Check

SHORT = ["duration_s=1.0", "control_start_s=0.1", "fault.load-step.start_s=0.3", "fidelity=phasor", "limits=false"]


def outcome(checks=(), **metrics):
    return SimpleNamespace(verdict="pass", checks=checks, metrics={"rs_mean": 0.01, "peak_loading_pu": 0.8, **metrics})


def test_the_search_finds_a_known_minimum_within_its_runs():
    calls = []

    def bowl(options):
        calls.append(options)
        return math.log(options["ki"] / 40 + 1e-9) ** 2 + options["kp"] + 4 * (options["voltage_local"] - 0.9) ** 2

    best = explore(bowl, {"ki": 5.0, "kp": 0.5, "voltage_local": 0.2}, points=60)[0]
    assert len(calls) <= 60
    assert best == pytest.approx({"ki": 40, "kp": 0, "voltage_local": 0.9}, rel=0.1, abs=0.02)


def test_the_cost_rises_with_the_metric_with_overload_and_with_how_far_a_limit_is_missed():
    def missed(value):
        return outcome([Check("settling_s", False, value, None, 0.5, "s")])

    base = cost(outcome(), "rs_mean")
    assert cost(outcome(rs_mean=0.02), "rs_mean") - base == pytest.approx(math.log(2))
    assert cost(outcome(peak_loading_pu=1.1), "rs_mean") > base
    assert base < cost(missed(0.6), "rs_mean") < cost(missed(3.0), "rs_mean") < cost(missed(None), "rs_mean")


@pytest.mark.parametrize("plant", ["four-bus", "four-bus-stiff", "four-bus-steep", "feeder-34"])
def test_each_built_in_plant_has_gains_for_every_rival_from_seeds_that_are_not_reported(plant):
    tuning = load_tuning(builtin_files("tuning")[plant], plant)
    assert tuning.law.keys() == TUNABLE.keys()
    for law, tuned in tuning.law.items():
        make_law(law, mixed_site(2).fleet(), tuned.options)
        assert int(tuned.command.split("--seed ")[1].split()[0]) >= 1000  # the comparison's seeds count from 0


def test_each_field_plant_has_gains_for_both_pi_laws():
    scenarios = one_for_each_plant("field")
    assert len(scenarios) >= 12 and {each.spec.nominal_hz for each in scenarios} == {50, 60}
    for each in scenarios:
        assert each.name == f"field-{each.spec.name}"
        for law in ("pi", "pi-tracking"):
            options = tuned_options(each.spec.name, law)
            assert options and options != starting_gains(each, law)
            make_law(law, mixed_site(2).fleet(), options)


@pytest.mark.parametrize("law", TUNABLE)
def test_each_tuned_rival_passes_the_load_step(law):
    result = run_scenario(load_scenario("four-bus-load-step"), controller=law)
    assert result.site["control"]["options"] == tuned_options("four-bus", law)
    assert result.verdict == "pass"


def test_other_plants_and_laws_have_no_gains():
    assert tuned_options("../plants/four-bus", "pi") == tuned_options("four-bus", "akooc") == {}


def test_tuning_lowers_the_cost_and_keeps_what_the_file_held(tmp_path, capsys):
    path = tmp_path / "gains.toml"
    path.write_text('format = 1\nplant = "four-bus"\n[law.pi.options]\nfrequency_ki = 3\n')
    command("four-bus-load-step", ["consensus"], points=12, seeds=1, settings=SHORT, out=path, workers=1)

    before, after = capsys.readouterr().out.split("cost ")[1].split(" with")[0].split(" -> ")
    assert float(after) < float(before)
    laws = tomllib.loads(path.read_text())["law"]
    assert laws["pi"]["options"] == {"frequency_ki": 3}
    assert laws["consensus"]["command"].startswith("akooc-hil tune four-bus-load-step --controller consensus")
    with pytest.raises(InputError, match="already has gains for pi; replace them with --force"):
        command("four-bus-load-step", ["pi"], out=path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"controller": ["akooc"]}, "have gains to tune"), ({"objective": "best"}, "choose from balanced")],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        command("four-bus-load-step", **arguments)


def test_a_suite_is_tuned_plant_by_plant_and_goes_on_where_it_stopped(tmp_path, capsys):
    (tmp_path / "suite.toml").write_text('format = 1\nscenarios = ["four-bus-stiff", "four-bus-load-step"]\n')
    (tmp_path / "four-bus-stiff.toml").write_text(
        'format = 1\nplant = "four-bus-stiff"\n[law.pi.options]\nvoltage_ki = 3\n'
    )
    command(str(tmp_path / "suite.toml"), ["pi"], points=10, seeds=1, settings=SHORT, out=tmp_path, workers=1)
    assert "1 to do" in capsys.readouterr().out
    assert load_tuning(tmp_path / "four-bus-stiff.toml").options("pi") == {"voltage_ki": 3}
    assert len(load_tuning(tmp_path / "four-bus.toml", "four-bus").options("pi")) == 6
