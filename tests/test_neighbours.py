"""akooc beside a user's own code."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def python(folder, *arguments):
    return subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(ROOT), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
        capture_output=True,
        text=True,
        check=False,
    )


@pytest.mark.parametrize("marked", [True, False], ids=["packages", "bare-folders"])
def test_a_project_with_packages_named_like_ours_runs_its_tests(tmp_path, marked):
    names = ("hil", "edge", "firmware_bridge", "configs")
    for name in names:
        (tmp_path / name).mkdir()
        (tmp_path / name / "plant.py").write_text("OWNER = 'user'\n")
        if marked:
            (tmp_path / name / "__init__.py").touch()
    own = "".join(f"def test_{n}():\n    from {n}.plant import OWNER\n    assert OWNER == 'user'\n" for n in names)
    (tmp_path / "test_own.py").write_text(own + "def test_bench(akooc_bench):\n    pass\n")
    ended = python(tmp_path, "-m", "pytest", "-q", "-p", "akooc._pytest_plugin")
    assert "4 passed, 1 error" in ended.stdout
    assert "hides akooc's own" in ended.stdout and "Traceback" not in ended.stdout


def test_a_command_names_the_file_that_hides_its_package(tmp_path):
    (tmp_path / "hil.py").touch()
    ended = python(tmp_path, "-c", "import akooc._start; akooc._start.bench_main()", "list")
    assert ended.returncode == 2
    assert ended.stderr.startswith(f"akooc-hil: {tmp_path / 'hil.py'} hides") and ended.stderr.count("\n") == 1


def test_a_configs_module_hides_no_built_in_file(tmp_path):
    (tmp_path / "configs.py").touch()
    ended = python(tmp_path, "-c", "import configs, akooc._start; akooc._start.bench_main()", "list")
    assert ended.returncode == 0 and "four-bus-load-step" in ended.stdout
