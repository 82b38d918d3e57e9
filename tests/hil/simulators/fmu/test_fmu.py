"""An FMU as the plant: a small one in C, and the manual's example as OpenModelica builds it."""

import gc
import re
import shutil
import subprocess
import tempfile
import tomllib
import zipfile
from pathlib import Path

import pytest

from akooc import InputError, bench

fmpy = pytest.importorskip("fmpy", reason="the fmu extra is not installed")

EXAMPLE = Path(__file__).parents[4] / "examples" / "fmu"
ROWS = tomllib.loads((EXAMPLE / "island.toml").read_text())["simulator"]["options"]["variables"]
VARIABLES = [  # in the order of one_bus.c
    (name.replace("#", f"[{k}]"), causality, unit)
    for causality, listed in (
        ("input", "pSet#:W qSet#:var pLoad:W qLoad:var"),
        ("output", "v#:V angle#:rad f#:Hz p#:W q#:var vBus:V wave:"),
        ("input", "trip#:flag"),
        ("output", "running#:flag"),
        ("parameter", "lag:s"),
    )
    for name, unit in (each.split(":") for each in listed.split())
    for k in ((1, 2) if "#" in name else (1,))
]


def description(version, interface):
    def variable(reference, name, causality, unit):
        fixed = 'variability="fixed"' * (causality == "parameter")
        common = f'name="{name}" valueReference="{reference}" causality="{causality}" {fixed}'
        kind, unit = ("Boolean", "") if unit == "flag" else ("Real", f'unit="{unit}"' * bool(unit))
        if version == 2:
            return f"<ScalarVariable {common}><{kind} {unit}/></ScalarVariable>"
        return f"<{kind.replace('Real', 'Float64')} {common} {unit}/>"

    variables = "".join(variable(reference, *each) for reference, each in enumerate(VARIABLES))
    return (
        f'<fmiModelDescription fmiVersion="{version}.0" modelName="m" guid="1" instantiationToken="1">'
        f'<{interface} modelIdentifier="m"/><ModelVariables>{variables}</ModelVariables><ModelStructure/>'
        "</fmiModelDescription>"
    )


@pytest.fixture(scope="module")
def binary(tmp_path_factory):
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    code, path = Path(__file__).with_name("one_bus.c").read_text(), tmp_path_factory.mktemp("c") / "m.so"
    names = {name for slave in (fmpy.fmi2.FMU2Slave, fmpy.fmi3.FMU3Slave) for name in dir(slave)}
    idle = sorted(name for name in names - set(re.findall(r"\w+", code)) if re.match("fmi[23]", name))
    code += "".join(f"int {name}(void) {{ return 0; }}\n" for name in idle)
    subprocess.run(["cc", "-shared", "-fPIC", "-o", path, "-x", "c", "-"], input=code, text=True, check=True)
    return path.read_bytes()


@pytest.fixture
def folder(tmp_path, binary):
    shutil.copytree(EXAMPLE, tmp_path, dirs_exist_ok=True)
    pack(tmp_path, binary)
    return tmp_path


def pack(folder, binary, version=2, interface="CoSimulation", place=None, xml=None, xml_name="modelDescription.xml"):
    with zipfile.ZipFile(folder / "Island.fmu", "w") as archive:
        archive.writestr(xml_name, xml or description(version, interface))
        archive.writestr(
            f"binaries/{place or (fmpy.platform if version == 2 else fmpy.platform_tuple) + '/m.so'}", binary
        )


def short_run(folder, *faults, rows=ROWS, **options):
    settings = {
        f"simulator.options.{key}": value for key, value in {"variables": rows, "settle_s": 0, **options}.items()
    }
    keys = {"plant": str(folder / "island.toml"), "plant_set": settings, "duration_s": 0.3, "fault": list(faults)}
    return bench.run(bench.scenario(**keys), controller="none")


def load_step(**size):
    return {"kind": "load-step", "start_s": 0.05, **size}


def check_the_example(folder):
    outcome = bench.run(folder / "step-and-trip.toml", droop_alone=True)
    assert outcome.verdict == "pass", (outcome.error, *map(str, outcome.failures))
    droop = outcome.droop_alone
    trace, over_kw = droop.trace, droop.trace.p_kw[-1, 0] - droop.p_set_kw[-1, 0]
    assert trace.running[[399, 401]].tolist() == [[True, True], [True, False]]
    assert trace.p_kw[399, 0] / trace.p_kw[399, 1] == pytest.approx(100 / 60, rel=0.01)
    assert over_kw > 35 and 50 - trace.frequency_hz[-1, 0] == pytest.approx(0.5 * over_kw / 100)
    assert 1 - trace.voltage_pu[-1, 0] == pytest.approx(0.05 * trace.q_kvar[-1, 0] / 100)
    assert 0.9 < trace.plant["works.voltage_pu"][-1] < 1
    return outcome


def test_the_controller_restores_the_island_after_a_step_and_a_trip(folder):
    check_the_example(folder)


@pytest.mark.skipif(not shutil.which("omc"), reason="OpenModelica's omc is not on the path")
def test_the_example_as_openmodelica_builds_it(tmp_path):
    shutil.copytree(EXAMPLE, tmp_path, dirs_exist_ok=True)
    subprocess.run(["omc", "build.mos"], cwd=tmp_path, check=True)
    check_the_example(tmp_path)


