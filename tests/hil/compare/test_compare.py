import json
import statistics
import subprocess
import sys
from pathlib import Path

import pytest

from akooc._files.errors import InputError
from hil.commands.compare import command
from hil.compare.variants import parse_variants
from hil.run.runner import run_scenario
from hil.scenario.file import load_scenario
from tests.browser import PHONE, fits, open_page, screenshot

SLOW_PI = "pi:frequency_ki=1,frequency_kp=0"
SCENARIO = """
format = 1
based_on = "four-bus-load-step"
description = "<script>alert(1)</script>"
duration_s = 3.5
"""


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compare")
    (folder / "[red]step.toml").write_text(SCENARIO)
    controllers = [word for name in ("akooc", SLOW_PI, "none") for word in ("--controller", name)]
    program = Path(sys.executable).with_name("akooc-hil")
    arguments = [program, "compare", "[red]step.toml", *controllers, "--seeds", "3", "--workers", "1", "--out", "."]
    printed = subprocess.run(arguments, cwd=folder, capture_output=True, text=True, check=True).stdout
    return folder, printed, json.loads((folder / "comparison.json").read_text())


def test_the_summary_is_that_of_the_same_runs_made_one_by_one(compared):
    folder, _, result = compared
    scenario, options = load_scenario(folder / "[red]step.toml"), {"frequency_ki": 1, "frequency_kp": 0}
    runs = [run_scenario(scenario, controller="pi", options=options, seed=seed) for seed in range(3)]
    rms = [run.metrics["frequency_rms_hz"] for run in runs]
    expected = {"median": statistics.median(rms), "min": min(rms), "max": max(rms)}
    assert result["controllers"][1]["metrics"]["frequency_rms_hz"] == pytest.approx(expected)
    assert [(run["label"], run["seed"]) for run in result["runs"][3:6]] == [(SLOW_PI, seed) for seed in range(3)]


def test_the_table_shows_who_never_settles_and_who_wins(compared):
    _, printed, result = compared
    figures, ratios = [line.split() for line in printed.splitlines() if line.startswith("none ")]
    assert (figures[1], figures[-1]) == ("never", "0")
    assert ratios[1:3] == ["0.00", "(3)"]
    assert "[red]step: median of 3 seeds" in printed
    assert result["controllers"][2]["metrics"]["settling_s"]["median"] is None


def test_the_page_has_plots_fits_a_phone_and_leads_to_a_run(compared):
    with open_page(compared[0] / "comparison.html") as page:
        screenshot(page, "comparison")
        assert page.locator("figure").count() == 2
        assert "<script>alert(1)</script>" in page.inner_text("body")
        assert fits(page, PHONE)
        page.get_by_role("link", name=SLOW_PI).click()
        assert "frequency_ki=1" in page.text_content("body")


def test_a_rival_without_gains_for_the_plant_is_flagged_until_it_is_given_some(tmp_path, capsys):
    tuning = tmp_path / "gains.toml"
    tuning.write_text('format = 1\nplant = "four-bus-50hz"\n[law.pi.options]\nfrequency_ki = 3\n')
    settings = ["plant=four-bus-50hz", "duration_s=1.2"]
    command(["four-bus-load-step"], ["pi", "consensus"], 1, settings, tuning, tmp_path, workers=1)
    assert "Not tuned for this plant: consensus." in capsys.readouterr().out
    assert json.loads((tmp_path / "comparison.json").read_text())["controllers"][0]["options"] == {"frequency_ki": 3}
    with pytest.raises(InputError, match="these gains are for 'four-bus-50hz'"):
        command(["four-bus-load-step"], tuning=tuning, out=tmp_path)


def test_groups_expand_and_a_repeat_counts_once():
    laws = [variant.law for variant in parse_variants(["consensus", "all"])]
    assert laws[0] == "consensus"
    assert len(laws) == len(set(laws)) == 10


@pytest.mark.parametrize(
    ("controller", "message"),
    [("pie", "did you mean 'pi'"), ("pi:gain=1", "gain"), ("pi:fast", "write options as"), ("none:a=1", "no options")],
)
def test_a_wrong_controller_is_refused_before_anything_is_run_or_written(tmp_path, controller, message):
    with pytest.raises(InputError, match=message):
        command(["four-bus-load-step"], ["ablation", controller], out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_file_of_the_user_is_not_replaced(tmp_path):
    (tmp_path / "comparison.html").write_text("mine")
    with pytest.raises(InputError, match="not from an earlier comparison"):
        command(["four-bus-load-step"], out=tmp_path)
