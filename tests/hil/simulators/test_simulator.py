"""A user's simulator behind the bench. The manual's example is the simulator."""

import contextlib
import io
import os
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from akooc import InputError, bench
from akooc._files.builtin import builtin_files
from firmware_bridge.modbus.inverters import Setpoint
from hil.plant.protocol import Course
from hil.simulators.adapter import ExternalPlant

EXAMPLE = (Path(__file__).parents[3] / "examples" / "one_bus.py").read_text()
SHORT = {"plant": "four-bus", "duration_s": 0.3}


@pytest.fixture(scope="module")
def example():
    names = {"__name__": "__main__"}
    with contextlib.redirect_stdout(io.StringIO()):
        exec(EXAMPLE, names)
    return names


def spoiled(example, change, after=20):
    class Spoiled(example["OneBus"]):
        samples = 0

        def sample(self):
            self.samples += 1
            return change(super().sample()) if self.samples > after else super().sample()

    return Spoiled


def test_the_example_passes_and_its_twin_on_droop_alone_runs_in_it_too(example):
    outcome, ders = example["outcome"], example["scenario"].spec.ders
    assert outcome.verdict == "pass"
    twin = outcome.droop_alone
    assert np.ptp(twin.trace.voltage_pu, axis=1).max() == 0  # one bus, unlike the bench's own model
    over_kw = twin.trace.p_kw[-1] - twin.p_set_kw[-1]
    assert 60 - twin.trace.frequency_hz[-1] == pytest.approx(over_kw * [der.droop.hz_per_kw for der in ders])
    assert twin.trace.p_kw[-1].sum() == pytest.approx(111 * twin.trace.voltage_pu[-1, 0] ** 2)


def test_the_example_takes_a_plant_whose_droops_are_in_percent(example):
    farm = Path(__file__).parents[3] / "examples/own-site/farm.toml"
    setups = []

    def build(setup):
        setups.append(setup)
        return example["OneBus"](setup)

    assert bench.run(bench.scenario(simulator=build, plant=str(farm), duration_s=0.3)).error is None
    droop = setups[0].plant.ders[0].droop  # 1.5 % of 50 Hz and 5 % of 400 V, at 150 kVA
    assert (droop.hz_per_kw, droop.v_per_kvar) == pytest.approx((0.75 / 150, 20 / 150))


@pytest.mark.parametrize("after", [0, 20])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda s: 1 / 0, r"failed at AT s: ZeroDivisionError: division by zero \(test_simulator.py, line"),
        (lambda s: None, "failed at AT s: AttributeError"),
        (lambda s: replace(s, power_kva=[1, np.nan, 1, 1]), r"returned power_kva = \(nan\+0j\) for DER2 at AT s"),
        (lambda s: replace(s, frequency_hz=[60, 60, 60, np.inf]), "returned frequency_hz = inf for DER4"),
        (lambda s: replace(s, frequency_hz=[60, 60]), r"frequency_hz of shape \(2,\) for 4 DERs"),
        (lambda s: replace(s, voltage_pu=[277] * 4), "277, so it diverged or gave volts"),
        (lambda s: replace(s, others={"load1.voltage_pu": np.nan}), "returned load1.voltage_pu = nan"),
    ],
)
def test_a_simulator_that_breaks_gives_no_verdict_and_the_cause(example, change, cause, after):
    outcome = bench.run(bench.scenario(simulator=spoiled(example, change, after), **SHORT))
    assert outcome.verdict == "error"
    assert re.search("the simulator Spoiled .*" + cause.replace("AT", f"{after * 0.005:.3f}"), outcome.error)
    assert len(outcome.trace.time_s) == after // 2


def test_a_run_that_never_started_still_gets_its_report(example, tmp_path):
    scenario = bench.scenario(simulator=spoiled(example, lambda s: 1 / 0, 0), **SHORT)
    bench.save(scenario, bench.run(scenario), tmp_path)
    assert re.search("ZeroDivisionError.*simulated by Spoiled", (tmp_path / "report.html").read_text(), re.DOTALL)
    assert "simulator=Spoiled" in (tmp_path / "result.json").read_text()


