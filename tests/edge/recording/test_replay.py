import cmath
import csv
import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pytest
import typer

from akooc._files.builtin import builtin_files
from akooc._files.errors import InputError
from edge.commands.replay import command
from edge.cycle.scheduler import Scheduler
from edge.recording.layout import inputs_of
from edge.recording.reader import open_recording
from edge.recording.recorder import Recorder
from edge.recording.replay import recorded_site, replay
from edge.site.file import load_site
from firmware_bridge.modbus.inverters import Capability, Resolution, Setpoint
from tests.edge.cycles import run_core
from tests.edge.recording.recordings import feed, read, record
from tests.edge.sites import der_table, make_site

SITE = make_site()
CYCLES = run_core(SITE, 60)
FORMAT_1 = Path(__file__).with_name("format-1")


@pytest.fixture
def recording(tmp_path):
    return record(SITE, tmp_path, CYCLES)


def table(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def bench_cycles(faults, duration_s):
    """The site and the cycles of the default law in closed loop with the bench's four-bus plant."""
    pytest.importorskip("numba")
    from hil.run.runner import prepare
    from hil.scenario.file import load_scenario, scenario_from

    base = load_scenario("four-bus-steady")
    tables = base.tables | {"fault": faults, "control_start_s": 0.3}
    rig, _, site = prepare(scenario_from(tables, base.path), None, None, 1)
    cycles = []
    controller = Scheduler(
        site, rig.pmus.lockstep_sources(site), rig.inverters.lockstep_inverters(site), [cycles.append]
    )
    while (now := max(0.0, min(rig.next_at, controller.wake_at))) < duration_s:
        rig.advance(now)
        controller.poll(now)
    return site, cycles


def test_a_closed_loop_run_with_faults_is_reproduced(tmp_path, capsys):
    site, cycles = bench_cycles(
        [
            {"kind": "load-step", "target": "load3", "start_s": 1.5, "p_kw": 10},
            {"kind": "pmu-nan", "target": "DER1", "start_s": 2.0, "duration_s": 0.5},
            {"kind": "inverter-silent", "target": "DER2", "start_s": 3.0, "duration_s": 1.0},
            {"kind": "pmu-dropout", "start_s": 5.0, "duration_s": 0.5},
        ],
        7.0,
    )
    assert {"control", "degraded", "hold"} <= {cycle.mode for cycle in cycles}
    command([record(site, tmp_path, cycles)])
    assert f"Reproduced: all {len(cycles)} cycles" in capsys.readouterr().out


def test_each_run_in_a_directory_is_replayed_with_its_own_site(recording, tmp_path, capsys):
    other = make_site("AE", name="later")
    record(other, tmp_path, run_core(other, 30))
    command([recording], csv=tmp_path / "out.csv")
    out = capsys.readouterr().out
    assert out.index("Reproduced: all 60 cycles") < out.index("later") < out.index("Reproduced: all 30 cycles")
    rows = table(tmp_path / "out.csv")
    assert (rows[0]["E.p_kw"], rows[-1]["B.p_kw"], rows[60]["E.p_kw"]) == ("", "", "40.000000")


def test_the_table_shows_that_a_dead_pmus_values_are_old(tmp_path):
    last = CYCLES[9].inputs
    cycles = [*CYCLES[:10], replace(CYCLES[10], inputs=replace(last, now=last.now + 3))]
    with suppress(typer.Exit):
        command([record(SITE, tmp_path, cycles)], csv=tmp_path / "out.csv")
    *_, live, dead = table(tmp_path / "out.csv")
    assert dead["A.p_kw"] == live["A.p_kw"]
    assert float(dead["A.age_s"]) - float(live["A.age_s"]) == pytest.approx(3)


@pytest.mark.parametrize("path", builtin_files("sites").values(), ids=lambda path: path.stem)
def test_a_recording_gives_back_its_whole_site(tmp_path, path):
    site = load_site(path).model_copy(update={"recorder": None})
    (file,) = open_recording([record(site, tmp_path, CYCLES[:1])], pytest.fail)
    assert recorded_site(file).model_dump() == site.model_dump()


def test_a_setpoint_that_the_core_would_not_send_fails_the_replay(tmp_path, capsys):
    cycles, (first, *others) = list(CYCLES), CYCLES[40].setpoints
    cycles[40] = replace(cycles[40], setpoints=(Setpoint(first.p_w + 5, first.q_var), *others))
    with pytest.raises(typer.Exit) as stop:
        command([record(SITE, tmp_path, cycles)])
    assert stop.value.exit_code == 1
    assert "NOT reproduced: 1 of 60 cycles differ in mode or setpoints, first at cycle 40; by up to 0.005 kW" in (
        capsys.readouterr().out
    )


@pytest.mark.parametrize(
    ("arguments", "site"),
    [
        ({"law": "pi"}, make_site(control={"mode": "control", "law": "pi"})),
        ({"settings": ["der.B.p_max_kw=41"]}, make_site(["A", der_table("B", p_max_kw=41), "C", "D"])),
    ],
)
def test_a_change_shows_what_a_controller_with_it_would_have_sent(recording, tmp_path, capsys, arguments, site):
    command([recording], csv=tmp_path / "out.csv", **arguments)
    assert "With the changes: " in capsys.readouterr().out
    row, expected_w = table(tmp_path / "out.csv")[20], run_core(site, 21)[20].setpoints[1].p_w
    assert float(row["B.replayed_p_set_kw"]) == pytest.approx(expected_w / 1000, rel=1e-7)
    assert float(row["B.p_set_kw"]) == pytest.approx(CYCLES[20].setpoints[1].p_w / 1000, abs=1e-6)
    assert row["B.p_set_kw"] != row["B.replayed_p_set_kw"]


def test_a_missing_start_and_a_gap_are_named_and_never_called_reproduced(tmp_path, capsys):
    recorder, cycles = Recorder(SITE, tmp_path / "site.toml"), run_core(SITE, 430)
    feed(recorder, cycles, block=215)  # the queue holds 200
    recorder.close()
    command([tmp_path / "recordings"], csv=tmp_path / "out.csv")
    out = capsys.readouterr().out
    assert "The start is missing: the first 15 cycles" in out
    assert "Gap: the 15 cycles before this are missing" in out
    assert (out.count("Not checked"), "eproduced" in out) == (2, False)
    assert {row["from_start"] for row in table(tmp_path / "out.csv")} == {"0"}


def test_a_later_file_replays_exactly_after_a_run_up(tmp_path, capsys):
    recorder = Recorder(SITE, tmp_path / "site.toml")
    for part in (CYCLES[:20], CYCLES[20:40], CYCLES[40:]):
        feed(recorder, part)
        recorder.close()  # so that the next write begins a file
    second = tmp_path / "recordings/akooc-00000002.jsonl.gz"
    command([second])
    assert "Not checked" in capsys.readouterr().out
    command([second], csv=tmp_path / "out.csv", run_up=True)
    assert "Reproduced: all 40 cycles" in capsys.readouterr().out
    assert [int(row["cycle"]) for row in table(tmp_path / "out.csv")] == list(range(20, 40))


def test_the_csv_is_in_engineering_units_and_a_name_is_no_formula(tmp_path):
    site = make_site(["A", der_table("=B,1")])
    command([record(site, tmp_path, run_core(site, 10, start_s=500.0))], csv=tmp_path / "out.csv")
    row = table(tmp_path / "out.csv")[9]
    assert (row["time_s"], row["cycle"], row["A.frequency_hz"]) == ("0.5400", "9", "49.950000")
    measured = [float(row[f"'=B,1.{column}"]) for column in ("voltage_pu", "p_kw", "q_kvar")]
    assert measured == pytest.approx([1.0, 40 + 3 * math.sin(1), 10], abs=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"law": "pid"}, "pid"),
        ({"settings": ["safety.hold=1"]}, r"safety\.hold"),
        ({"settings": ["hold_s"]}, "KEY=VALUE"),
        ({"settings": ["der.A.measurement.current_ratio=2"]}, "would change nothing"),
        ({"settings": ["control.period_s=0.1"]}, "would change nothing"),
        ({"settings": ["permissive={digital={channel='X'}}"]}, "has 4 DERs and 0 signals, but the site has 4 and 1"),
    ],
)
def test_a_bad_change_is_refused_and_leaves_no_csv(recording, tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        command([recording], csv=tmp_path / "out.csv", **arguments)
    assert not (tmp_path / "out.csv").exists()


def test_an_existing_file_is_not_overwritten(recording, tmp_path):
    (tmp_path / "out.csv").write_text("mine")
    with pytest.raises(InputError, match="exists already"):
        command([recording], csv=tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == "mine"


def test_a_recording_from_before_sources_were_listed_is_replayed_as_it_ran(recording):
    (file,) = open_recording([recording], pytest.fail)
    del file.header.site["control"]["all_sources_listed"]
    *_, last = replay([file], pytest.fail)
    assert last.replayed.sent and not last.stretch.differing
    measurement = {"pmu": "A", "station": "G", "voltage": ["V"], "current": ["I"]}
    file.header.site["genset"] = [{"name": "G", "voltage_v": 400, "rating_kva": 100, "measurement": measurement}]
    assert recorded_site(file).gensets[0].may_hold == (False, False)


def test_a_recording_in_format_1_always_opens(tmp_path, capsys):
    """Never regenerate this fixture. Its setpoints are those of the law of its day, so they need not be reproduced."""
    rows, warnings = read(FORMAT_1)
    assert (len(rows), warnings) == (26, [])
    inputs = inputs_of(rows[24])
    assert cmath.isnan(inputs.samples[0].voltage_v)
    assert inputs.samples[1].current_a == 16.410759230684384 - 4.211800848852235j
    assert (inputs.inverters[2].setpoint, inputs.inverters[2].readings.voltage_v) == (Setpoint(9961, 7081), 479.93)
    command([FORMAT_1], law="tracking", csv=tmp_path / "out.csv")
    assert "cycles 0 to 25" in capsys.readouterr().out
    row = table(tmp_path / "out.csv")[24]
    assert (row["mode"], row["events"], row["DER2.q_set_kvar"]) == ("degraded", "pmu-invalid DER1", "5.131757")


def test_a_recording_in_format_2_always_opens(tmp_path, capsys):
    """Never regenerate this fixture."""
    rows, warnings = read(FORMAT_1.with_name("format-2"))
    assert (len(rows), warnings) == (12, [])
    inputs = inputs_of(rows[-1])
    assert (inputs.samples[0].resolution, inputs.inverters[0].readings.resolution) == (None, Resolution(1.0))
    assert inputs.inverters[0].capability == Capability(discharge_w=1234.5, soc_pct=99.5)
    with suppress(typer.Exit):  # a later law may answer differently
        command([FORMAT_1.with_name("format-2")])
    assert "cycles 0 to 11" in capsys.readouterr().out


def test_what_an_inverter_says_it_can_give_is_recorded(tmp_path):
    stated = Capability(charge_w=0.0, discharge_w=1234.5, soc_pct=99.5)
    inputs = CYCLES[0].inputs
    inputs = replace(inputs, inverters=(replace(inputs.inverters[0], capability=stated), *inputs.inverters[1:]))
    recording = record(SITE, tmp_path, [replace(CYCLES[0], inputs=inputs)])
    (row,) = open_recording([recording], print)[0].rows(print)
    assert [status.capability for status in inputs_of(row).inverters[:2]] == [stated, None]


def test_four_noisy_ders_take_under_10_mb_an_hour(tmp_path):
    site, cycles = bench_cycles([], 5.0)
    (path,) = record(site, tmp_path, cycles[-66:], block=33).iterdir()
    blocks = path.read_bytes()[path.read_bytes().index(b"\x1f\x8b\x08", 1) :]
    assert len(blocks) / (66 * site.control.period_s) * 3600 < 10e6
