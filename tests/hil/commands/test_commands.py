"""`akooc-hil run`, `serve` and `list`, and the pytest fixture, as users meet them."""

import csv
import shlex
import signal
import subprocess
import sys

import pytest

from akooc import bench
from akooc._files.builtin import builtin_files
from hil.commands.main import main
from tests.cli import akooc, akooc_hil
from tests.hil.processes import result_in

QUICK = ("four-bus-load-step", "--set", "duration_s=3.5")


@pytest.fixture
def hil(monkeypatch, capsys, tmp_path):
    """Run a command in this process, and give its exit code and output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["akooc-hil", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, "".join(capsys.readouterr())

    return run


def test_a_run_writes_its_three_files_and_can_be_repeated_from_them(hil, tmp_path):
    code, output = hil("run", *QUICK, "--seed", 3, "--set", "fault.load-step.p_kw=50")
    folder = tmp_path / "out/four-bus-load-step"
    result = result_in(folder)
    assert (code, result["format"], result["verdict"], result["seed"]) == (0, 1, "pass", 3), output
    assert "PASS" in output and "droop alone" in output
    assert (folder / "report.html").stat().st_size > 10_000

    with (folder / "trace.csv").open() as file:
        header, *rows = csv.reader(file)
    quantities = ("frequency_hz", "voltage_pu", "p_kw", "q_kvar")
    assert header[:17] == ["time_s", *(f"DER{n}.{quantity}" for n in range(1, 5) for quantity in quantities)]
    assert [float(row[0]) for row in rows] == pytest.approx([n / 100 for n in range(351)])
    lowest = min(float(value) for row in rows for value in row[1:17:4])
    assert lowest == pytest.approx(result["metrics"]["frequency_min_hz"])

    assert hil(*shlex.split(result["repeat"])[1:], "--out", "again")[0] == 0
    assert (tmp_path / "again/trace.csv").read_bytes() == (folder / "trace.csv").read_bytes()
    for name, text in result["files"].items():
        (tmp_path / name).write_text(text)
    assert bench.run("./four-bus-load-step.toml", seed=3).metrics == result["metrics"]


def test_a_missed_limit_exits_with_1_and_is_named(hil):
    code, output = hil("run", *QUICK, "--controller", "none")
    assert code == 1
    assert "failed: settling_s" in output and "never settled" in output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("run", "four-bus-lod-step"), "did you mean 'four-bus-load-step'"),
        (("run", *QUICK, "--controller", "pid"), "'pi'"),
        (("run", *QUICK, "--seed", -1), "seed"),
        (("run", *QUICK, "--set", "ambiant=1"), "'ambient'"),
        (("run", *QUICK, "--out", "mine"), "will not be replaced"),
        (("run", *QUICK, "--out", "mine/trace.csv"), "is a file, not a folder"),
        (("serve", *QUICK, "--host", "127.0.0.1:4712"), "IP address"),
        (("serve", *QUICK, "--out", "theirs"), "will not be replaced"),
        (("serve", *QUICK, "--set", 'fault=[{kind="controller-kill", start_s=1}]'), "cannot play controller-kill"),
    ],
)
def test_bad_input_exits_with_2_and_loses_nothing(hil, tmp_path, arguments, message):
    files = [tmp_path / "mine/trace.csv", tmp_path / "theirs/site.toml"]
    for file in files:
        file.parent.mkdir()
        file.write_text("precious")
    code, output = hil(*arguments)
    assert code == 2
    assert message in output
    assert [file.read_text() for file in files] == ["precious"] * 2
    assert not (tmp_path / "out").exists()


def test_serve_gives_no_verdict_if_nobody_comes(hil, tmp_path):
    code, output = hil("serve", *QUICK, "--pmu-port", 0, "--modbus-port", 0, "--wait", 0.05, "--out", ".")
    assert (code, result_in(tmp_path)["verdict"]) == (3, "error")
    assert "no controller" in output


def test_list_shows_scenarios_suites_faults_and_controllers(hil):
    code, output = hil("list")
    assert code == 0
    assert {"four-bus-load-step", "faults", "pmu-dropout", "clock-step", "pi-tracking", "none"} <= set(output.split())


def without_the_extra(code):
    hide = "import sys; sys.modules.update(dict.fromkeys(['numba', 'matplotlib', 'jinja2', 'tomli_w'])); "
    return subprocess.run([sys.executable, "-c", hide + code], capture_output=True, text=True, check=False)


def test_a_command_without_its_extra_says_what_to_install():
    ended = without_the_extra("sys.argv[1:] = ['demo']; import akooc._start; akooc._start.bench_main()")
    assert ended.returncode == 2
    assert 'pip install ".[hil]"' in ended.stderr and "Traceback" not in ended.stderr


def test_the_pytest_plugin_loads_nothing_until_it_is_used():
    ended = without_the_extra("import akooc._pytest_plugin; print({'numpy', 'pydantic', 'edge'} & set(sys.modules))")
    assert ended.stdout == "set()\n"


def test_the_fixture_fails_a_test_with_the_reasons_and_a_report(akooc_bench, tmp_path):
    keys = {"duration_s": 1.5, "controller": "none"}
    assert akooc_bench("four-bus-load-step", check=False, **keys).verdict == "fail"
    with pytest.raises(pytest.fail.Exception, match=r"(?s)settling_s: no value; max .*report\.html"):
        akooc_bench("four-bus-load-step", **keys)
    assert list(tmp_path.glob("*/report.html"))


@pytest.mark.parametrize(
    ("program", "words", "kind", "message"),
    [
        (akooc, ["check"], "plants", "this is a plant file, not a site file; `akooc-hil validate`"),
        (akooc, ["run"], "scenarios", "this is a scenario, not a site file; `akooc-hil run`"),
        (akooc_hil, ["validate"], "sites", "this is a site file, not a plant file; `akooc check`"),
        (akooc_hil, ["run"], "suites", "this is a suite, not a scenario; `akooc-hil campaign`"),
        (akooc_hil, ["campaign"], "sites", "this is a site file, not a suite"),
        (akooc, ["validate"], "plants", "run `akooc-hil validate`"),
        (akooc_hil, ["check"], "sites", "run `akooc check`"),
    ],
)
def test_the_wrong_kind_of_file_or_the_wrong_program_gets_one_line(program, words, kind, message):
    code, output = program(*words, min(builtin_files(kind).values()))
    assert (code, len(output.splitlines())) == (2, 1) and message in output, output