@pytest.mark.realtime
def test_the_real_time_clock_takes_it_too(example):
    good = bench.run(bench.scenario(simulator=example["OneBus"], **SHORT), controller="none", clock="realtime")
    assert len(good.trace.time_s) == 31
    broken = bench.scenario(simulator=spoiled(example, lambda s: 1 / 0), **SHORT)
    assert "ZeroDivisionError" in bench.run(broken, controller="none", clock="realtime").error


def test_what_nobody_would_play_is_refused(example):
    trip = [{"kind": "der-trip", "target": "DER2", "start_s": 0.1}]
    with pytest.raises(InputError, match=r"fault\[1\] \(der-trip\): this simulator does not play it"):
        bench.run(bench.scenario(simulator=example["OneBus"], fault=trip, **SHORT))
    with pytest.raises(InputError, match="ambient"):
        bench.run(bench.scenario(simulator=example["OneBus"], ambient=0.01, **SHORT))


def test_a_simulator_gets_the_faults_that_it_plays_and_its_switches_split_the_island(example):
    class Splitting(example["OneBus"]):
        plays = ("line-open",)

        def __init__(self, setup):
            super().__init__(setup)
            self.faults, self.time_s = setup.faults, 0.0

        def step(self, drive):
            super().step(drive)
            self.time_s += self.step_s

        def sample(self):
            return replace(
                super().sample(), others={f"{f.target}.closed": self.time_s < f.start_s for f in self.faults}
            )

    faults = [{"kind": "line-open", "target": line, "start_s": 0.1} for line in ("line23", "line41")]
    trace = bench.run(bench.scenario(simulator=Splitting, fault=faults, **SHORT), controller="none").trace
    assert trace.island[[0, -1]].tolist() == [[0, 0, 0, 0], [0, 0, 2, 2]]


def test_meters_read_a_turning_phasor_at_the_middle_of_their_window_and_a_step_gets_the_mean_setpoint():
    drives = []

    class Turning:
        def __init__(self, setup):
            drives.append(setup.start)

        def step(self, drive):
            drives.append(drive)

        def sample(self):
            angle = 2 * np.pi * 2.0 * 0.005 * (len(drives) - 1)
            return bench.Sample([np.exp(1j * angle)] * 4, [30 + 10j] * 4, [62] * 4)

    plant = ExternalPlant(Turning, bench.scenario(**SHORT).spec, (), seed=0)
    for now in (0.0, 0.1213):
        plant.advance(now)
        (read,) = plant.terminals(1 / 30)
        assert read["frequency_hz"] == pytest.approx(62)
        assert read["voltage_v"] == pytest.approx(480 / 3**0.5 * np.exp(2j * np.pi * 2.0 * (now - 1 / 60)))
        assert 3 * read["voltage_v"] * read["current_a"].conj() == pytest.approx(30e3 + 10e3j)
    plant.command(0, Setpoint(0, 0))
    plant.advance(0.13)
    assert [drive.setpoint_kva[0] for drive in drives[-2:]] == pytest.approx([0.26 * drives[0].setpoint_kva[0], 0])
    angles = 2 * np.pi * 2.0 * (0.13 - np.array([2.5, 1.5, 0.5]) * 0.004)
    assert np.angle(plant.terminals(0.004, 3)["voltage_v"][:, 0]) == pytest.approx(angles)
    plant.command(0, Setpoint(10e3, 10e3), Course(var_per_s=20e3, second_lag_s=0.1))
    plant.advance(0.33)
    rise, middle_s = 1 - np.exp(-1.975), 0.1975
    assert drives[-1].setpoint_kva[0] == pytest.approx(complex(10 * rise, 20 * (middle_s - 0.1 * rise)), rel=1e-3)


