"""The examples and tables in the bench's manual."""

import re
from pathlib import Path

import pytest

from akooc import bench
from hil.faults import KINDS
from hil.faults.base import Fault
from hil.metrics.figures import METRICS
from hil.run.runner import prepare

DOCS = Path(__file__).parents[2] / "docs"
SCENARIOS = (DOCS / "scenarios.md").read_text()


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


@pytest.mark.parametrize("code", blocks((DOCS / "python.md").read_text(), "python"), ids=lambda code: code[-40:-1])
def test_the_python_examples_run(code, akooc_bench, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(code, names)
    tests = [test for name, test in names.items() if name.startswith("test_")]
    for test in tests:
        test(akooc_bench)
    assert tests or capsys.readouterr().out


def test_the_example_scenario_passes_and_takes_the_example_site(tmp_path):
    example, site = blocks(SCENARIOS, "toml")
    (tmp_path / "dropout.toml").write_text(example)
    assert bench.run(tmp_path / "dropout.toml").verdict == "pass"
    (tmp_path / "dropout.toml").write_text(example + site)
    assert prepare(bench.scenario(tmp_path / "dropout.toml"), None, None, 0)[2].ders[2].p_range_kw == (0, 20)


@pytest.mark.parametrize("kind", KINDS)
def test_each_fault_is_documented_with_its_settings_and_defaults(kind):
    (row,) = re.findall(rf"^\| `{kind}` \|.*", SCENARIOS, re.MULTILINE)
    for name, field in KINDS[kind].model_fields.items():
        if name not in Fault.model_fields:
            default = f" {field.default:g}" if type(field.default) in (int, float) and field.default else ""
            assert f"`{name}`{default}" in row


def test_each_metric_is_documented():
    assert [name for name in METRICS if f"`{name}`" not in SCENARIOS] == []
