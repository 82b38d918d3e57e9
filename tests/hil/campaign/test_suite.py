import math
from collections import Counter

import pytest

from akooc._files.builtin import builtin_files
from akooc._files.errors import InputError
from hil.campaign.suite import load_suite
from hil.faults import KINDS
from hil.run.runner import prepare

STEP = 'format = 1\nscenarios = ["four-bus-load-step"]\n'


def suite_of(folder, text):
    (folder / "suite.toml").write_text(text)
    return load_suite(str(folder / "suite.toml"))


def test_the_random_suite_has_1000_valid_mixes_of_overlapping_faults_of_every_kind():
    cases = load_suite("random").cases
    mixes = [case.settings["fault"][1:] for case in cases]  # the first is the scenario's own load step
    assert len({str(mix) for mix in mixes}) == len({case.seed for case in cases}) == 1000
    assert {len(mix) for mix in mixes} == {1, 2, 3, 4}
    counts = Counter(fault["kind"] for mix in mixes for fault in mix)
    drawn = {name for name, kind in KINDS.items() if kind.drawn and kind.where != "meter"}
    drawn -= {"battery-figures"}  # its plant has no meter and no battery
    assert counts.keys() == drawn and min(counts.values()) >= 40
    for mix in mixes:
        faults = [KINDS[table["kind"]].model_validate(table) for table in mix]
        assert max(f.start_s for f in faults) < min(f.start_s + (f.duration_s or math.inf) for f in faults)
        assert all(low <= getattr(f, key) <= high for f in faults for key, (low, high) in f.severity.items())
    assert cases[0].scenario().limits.no_worse_than_droop
    assert load_suite("random", {"random": {"mixes": 5}}).cases == cases[:5]


def test_a_mix_gets_orders_of_every_kind_that_the_site_accepts_and_keeps_its_faults():
    plain = load_suite("random", {"random": {"mixes": 40}}).cases
    ordered = load_suite("random", {"random": {"mixes": 40, "orders": [1, 12]}}).cases
    assert [case.settings["fault"] for case in ordered] == [case.settings["fault"] for case in plain]
    assert not any(case.scenario().orders for case in plain)
    orders = [order for case in ordered for order in case.scenario().orders]
    keys = {key.rpartition(".")[2] for order in orders for key in order.settings}
    assert keys == {"frequency_hz", "voltage_pu", "mode", "in_service", "p_kw", "share"}
    assert all(0.8 <= order.at_s <= 1.4 for order in orders)
    for case in ordered:
        prepare(case.scenario(), None, None, 0)  # it refuses an order that the controller would


def test_a_law_that_needs_angles_is_left_out_of_the_scenarios_on_meters():
    suite = load_suite("faults", {"controllers": ["koopman-ensemble", "pi"]})
    names = {case.name for case in suite.cases}
    assert {"meter-fault-free-pi", "der-trip-pi", "der-trip-koopman-ensemble"} <= names
    assert "meter-fault-free-koopman-ensemble" not in names
    assert "PMU" in suite.not_applicable["meter-fault-free with koopman-ensemble"]


def test_a_seed_draws_other_mixes_and_other_plants(tmp_path):
    def drawn(seed):
        (case,) = load_suite("generated", small, folder=tmp_path, seed=seed).cases
        return case.settings["plant"], case.settings["fault"][1:]

    small = {"random": {"mixes": 1}, "generated": {"plants": 1}}
    assert drawn(None) == drawn(0) and all(a != b for a, b in zip(drawn(0), drawn(5), strict=True))
    assert [case.seed for case in load_suite("four-bus-load-step", {"seeds": 2}, seed=5).cases] == [5, 6]


def test_a_name_keeps_its_capitals_in_an_unquoted_key_into_the_plant(tmp_path):
    (tmp_path / "own.toml").write_text(
        'format = 1\nbased_on = "four-bus-load-step"\n[plant_set]\ninverter.DER1.rating_kVA = 50\n'
        "defaults.Inverter.current_limit_pu = 2\n"
        '[[fault]]\nkind = "setting-change"\nstart_s = 1\nset.plant.inverter.DER3.current_limit_pu = 1.8'
    )
    text = 'format = 1\nscenarios = ["own.toml"]\n[set]\nplant.inverter.DER2.rating_kVA = 55'
    (case,) = suite_of(tmp_path, text).cases
    scenario = case.scenario()
    assert [der.rating_kva for der in scenario.spec.ders] == [50, 55, 34, 34]
    assert [der.current_limit_pu for der in scenario.stages[0].spec.ders] == [2, 2, 1.8, 2]