def test_a_plant_file_names_an_installed_simulator(example, tmp_path, monkeypatch):
    plant = tmp_path / "mine.toml"
    plant.write_text(builtin_files("plants")["four-bus"].read_text() + '\n[simulator]\nname = "one-bus"\n')
    scenario = bench.scenario(plant=str(plant), duration_s=0.3)
    with pytest.raises(InputError, match=r"simulator.name: .*no simulator is named 'one-bus'; there are: andes"):
        bench.run(scenario)
    (tmp_path / "one_bus.py").write_text(EXAMPLE)
    (info := tmp_path / "one_bus-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: one-bus\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[akooc.simulators]\none-bus = one_bus:OneBus\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert np.ptp(bench.run(scenario).trace.voltage_pu, axis=1).max() == 0


def naming(folder, name, **modules):
    folder.mkdir(exist_ok=True)
    for module, code in modules.items():
        (folder / f"{module}.py").write_text(code)
    plant = builtin_files("plants")["four-bus"].read_text() + f'\n[simulator]\nname = "{name}"\n'
    (folder / "mine.toml").write_text(plant)
    (folder / "case.toml").write_text('format = 1\nplant = "mine.toml"\nduration_s = 0.3\n')
    return folder / "case.toml"


def test_each_plant_file_gets_the_modules_beside_it_and_so_does_its_saved_copy(tmp_path):
    code = EXAMPLE.replace("setup.plant.nominal_hz", "helper.HZ").replace("import numpy", "import helper, numpy")
    cases = {hz: naming(tmp_path / f"at{hz}", "model:OneBus", model=code, helper=f"HZ = {hz}") for hz in (59, 61)}
    for name, text in bench.scenario(cases[59]).files.items():
        (tmp_path / name).write_text(text)
    for hz, case in [*cases.items(), (59, tmp_path / "case.toml")]:
        assert bench.run(case, controller="none").trace.frequency_hz[0, 0] == hz


def test_a_module_with_the_name_of_one_of_python_s_hides_nothing_and_is_not_hidden(tmp_path):
    assert np.ptp(bench.run(naming(tmp_path, "json:OneBus", json=EXAMPLE)).trace.voltage_pu, axis=1).max() == 0
    assert not hasattr(sys.modules["json"], "OneBus")


def test_a_module_beside_another_plant_file_does_not_pass_for_an_installed_one(tmp_path):
    bench.run(naming(tmp_path / "one", "model:OneBus", model=EXAMPLE), controller="none")
    with pytest.raises(InputError, match=r"there is no model.py in .*other, and no installed module"):
        bench.run(naming(tmp_path / "other", "model:OneBus"))


def test_a_plant_file_names_a_class_in_an_installed_module(tmp_path, monkeypatch):
    (tmp_path / "lab_models").mkdir()
    (tmp_path / "lab_models" / "bus.py").write_text(EXAMPLE)
    monkeypatch.syspath_prepend(tmp_path)
    assert np.ptp(bench.run(naming(tmp_path / "site", "lab_models.bus:OneBus")).trace.voltage_pu, axis=1).max() == 0


def test_a_campaign_s_workers_find_the_module_from_another_folder(tmp_path):
    naming(tmp_path / "site", "model:OneBus", model=EXAMPLE + "\nimport os; open(f'{os.getpid()}.pid', 'w').close()")
    command = [sys.executable, "-c", "from akooc._start import bench_main; bench_main()", "campaign", "site/case.toml"]
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[3])}
    with subprocess.Popen([*command, "--workers", "2"], cwd=tmp_path, env=environment) as campaign:
        assert campaign.wait() == 0
    assert {path.stem for path in tmp_path.glob("*.pid")} - {str(campaign.pid)}


@pytest.mark.parametrize(
    ("name", "modules", "message"),
    [
        ("absent:OneBus", {}, "there is no absent.py in .*, and no installed module"),
        ("model.py:OneBus", {"model": EXAMPLE}, "for my_plant.py, write my_plant:Class"),
        ("model:Onebus", {"model": EXAMPLE}, "no class 'Onebus' with step and sample; did you mean 'OneBus'"),
        ("math:sqrt", {}, "math has no class 'sqrt'"),
        ("model:OneBus", {"model": "class OneBus"}, r"cannot be loaded: .* \(model.py, line 1\)"),
        ("model:OneBus", {"model": "\n1 / 0"}, r"ZeroDivisionError: .* \(model.py, line 2\)"),
        ("model:OneBus", {"model": "raise SystemExit(0)"}, "SystemExit"),
    ],
)
def test_a_class_that_cannot_be_had_is_bad_input(tmp_path, name, modules, message):
    with pytest.raises(InputError, match=f"mine.toml: simulator.name: .*{message}"):
        bench.run(naming(tmp_path, name, **modules))
