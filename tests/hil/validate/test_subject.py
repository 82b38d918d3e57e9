"""The controller gets the site file's claims, the devices keep the plant's truth, and the tests follow both."""

import pytest

from akooc._files.builtin import builtin_files
from akooc._files.errors import InputError
from edge.site.file import load_site
from hil.faults import KINDS
from hil.run.runner import prepare
from hil.scenario.file import scenario_from
from hil.validate.derive import derive
from hil.validate.differences import differences
from hil.validate.scales import scales_of
from hil.validate.subject import read_subject


def test_the_controller_has_the_very_site_file_but_for_its_addresses(files):
    plant, path = files({"inverter.B.p_max_kw": 70}, {"der.A.measurement.current_ratio": 1.2, "safety.hold_s": 3})
    deployed, tested = load_site(path), prepare(read_subject(plant, path).base, None, None, 0)[2]
    addresses = {"measurement": {"pmu", "station", "voltage", "current"}, "inverter": {"url", "unit"}}
    for ours, theirs in zip(tested.ders, reversed(deployed.ders), strict=True):
        limits = dict.fromkeys(("p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar"), True)
        assert ours.model_dump(exclude=addresses | limits) == theirs.model_dump(exclude=addresses | limits)
        assert (ours.p_range_kw, ours.q_range_kvar) == (theirs.p_range_kw, theirs.q_range_kvar)
    assert tested.control == deployed.control.model_copy(update={"mode": "control"})
    assert (tested.safety, tested.permissive, tested.recorder) == (deployed.safety, None, None)
    assert "192.0.2" not in tested.model_dump_json()


def test_gensets_load_buses_and_the_tie_are_measured_on_the_bench(files):
    def at(station):
        return {"pmu": "pdc", "station": station, "voltage": ["U"], "current": ["I"], "current_ratio": 2}

    plant = {
        "diesel": [{"name": "G", "bus": "hall", "rating_kva": 100, "p_kw": 40}],
        "grid": [{"name": "mains", "bus": "hall", "short_circuit_kva": 5000, "closed": True}],
    }
    site = {
        "genset": [{"name": "G", "voltage_v": 400, "rating_kva": 90, "measurement": at("G")}],
        "load_bus": [{"name": "yard", "voltage_v": 400, "measurement": at("Y")}],
        "tie": {"name": "PCC", "voltage_v": 400, "near": at("N"), "far": at("F"), "angle_deg": 5},
        "permissive": {"digital": {"channel": "52A"}, "invert": True},
    }
    subject = read_subject(*files(plant, site))
    rig, _, tested = prepare(subject.base, None, None, 0)
    assert [meter.measurement.station for meter in tested.meters] == ["G", "saw <b>", "mains", "mains far"]
    assert (tested.gensets[0].rating_kva, tested.gensets[0].measurement.current_ratio, tested.tie.angle_deg) == (
        90,
        2,
        5,
    )
    assert not (rig.plant.grid_tied or tested.permissive.invert) and "permissive" in subject.assumed[0]


@pytest.mark.parametrize(
    ("plant", "site", "words"),
    [
        ({}, {"der.A.measurement.reverse_current": True}, "power of A has the wrong sign"),
        (
            {"pmus.wiring.reversed_current": True},
            {"der.A.measurement.reverse_current": True},
            "power of B has the wrong",
        ),
        ({}, {"der.B.measurement.voltage_ratio": 1.1}, "voltage of B reads 1.1 times"),
        ({}, {"der.B.measurement.current_shift_deg": 30}, "30° off"),
        ({}, {"der.A.rating_kva": 200}, "rated 150 kVA, and the site file says 200"),
        ({}, {"nominal_hz": 60}, "says 60 Hz"),
        ({}, {"permissive": {"digital": {"channel": "islanded"}, "invert": True}}, "permissive is inverted"),
        ({"inverters.profile": "akooc"}, {}, "B has the registers of the profile akooc"),
    ],
)
def test_a_mistake_in_the_site_file_is_named(files, plant, site, words):
    (grave,) = [each for each in differences(read_subject(*files(plant, site))) if each.grave]
    assert words in grave.text