@pytest.mark.parametrize("version", [2, 3])
def test_loads_and_faults_reach_it_and_its_copy_is_removed(folder, binary, version, monkeypatch):
    pack(folder, binary, version)
    (scratch := folder / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    trip = {"kind": "der-trip", "target": "DER1", "start_s": 0.1, "duration_s": 0.1}
    trace = short_run(folder, load_step(p_kw=30), trip).trace
    assert trace.p_kw.sum(axis=1)[[0, -1]] == pytest.approx([50, 80])
    assert trace.running[[10, 11, 20, 21], 0].tolist() == [True, False, False, True]
    gc.collect()
    assert not list(scratch.iterdir())


def test_a_row_for_one_element_replaces_the_row_for_all(folder):
    row = {"quantity": "inverter.q", "of": "DER2", "name": "q[2]", "factor": -1}
    assert short_run(folder, rows=[*ROWS, row]).trace.q_kvar[0] == pytest.approx([15 * 100 / 160, -15 * 60 / 160])


@pytest.mark.parametrize("version", [2, 3])
def test_a_solver_that_gives_up_is_quoted(folder, binary, version):
    pack(folder, binary, version)
    outcome = short_run(folder, load_step(p_kw=500))
    assert outcome.verdict == "error"
    assert re.search(r'at 0.050 s: fmi.DoStep failed .* "no convergence at 550 kW".* a step of 5 ms', outcome.error)


def test_a_solver_that_diverges_at_our_step_holds_at_the_shorter_one_that_the_message_asks_for(folder):
    assert re.search(r"diverged: 'v\[1\]' .* shorter step_s", short_run(folder, load_step(q_kvar=100)).error)
    assert short_run(folder, load_step(q_kvar=100), step_s=0.001).error is None


def test_a_load_step_that_cannot_reach_it_and_an_angle_that_turns_give_no_verdict(folder):
    rows = [row for row in ROWS if row["quantity"] != "load.q"]
    assert "the load.q of works changes, but no row" in short_run(folder, load_step(q_kvar=5), rows=rows).error
    turning = {"quantity": "inverter.angle", "name": "wave", "unit": "rad"}
    assert "'wave' turns with the waveform" in short_run(folder, rows=[*ROWS, turning]).error


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"quantity": "inverter.pset"}, r"quantity: there is no .*did you mean 'inverter.p_set'"),
        ({"of": "DER3"}, "of: nothing named 'DER3'"),
        ({"name": "P[{n}]"}, r"name: the FMU has no variable 'P\[1\]'; did you mean 'p\[1\]'"),
        ({"name": "pSet[{n}]"}, "name: .* has the causality input, but inverter.p needs an output"),
        ({"quantity": "load.p", "name": "lag"}, "name: .* causality parameter, but load.p needs an input"),
        ({"name": "running[{n}]"}, "name: .* is of type Boolean"),
        ({"name": "p[1]"}, "name: .* is already the inverter.p of DER1"),
        ({"name": "v[{n}]"}, "unit: .* 'V' is no unit of inverter.p; give one of W, kW"),
        ({"name": "wave"}, "unit: .* the FMU declares none"),
        ({"unit": "kW"}, "unit: it is kW, but the FMU declares W"),
        ({"factor": 0}, "factor: it cannot be 0"),
    ],
)
def test_a_wrong_row_is_named(folder, row, message):
    with pytest.raises(InputError, match=rf"island.toml: simulator.options: variables\[13\].{message}"):
        short_run(folder, rows=[*ROWS, {"quantity": "inverter.p", "name": "p[{n}]", **row}])


@pytest.mark.parametrize(
    ("rows", "fault", "message"),
    [
        (ROWS[1:], {}, "no row gives the inverter.p_set of DER1, DER2"),
        ([*ROWS, {"quantity": "inverter.voltage", "name": "v[{n}]", "factor": 0.577}], {}, "starts DER1 at 0.577 pu"),
        (ROWS[:-2], {"kind": "der-trip", "target": "DER2"}, "no row gives the inverter.running of DER2"),
        (ROWS, {"kind": "short-circuit"}, "no row gives the short-circuit of main"),
        (ROWS, {"kind": "short-circuit", "resistance_pu": 1}, "the resistance_pu of a short-circuit cannot reach"),
    ],
)
def test_what_the_rows_lack_is_named(folder, rows, fault, message):
    with pytest.raises(InputError, match=message):
        short_run(folder, load_step() | fault, rows=rows)


@pytest.mark.parametrize(
    ("flaw", "message"),
    [
        ({"interface": "ModelExchange"}, "it is for model exchange only"),
        ({"place": "win64/m.dll"}, "it has no binary for this machine.* Its platforms are: win64"),
        ({"xml_name": "Island/modelDescription.xml"}, "it is no FMU"),
        ({"xml": "<fmiModel"}, "its modelDescription.xml cannot be read"),
        ({"binary": b"no program"}, "it cannot be started: Failed to load"),
    ],
)
def test_an_fmu_that_cannot_run_here_is_bad_input(folder, binary, flaw, message):
    pack(folder, **{"binary": binary, **flaw})
    working = Path.cwd()
    with pytest.raises(InputError, match=f"Island.fmu: {message}"):
        short_run(folder)
    assert Path.cwd() == working


def test_a_broken_or_absent_file_is_bad_input(folder):
    path = folder / "Island.fmu"
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="it is no zip archive, or is cut short"):
        short_run(folder)
    path.unlink()
    with pytest.raises(InputError, match="it cannot be read: No such file"):
        short_run(folder)
