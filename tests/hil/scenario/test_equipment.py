import re
from pathlib import Path

import pytest

from akooc._files.builtin import locate
from akooc._files.errors import InputError
from hil.run.runner import run_scenario
from hil.scenario.file import load_scenario, scenario_from, vary
from tests.hil.devices.inverters.harness import WANTED, Bench

MANUAL = (Path(__file__).parents[3] / "docs/model.md").read_text()
DEVICES = re.findall(r"```toml\n(.*?)```", MANUAL, re.DOTALL)[-1].replace(".lane]", ".DER2]")
UPDATE = """
[[fault]]
kind = "setting-change"
start_s = 2.0

[fault.set]
"inverters.der.DER2.lags_s" = [0.8, 0.1]
"plant.inverter.DER2.droop.hz_per_kw" = 0.08
"""


def written(folder, devices=DEVICES, more=""):
    (folder / "site.toml").write_text(f"{locate('plants', 'four-bus').read_text()}\n{devices}")
    (folder / "run.toml").write_text(f'format = 1\nplant = "site.toml"\nduration_s = 3\n{more}')
    return load_scenario(folder / "run.toml")


def change(settings, **times):
    return {"kind": "setting-change", "start_s": 1, "set": settings, **times}


def changing(*faults, **keys):
    tables = {"format": 1, "plant": "four-bus", "fidelity": "phasor", "duration_s": 4, "fault": list(faults), **keys}
    return scenario_from(tables, Path("run.toml"))


def test_a_plant_file_states_its_devices_and_a_scenario_overrides_them(tmp_path):
    scenario = written(tmp_path, more=UPDATE)
    one, two = scenario.inverters.of("DER1"), scenario.inverters.of("DER2")
    assert (one.lags_s, one.refresh_s, two.lags_s, two.refresh_s) == ((0.4,), 0, (0.4,), 1)
    settings = {"inverters.refresh_s": 0.2, "inverters.der.DER3.refresh_s": 3, "pmus.wiring.voltage_ratio": 0.9}
    varied = vary(scenario, {**settings, "inverters.lags_s": False})
    assert [varied.inverters.of(f"DER{n}").refresh_s for n in (1, 2, 3)] == [0.2, 0.2, 3]
    assert (varied.inverters.of("DER2").step_hz, varied.inverters.lags_s) == (0.01, ())
    pmu = varied.pmus.device("DER2")
    assert (pmu.filter, pmu.wiring.voltage_ratio, pmu.wiring.current_shift_deg) == ("M", 0.9, 0.3)


@pytest.mark.parametrize(
    ("devices", "message"),
    [
        ("[inverters]\nlag_s = [1]", r"inverters\.lag_s: .*lags_s"),
        ("[inverters.der.DER9]\ndelay_s = 1", "no DER named 'DER9'"),
        ("[pmus]\nfilter = 'm'\nframes_per_s = 50", "M class has a filter for"),
    ],
)
def test_a_mistake_in_the_plants_devices_names_the_plant_file(tmp_path, devices, message):
    with pytest.raises(InputError, match=rf"site\.toml: .*{message}"):
        written(tmp_path, devices)


def test_set_reaches_the_plant_and_the_saved_files_repeat_it(tmp_path):
    settings = {"plant.load.load3.p_kw": 25, "plant.inverter.DER2.inner.voltage_kp": 0.07}
    varied = vary(load_scenario("four-bus-load-step"), {**settings, "plant.defaults.inverter.current_limit_pu": 2})
    for name, text in varied.files.items():
        (tmp_path / name).write_text(text)
    for spec in (varied.spec, load_scenario(tmp_path / "four-bus-load-step.toml").spec):
        assert spec.loads[1].p_kw == 25 and {der.current_limit_pu for der in spec.ders} == {2}
        assert [(der.inner.voltage_kp, der.inner.voltage_ki) for der in spec.ders[:2]] == [
            (0.065104, 68.099),
            (0.07, 68.099),
        ]
    with pytest.raises(InputError, match=r"four-bus-load-step\.toml: plant: load\[load3\]\.p_kv: .*p_kw"):
        vary(varied, {"plant.load.load3.p_kv": 1})


def test_an_empty_table_adds_its_equipment_with_the_defaults():
    farm = str(Path(__file__).parents[3] / "examples/own-site/farm.toml")
    plain = changing(plant=farm)
    assert plain.spec.diesels[0].degov is None
    specs = (
        changing(plant=farm, plant_set={"diesel": {"genset": {"degov": {}}}}).spec,
        vary(plain, {"plant.diesel.genset.degov": {}}).spec,
        changing(change({"plant.diesel.genset.degov": {}}), plant=farm).stages[0].spec,
    )
    assert [spec.diesels[0].degov.gain for spec in specs] == [20, 20, 20]


def test_an_empty_table_leaves_what_is_there_and_a_misspelt_one_is_refused():
    same = changing(plant_set={"inverter.DER1.droop": {}, "inverter.DER2": {}, "load": {}}).spec
    assert same == changing().spec
    with pytest.raises(InputError, match="regfm_a2: unknown key"):
        changing(plant_set={"inverter.DER1.regfm_a2": {}})


def test_a_plant_given_with_set_is_found_in_the_working_folder(tmp_path, monkeypatch):
    written(tmp_path)
    monkeypatch.chdir(tmp_path)
    assert vary(load_scenario("four-bus-load-step"), {"plant": "site.toml"}).inverters.lags_s == (0.4,)


def test_an_inverters_setting_changes_for_the_faults_duration():
    bench = Bench(change({"inverters.der.DER1.p_scale": 0.5}, duration_s=1))
    assert [bench.run(at_s, WANTED).bank.in_force[0].p_w for at_s in (0.9, 1.9, 2.3)] == [12_000, 6000, 12_000]


def test_a_pmus_filter_changes_in_mid_run():
    rig = Bench(change({"pmus.der.DER2.filter": "M"}), measuring=True).rig
    sent = []
    rig.pmus.streams[1].measure = lambda number, now, *_: sent.append((now, now - number / 60))
    while rig.next_at < 1.5:
        rig.advance(rig.next_at)
    assert {(now > 1.001, round(1000 * age_s)) for now, age_s in sent} == {(False, 17), (True, 85)}


def test_a_droop_that_doubles_in_mid_run_halves_its_inverters_share():
    step = {"kind": "load-step", "target": "load3", "start_s": 0.1, "p_kw": 20}
    scenario = changing(step, change({"plant.inverter.DER1.droop.hz_per_kw": 2 * 0.054113}, start_s=2))
    p_kw = run_scenario(scenario, controller="none").trace.p_kw
    before, after = p_kw[199] - p_kw[0], p_kw[-1] - p_kw[0]
    assert (before[0] / before[1], after[0] / after[1]) == pytest.approx((1, 0.5), abs=0.01)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"inverters.profile": "sunspec"}, r"inverters\.profile: it cannot change in mid-run"),
        ({"duration_s": 1}, "duration_s: a key starts with inverters, pmus"),
        ({"inverters.der.DER7.delay_s": 1}, "no DER named 'DER7'"),
        ({"inverters": {"delay_s": -1}}, r"inverters\.delay_s: "),
        ({"plant.inverter.DER7.rating_kva": 1}, "'DER7' does not pick"),
        ({"plant.inverter.DER1.rating_kva": 50}, "rating_kva: it cannot change"),
    ],
)
def test_a_change_that_cannot_be_made_is_refused_before_the_run(settings, message):
    with pytest.raises(InputError, match=rf"run\.toml: fault\[1\] \(setting-change\): set: .*{message}"):
        changing(change(settings))
