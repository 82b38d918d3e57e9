"""The examples in the bench's manual."""

import re
from pathlib import Path

import pytest

from akooc import InputError, bench
from hil.run.runner import prepare

DOCS = Path(__file__).parents[2] / "docs"
SCENARIOS = (DOCS / "bench.md").read_text()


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
    example, _ = blocks(SCENARIOS, "toml")
    site = "[site]\npermissive = false\n[site.der.all]\np_min_kw = 0\n[site.der.DER3]\np_max_kw = 20\n"
    (tmp_path / "dropout.toml").write_text(example)
    assert bench.run(tmp_path / "dropout.toml").verdict == "pass"
    (tmp_path / "dropout.toml").write_text(example + site)
    assert prepare(bench.scenario(tmp_path / "dropout.toml"), None, None, 0)[2].ders[2].p_range_kw == (0, 20)


def test_the_example_of_a_real_device_loads_and_lockstep_refuses_it(tmp_path):
    (tmp_path / "board.toml").write_text(blocks(SCENARIOS, "toml")[1])
    with pytest.raises(InputError, match=r"DER1\.device: a real device cannot follow a simulated clock"):
        bench.run(tmp_path / "board.toml")