@pytest.mark.parametrize(
    ("name", "old", "new"), [("akooc", '"W" }', '"W", invert = true }'), ("example-percent", "", "")]
)
def test_a_users_profile_does_not_hand_its_sign_to_the_emulated_inverter(files, tmp_path, name, old, new):
    (tmp_path / "mine.toml").write_text(builtin_files("profiles")[name].read_text().replace(old, new, 1))
    found = differences(read_subject(*files(site={"der.A.inverter.profile": "mine.toml"})))
    assert "active-power setpoint of A has the wrong sign" in found[0].text
    stated = files({"inverters.der.A.profile": "mine.toml"}, {"der.A.inverter.profile": "mine.toml"})
    assert differences(read_subject(*stated)) == []


def test_a_diesel_set_that_is_left_out_or_taken_for_harmless_is_a_mistake(files):
    plant = {"diesel": [{"name": "G", "bus": "hall", "rating_kva": 100, "p_kw": 40, "droop_pct": 0}]}
    on_droop = {"genset": [{"name": "G", "rating_kva": 100, "governor": "droop"}]}
    for site, words in (({}, "leaves out the diesel set G"), (on_droop, "governor of G is isochronous")):
        (found,) = differences(read_subject(*files(plant, site)))
        assert found.grave and words in found.text


def test_a_limit_is_widened_only_for_a_reason_that_it_states(files):
    genset = {"name": "G", "bus": "hall", "rating_kva": 100, "p_kw": 40, "regulator_ki": 5, "voltage_droop_pct": 4}
    plain = scales_of(read_subject(files({"diesel": [genset]})[0], None))
    assert (plain.frequency_hz, plain.voltage_pu, plain.widened) == (0.05, 0.01, {})
    misread = scales_of(read_subject(*files({"pmus.der.B.wiring.voltage_ratio": 1.015})))
    assert misread.widened == {"voltage_pu": "The limit on voltage is 2.5 %, not 1 %, as B's voltage reads 1.5 % off."}


def test_a_source_that_begins_off_is_started_and_not_tripped_or_faulted(files):
    subject = read_subject(files({"inverter.A.running": False, "load.1.p_kw": 40})[0], None)
    tests = {test.name: test for test in derive(subject, scales_of(subject)) if not isinstance(test.tables, str)}
    assert "start-of-a" in tests and not {"loss-of-a", "loss-of-b"} & tests.keys()
    assert tests["inverter-silent"].title == "Modbus requests to B get no answer"


def test_ders_are_matched_by_name(files):
    with pytest.raises(InputError, match=r"site.toml: der\[C\]: .*plant.toml has no \[\[inverter\]\] of this name"):
        read_subject(*files(site={"der.B.name": "C"}))


def test_limits_follow_slow_and_coarse_equipment(files):
    quick = scales_of(read_subject(*files()))
    slow = scales_of(
        read_subject(*files({"inverters.lags_s": [1.5], "inverters.delay_s": 0.52, "inverters.step_pct": 10}))
    )
    assert slow.loop_s == pytest.approx(quick.loop_s + 2) and slow.settle_s == quick.settle_s + 12
    assert (quick.frequency_hz, slow.frequency_hz) == (0.05, 0.15)  # a tenth of a droop of 1 Hz more
    assert quick.hold_s > 6


@pytest.mark.parametrize("name", ["hospital", "mine", "two-towns"])
def test_each_source_switch_and_kind_of_fault_gets_a_valid_test(name):
    subject = read_subject(builtin_files("plants")[name], None)
    tests = [test for test in derive(subject, scales_of(subject)) if not isinstance(test.tables, str)]
    faults = [fault for test in tests for fault in test.tables["fault"]]
    spec = subject.spec
    named = {element.name for element in (*spec.ders, *spec.diesels, *spec.pvs, *spec.switches)}
    assert named <= {fault["target"] for fault in faults}
    kinds = {kind for kind, model in KINDS.items() if model.where not in ("plant", "meter") and model.drawn}
    assert ("battery-figures" in {fault["kind"] for fault in faults}) == any(der.battery for der in spec.ders)
    assert kinds - {"battery-figures"} <= {fault["kind"] for fault in faults}
    for test in tests[:16]:
        scenario_from(subject.base.tables | test.tables, subject.base.path)
