"""Sites that are measured over Modbus, in any mix with PMUs."""

import pytest

from hil.campaign.cases import Case
from hil.campaign.worker import attempt
from hil.commands import inspect
from hil.run.runner import prepare, run_scenario
from hil.scenario.file import scenario_from
from hil.validate import rivals
from hil.validate.derive import derive
from hil.validate.differences import differences
from hil.validate.scales import scales_of
from hil.validate.subject import read_subject
from tests.hil.validate.test_validate import validate

DIESEL = {"name": "G", "bus": "hall", "rating_kva": 100, "p_kw": 40, "regulator_ki": 5, "voltage_droop_pct": 4}
GENSET = {"name": "G", "rating_kva": 100, "voltage_v": 400, "governor": "droop", "regulator": "droop"}
M1 = {"name": "M1", "url": "tcp://192.0.2.7", "profile": "janitza-umg"}
AGC = {"name": "AGC", "url": "tcp://192.0.2.8", "profile": "deif-agc-150"}
NO_PMU = {"pmu": [], "meter": [M1], "der.A.measurement": {"meter": "M1"}, "der.B.measurement": False}
WITH_GENSET = NO_PMU | {"meter": [M1, AGC], "genset": [GENSET | {"measurement": {"meter": "AGC"}}]}
CONTACT = {"modbus": {"url": "tcp://192.0.2.9", "table": "discrete", "address": 3}}


def derived(subject):
    return {test.name: test.tables for test in derive(subject, scales_of(subject)) if not isinstance(test.tables, str)}


def outcome_of(subject, name):
    return run_scenario(scenario_from(subject.base.tables | derived(subject)[name], subject.base.path))


def test_the_bench_is_wired_as_the_site_file_says_whatever_the_plant_file_has(files):
    line = "serial:///dev/ttyS1?baud=115200"
    meter = M1 | {"url": line, "unit": 9, "current_ratio": 40, "reverse_current": True, "refresh_s": 0.5}
    site = WITH_GENSET | {"meter": [meter, AGC], "der.A.inverter.url": line, "der.B.frequency": {"meter": "M1"}}
    wired = {"current_ratio": 0.025, "reversed_current": True}
    subject = read_subject(*files({"diesel": [DIESEL], "meters.der.A": wired}, site))
    rig, _, tested = prepare(subject.base, None, None, 0)
    (a, b), meters = tested.ders, {meter.name: meter for meter in tested.modbus_meters}
    ours = meters[a.measurement.meter]
    assert (ours.url, ours.current_ratio, ours.reverse_current, ours.refresh_s) == (a.inverter.url, 40, True, 0.5)
    assert b.measurement.own and b.frequency.meter == ours.name and tested.control.period_s == 0.12
    assert tested.gensets[0].running.modbus.url == meters[tested.gensets[0].measurement.meter].url
    assert {name: each.refresh_s for name, each in subject.base.instruments.items()} == {"A": 0.5, "B": 1, "G": 1}
    assert not (rig.pmus.streams or subject.stand_ins or differences(subject))
    assert "192.0.2" not in tested.model_dump_json()


def test_pmus_stay_where_the_site_file_has_them(files):
    hall = {"pmu": "pdc", "station": "HALL", "voltage": ["VA", "VB", "VC"]}
    plant = {"meters": {"by": "abb-b23", "frequency": "B"}}
    subject = read_subject(*files(plant, {"der.B.measurement": False, "der.B.frequency": hall}))
    a, b = prepare(subject.base, None, None, 0)[2].ders
    assert a.measurement.pmu and not a.frequency and b.measurement.own and b.frequency.is_at(a.measurement)
    assert {"pmu-frozen", "meter-frozen-at-b"} <= derived(subject).keys()
    assert not {"pmu-dropout-all", "meter-silent-at-b", "contacts-silent"} & derived(subject).keys()


def test_a_meter_that_gives_only_the_frequency_is_tested_too(files):
    shared = {f"der.{name}.frequency": {"meter": "M1", "voltage_v": 11_000} for name in "AB"}
    site = NO_PMU | shared | {"der.A.measurement": False, "meter": [M1 | {"voltage_ratio": 100}]}
    subject = read_subject(*files({"meters.refresh_s": 0.2}, site))
    outcome = outcome_of(subject, "meter-silent-at-m1-frequency")
    assert outcome.verdict == "pass", outcome.failures
    assert [c.time_s > 3 for c in outcome.changes if c.name == "meter-unusable" and c.time_s > 1] == [True, True]


@pytest.mark.parametrize(
    ("plant", "site", "words"),
    [
        ({}, {"meter.M1.reverse_current": True}, "power of A has the wrong sign"),
        ({"meters.der.G.reversed_current": True}, {}, "power of G has the wrong sign"),
        ({}, {"meter.M1.current_ratio": 5}, "current of A reads 5 times"),
        ({"meters.der.B.voltage_ratio": 0.9}, {}, "voltage of B reads 0.9 times"),
        ({"meters.der.A.by": "abb-b23"}, {}, "has the registers of abb-b23, and not of janitza-umg"),
    ],
)
def test_a_mistake_about_a_meter_is_named(files, plant, site, words):
    subject = read_subject(*files({"diesel": [DIESEL]} | plant, WITH_GENSET | site))
    (grave,) = [each for each in differences(subject) if each.grave]
    assert words in grave.text


