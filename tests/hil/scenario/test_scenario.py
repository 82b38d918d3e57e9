"""Scenario files: inheritance, settings from the command line, and what is refused."""

from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from akooc._files.builtin import builtin_files
from akooc._files.errors import InputError
from akooc._files.tables import parse_settings, with_settings
from hil.run.runner import prepare
from hil.scenario.file import load_scenario, scenario_from, vary

BASED = 'format = 1\nbased_on = "four-bus-load-step"\n'


def written(folder, text, name="case.toml"):
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_text(text)
    return folder / name


def test_every_mistake_is_reported_at_once_with_its_key(tmp_path):
    text = """
        format = 1
        plant = "four-bus"
        duration_s = 6
        ambiant = 0.01
        fault = [
            { kind = "pmu-dropuot", start_s = 1 },
            { kind = "pmu-dropout", target = "der3", start_s = 7 },
            { kind = "load-step", start_s = 1, p_kww = 3 },
            { kind = "controller-kill", target = "DER1", start_s = 1 },
        ]
        limits = { setling_s = 1, band = [{ quantity = "voltage_pu", min = 1.1, max = 0.9 }] }
        expect = [{ mode = "degarded" }, { after_s = 1 }, { event = "pmu-missing", der = "DER9", until_s = 9 }]
    """
    with pytest.raises(InputError) as refused:
        load_scenario(written(tmp_path, text))
    lines = str(refused.value).splitlines()
    assert all(line.startswith(str(tmp_path / "case.toml")) for line in lines)
    for words in (
        ("ambiant", "'ambient'"),
        ("fault[1]", "'pmu-dropout'"),
        ("fault[2]", "target", "'DER3'"),
        ("fault[2]", "start_s", "6 s"),
        ("p_kww", "'p_kw'"),
        ("fault[4]", "takes none"),
        ("setling_s", "'settling_s'"),
        ("band", "min (1.1) is above max (0.9)"),
        ("expect[1]", "degraded"),
        ("expect[2]", "at least one of"),
        ("expect[3].der", "'DER9'"),
        ("expect[3].until_s", "6 s"),
    ):
        assert any(all(word in line for word in words) for line in lines), words


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[site.control]\nperod_s = 0.1", r"case\.toml: site\.control\.perod_s.*'period_s'"),
        ("[site.der.DER7]\np_max_kw = 3", r"site\.der\.DER7: no DER"),
        ("[site]\ncontrol = 3", r"site\.control"),
        ("[site.control.options]\nnonsense = 1", r"case\.toml: .*nonsense"),
        ("[pmus.der.DER7]\nphases = 3", r"case\.toml: pmus\.der\.DER7"),
        ('plant = "four-buss"', r"case\.toml: plant: .*did you mean 'four-bus'"),
        ("event_s = 6", "event_s: 6 s is not before the end"),
        ("[limits]\nsettling_s = true", "give a number"),
    ],
)
def test_a_mistake_is_found_before_the_run(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        prepare(load_scenario(written(tmp_path, BASED + text)), None, None, 0)


def test_a_scenario_adds_to_the_faults_and_limits_of_its_base(tmp_path):
    text = 'limits = { settling_s = false, rs_peak = 0.1 }\nfault = [{ kind = "pmu-frozen", start_s = 2 }]'
    scenario = load_scenario(written(tmp_path, BASED + text))
    assert [fault.kind for fault in scenario.faults] == ["load-step", "pmu-frozen"]
    assert (scenario.event_s, scenario.description) == (0.9, "")
    assert {"rs_peak", "steady_voltage_rms_pu"} <= scenario.limits.metrics.keys()
    assert "settling_s" not in scenario.limits.metrics
    assert load_scenario(written(tmp_path, BASED + "fault = []")).faults == ()


def test_a_base_finds_its_plant_beside_itself(tmp_path):
    written(tmp_path, builtin_files("plants")["four-bus"].read_text(), "base/mine.toml")
    written(tmp_path, 'format = 1\nplant = "mine.toml"\nduration_s = 3', "base/base.toml")
    assert load_scenario(written(tmp_path, 'format = 1\nbased_on = "base/base.toml"')).spec.name == "mine"


def test_bases_in_a_circle_are_refused(tmp_path):
    written(tmp_path, 'format = 1\nbased_on = "case.toml"', "other.toml")
    with pytest.raises(InputError, match="circle"):
        load_scenario(written(tmp_path, 'format = 1\nbased_on = "other.toml"'))


def test_settings_reach_tables_and_entries_of_lists():
    base = load_scenario("four-bus-load-step")
    arguments = ["fault.load-step.p_kw=12", "fault.1.target = load1", "pmus.phases=3", "limits.settling_s=false"]
    varied = vary(base, parse_settings(arguments))
    assert (varied.faults[0].p_kw, varied.faults[0].target, varied.pmus.phases) == (12, "load1", 3)
    assert "settling_s" not in varied.limits.metrics
    assert base.tables["fault"][0]["p_kw"] == 60


@pytest.mark.parametrize(
    ("setting", "message"),
    [("duration_s", "KEY=VALUE"), ("fault.2.p_kw=1", r"has 1 \(load-step\)"), ("duration_s.x=1", "has no keys")],
)
def test_a_setting_that_fits_nothing_is_refused(setting, message):
    with pytest.raises(InputError, match=message):
        vary(load_scenario("four-bus-load-step"), parse_settings([setting]))


KEYS = [
    *("plant", "based_on", "duration_s", "event_s", "control_start_s", "fault", "fault.1", "fault.1.kind"),
    *("fault.1.target", "fault.1.also", "limits", "limits.band", "limits.rs_peak", "expect", "site", "site.der"),
    *("site.der.all", "site.der.DER1.droop", "site.control", "site.control.options", "site.control.law"),
    *("site.permissive", "site.pmu", "pmus", "inverters.der"),
]
VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text("abc1", max_size=3),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["kind", "der", "min", "mode"]), inner),
    max_leaves=3,
)


@pytest.mark.parametrize("key", KEYS)
@settings(max_examples=12)
@given(value=VALUES)
def test_any_value_is_taken_or_refused_with_a_message(key, value):
    tables = with_settings(load_scenario("four-bus-load-step").tables, {key: value})
    try:
        prepare(scenario_from(tables, Path("case.toml")), None, None, 0)
    except InputError as error:
        assert "case.toml" in str(error)


def test_keys_and_kinds_are_read_in_any_case_and_names_keep_theirs(tmp_path):
    (path := tmp_path / "shouted.toml").write_text("""
        FORMAT = 1
        Based_On = "four-bus-steady"
        fault = [{Kind = "Load-Step", target = "load3", start_s = 1, p_kW = 5}]
        expect = [{mode = "Control", event = ["PMU-missing"]}]
        [PMUs.DER.DER2]
        Transport = "UDP"
    """)
    scenario = load_scenario(path)
    assert [(fault.kind, fault.p_kw) for fault in scenario.faults] == [("load-step", 5)]
    assert scenario.pmus.der["DER2"].transport == "udp"
    assert scenario.expectations[0].event == ("pmu-missing",)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('bus = [{name = "a", voltage_v = 400}]', "this is a plant file"),
        ('based_on = "four-bus-steady"\nfault = [{kind = "load-step", start_s = 1, p_kw = 60000}]', "is it in W"),
    ],
)
def test_a_newcomers_slip_is_named(tmp_path, text, message):
    (path := tmp_path / "slip.toml").write_text(f"format = 1\n{text}")
    with pytest.raises(InputError, match=message):
        load_scenario(path)