def test_a_sweep_is_a_grid_over_seeds_and_controllers_with_keys_quoted_or_not(tmp_path):
    text = (
        'seeds = 2\ncontrollers = ["akooc", "pi"]\n[sweep]\npmus.noise = [0.01, 0.02]\n"inverters.delay_s" = [0, 0.1]'
    )
    cases = suite_of(tmp_path, STEP + text).cases
    found = {
        (s.pmus.noise, s.inverters.delay_s, case.seed, case.controller) for case in cases for s in [case.scenario()]
    }
    assert found == {(n, d, s, c) for n in (0.01, 0.02) for d in (0, 0.1) for s in (0, 1) for c in ("akooc", "pi")}
    assert len({case.name for case in cases}) == len({case.key for case in cases}) == 16


def test_patterns_look_beside_the_suite_and_then_among_the_built_in_scenarios(tmp_path):
    for path in (tmp_path / "a/trip.toml", tmp_path / "b/Trip.toml"):
        path.parent.mkdir()
        path.write_text('format = 1\nbased_on = "four-bus-steady"')
    suite = suite_of(tmp_path, "format = 1\nscenarios = ['**/*.toml', 'a\\trip.toml', 'four-bus-ambient*']")
    assert [case.name for case in suite.cases] == ["trip", "Trip-2", "four-bus-ambient-high", "four-bus-ambient"]


def test_a_change_to_any_file_that_a_scenario_reads_changes_its_key(tmp_path):
    files = {
        "plant.toml": builtin_files("plants")["four-bus"].read_text(),
        "map.toml": builtin_files("profiles")["akooc"].read_text(),
        "base.toml": 'format = 1\nplant = "plant.toml"\nduration_s = 2\ninverters.profile = "map.toml"\n',
        "case.toml": 'format = 1\nbased_on = "base.toml"',
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    keys = [load_suite(str(tmp_path / "case.toml")).cases[0].key for _ in range(2)]
    for name, old, new in (("plant.toml", "= 45", "= 46"), ("map.toml", "\n", "\n\n"), ("base.toml", "= 2", "= 3")):
        (tmp_path / name).write_text(files[name].replace(old, new))
        keys.append(load_suite(str(tmp_path / "case.toml")).cases[0].key)
    assert keys[0] == keys[1] and len(set(keys)) == 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STEP + "sedes = 2", "did you mean 'seeds'"),
        (STEP + 'controllers = ["akoc"]', "did you mean 'akooc'"),
        (STEP + "sweep.pmus.noise = 0.1", "give a list"),
        (STEP + "sweep.pmus.noise = [0.1, -1]", "pmus.noise"),
        (STEP + "seeds = 1000\nrandom.mixes = 1000", "at most 100,000 runs"),
        (STEP + "random = { mixes = 1, kinds = ['pmu-froze'] }", "did you mean 'pmu-frozen'"),
        (STEP + "random = { mixes = 1, start_s = [2, 1] }", "least, most"),
        (STEP + "random = { mixes = 1, start_s = [1, 7] }", "ends at 6 s"),
        (STEP + "random = { mixes = 1, severity.link-loss.probability = [0, 2] }", "probability"),
        ('format = 1\nscenarios = ["nothing/*"]', "matches no"),
        ('format = 1\nscenarios = ["four-bus-load-stop"]', "did you mean 'four-bus-load-step'"),
        ('format = 2\nscenarios = ["four-bus-load-step"]', "format"),
    ],
)
def test_a_mistake_is_named_with_its_file_before_any_run(tmp_path, text, message):
    with pytest.raises(InputError) as refused:
        suite_of(tmp_path, text)
    assert message in str(refused.value) and "suite.toml" in str(refused.value)