def test_each_sort_of_instrument_gets_each_fault_that_it_can_have(files):
    plant = {"diesel": [DIESEL], "inverter.A.battery": {"energy_kwh": 200, "soc_pct": 50}}
    subject = read_subject(*files(plant, WITH_GENSET | {"permissive": CONTACT}))
    tests = derived(subject)
    faults = ("frozen", "late", "no-value", "wrong-sign", "wrong-scale", "wrong-scale-voltage", "silent")
    expected = {f"meter-{fault}-at-{name}" for fault in faults for name in "abg"} - {"meter-silent-at-b"}
    assert {name for name in tests if "-at-" in name} == expected
    assert {"contacts-silent", "battery-figures-no-value", "meter-frozen-all"} <= tests.keys()
    assert not [name for name in tests if name.startswith(("pmu-", "link-"))] and not subject.stand_ins


def test_a_bit_that_the_bench_reads_from_another_device_is_said_to_be_untested(files):
    mains = {"modbus": {"url": AGC["url"], "table": "discrete", "address": 1}, "invert": True}
    (words,) = read_subject(*files({"diesel": [DIESEL]}, WITH_GENSET | {"permissive": mains})).stand_ins
    assert words.startswith("Not tested as it is wired: the bit of the permissive was read from an I/O module")


def test_times_and_limits_follow_the_readings(files):
    quick, coarse = (
        scales_of(read_subject(files({"meters.by": by})[0], None)) for by in ("janitza-umg", "carlo-gavazzi-em340")
    )
    assert coarse.loop_s == pytest.approx(quick.loop_s + (1 - 0.2) + (0.33 - 0.06))  # its refresh, and the period
    assert (quick.frequency_hz, coarse.frequency_hz) == (0.05, 0.1)  # half of a step of 0.1 Hz more
    assert "A's frequency is read in steps" in coarse.widened["frequency_hz"]
    assert f"has {coarse.settle_s} s" in coarse.widened["settle_s"] and "every 1 s" in coarse.widened["settle_s"]


@pytest.mark.parametrize(("p_kw", "limit_hz"), [(50, 0.05), (25, 0.8)])
def test_the_frequency_may_give_way_only_for_a_genset_near_its_limits(files, p_kw, limit_hz):
    subject = read_subject(*files({"diesel": [DIESEL | {"p_kw": p_kw}]}, WITH_GENSET))
    assert scales_of(subject).frequency_hz == limit_hz


def test_each_inverter_is_tested_for_its_own_kind_of_silence(files):
    subject = read_subject(files({"inverters.der.A.profile": "example-trip"})[0], None)
    tests = derived(subject)
    assert [tests[name]["fault"][-1]["duration_s"] for name in ("inverter-silent", "controller-stall")] == [2.5, 2.5]
    assert [each["der"] for each in tests["controller-kill"]["expect"] if each.get("reverted")] == ["B"]
    assert not outcome_of(subject, "shadow").failures
    assert any(check.name.startswith("no harm: trips") for check in outcome_of(subject, "controller-kill").failures)

    holding = read_subject(files({"inverters.profile": "riaps-imcp"})[0], None)
    assert not any("reverted" in each for each in derived(holding)["controller-kill"]["expect"])
    assert "last setpoint stays in A, B" in scales_of(holding).widened["hold_s"] and "shadow" in derived(holding)


def test_a_fallback_that_is_not_droop_alone_is_named_where_the_controller_writes_it(files):
    (found,) = differences(read_subject(*files(site={"der.A.inverter.profile": "example-trip"})))
    assert "A is left at its fallback of 0 kW and 0 kvar, and droop alone has 48" in found.text


def test_a_metered_site_passes_with_its_reason_beside_the_verdict_and_is_compared_on_its_seed(files):
    files(site=NO_PMU | {"der.B.inverter.refresh_s": 0.3})
    code, output, result = validate("--site", "site.toml", "--only", "load-step", "--seed", 3)
    assert code == 0 and "readings of B, which are renewed only every 0.3 s" in output.partition("PASS:")[2]
    step = Case("out/scenarios/validate-load-step.toml", seed=3)
    compared = rivals.entries_of(attempt(step))[0]
    assert compared["metrics"]["frequency_rms_hz"] == pytest.approx(result["runs"][1]["metrics"]["frequency_rms_hz"])
    assert "--seed 3" in compared["repeat"]


def test_inspect_shows_how_each_source_is_measured(files, capsys):
    meters = {"by": "inverter", "gensets": "deif-agc-150", "frequency": "A", "der": {"A": {"by": "pmu"}}}
    inverters = {"der": {"B": {"profile": "example-trip", "refresh_s": 0.5}}}
    inspect.command(str(files({"diesel": [DIESEL], "meters": meters, "inverters": inverters})[0]))
    rows = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert {"A PMU revert 0.04", "B own readings, unchecked, frequency from A trip 0.5", "G deif-agc-150 1"} <= {*rows}
