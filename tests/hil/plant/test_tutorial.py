"""docs/model.md and docs/validate.md, their files, and the commands that they use."""

import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
import tomli_w

from akooc._files.errors import InputError
from edge.site.file import load_site
from hil.commands import inspect, site
from hil.scenario.file import load_scenario
from tests.browser import PHONE, fits, open_page, screenshot
from tests.hil.plant.plants import builtin, everything
from tests.hil.processes import BIN, result_in

ROOT = Path(__file__).parents[3]
TUTORIAL = "".join((ROOT / "docs" / name).read_text("utf-8") for name in ("model.md", "validate.md"))


def saved(tables, folder):
    (folder / "plant.toml").write_text(tomli_w.dumps(tables), "utf-8")
    return str(folder / "plant.toml")


def test_the_tutorials_commands_lead_to_a_pass_and_a_site_in_shadow_mode(tmp_path):
    folder = shutil.copytree(ROOT / "examples" / "own-site", tmp_path / "own-site")
    commands = [shlex.split(line) for line in re.findall(r"^akooc-hil .*", TUTORIAL, re.MULTILINE)]
    del commands[1]  # the whole validation takes minutes, and the last command runs one of its tests
    commands.append(["akooc-hil", "run", "chiller.toml", "--out", "results"])
    commands.append(["akooc-hil", "run", "chiller.toml", "--set", "fault.load-step.p_kw=160"])
    assert [command[1] for command in commands] == ["inspect", "site", "validate", "run", "run"]
    runs = [subprocess.run([BIN / c[0], *c[1:]], cwd=folder, capture_output=True, text=True) for c in commands]
    assert [run.returncode for run in runs] == [0, 0, 0, 0, 1], [run.stderr for run in runs]
    assert "■ yard  400 V\n├─ inverter main, 150 kVA" in runs[0].stdout
    assert result_in(folder / "results")["verdict"] == result_in(folder / "out" / "validate-farm")["verdict"] == "pass"
    made = load_site(folder / "site.toml")
    assert made.control.mode == "shadow"
    assert [(der.name, der.rating_kva) for der in made.ders] == [("main", 150), ("lane", 60)]


def test_the_tutorial_quotes_its_files_as_they_are():
    files = "".join(path.read_text("utf-8") for path in (ROOT / "examples" / "own-site").glob("*.toml"))
    *quotes, _devices = re.findall(r"```toml\n(.*?)```", TUTORIAL, re.DOTALL)
    assert quotes and all(quote in files for quote in quotes)


def test_the_tutorials_devices_fit_the_farm(tmp_path):
    folder = shutil.copytree(ROOT / "examples" / "own-site", tmp_path / "own-site")
    with (folder / "farm.toml").open("a") as farm:
        farm.write(re.findall(r"```toml\n(.*?)```", TUTORIAL, re.DOTALL)[-1])
    scenario = load_scenario(folder / "chiller.toml")
    assert (scenario.inverters.of("lane").refresh_s, scenario.pmus.device("main").filter) == (1, "M")


def test_inspect_draws_an_unstable_plant_and_then_says_so(tmp_path, capsys):
    tables = builtin("four-bus")
    tables["defaults"]["inverter"]["inner"]["current_feedforward"] = 1.0
    with pytest.raises(InputError, match="unstable on droop alone"):
        inspect.command(saved(tables, tmp_path))
    shown = capsys.readouterr().out
    assert "line line34 ┄ to bus4" in shown
    assert re.search(r"inverter\[DER\d\] +[\d.]+ +-\d", shown)


def test_inspect_works_on_a_terminal_without_unicode(tmp_path):
    plant = saved(everything() | {"description": "Süd"}, tmp_path)
    ascii_only = {**os.environ, "PYTHONIOENCODING": "ascii"}
    assert b"# a  400 V\n+- inverter one" in subprocess.check_output(
        [BIN / "akooc-hil", "inspect", plant], env=ascii_only
    )


def test_inspect_draws_each_part_of_a_disconnected_plant(tmp_path, capsys):
    tables = everything()
    tables["breaker"][0]["closed"] = False
    del tables["inverter"][0]
    with pytest.raises(InputError, match="disconnected"):
        inspect.command(saved(tables, tmp_path))
    assert "breaker CB, open ┄ to c\n\n■ c" in capsys.readouterr().out


def test_the_page_shows_every_element_and_keeps_names_as_text(tmp_path, capsys):
    tables = everything()
    tables["load"][0]["name"] = "<b>[red]x</b>"
    tables["line"].append({"name": "spare", "from": "a", "to": "c", "r_ohm": 0.1, "x_ohm": 0.1, "closed": False})
    inspect.command(saved(tables, tmp_path), out=tmp_path / "plant.html")
    assert "<b>[red]x</b>" in capsys.readouterr().out
    with open_page(tmp_path / "plant.html") as page:
        screenshot(page, "plant")
        names = {row["name"] for rows in tables.values() if isinstance(rows, list) for row in rows}
        assert set(page.locator("svg title").all_text_contents()) >= names
        assert fits(page, PHONE)


def test_site_replaces_a_file_only_when_told_to(tmp_path):
    out = tmp_path / "site.toml"
    out.write_text("mine")
    with pytest.raises(InputError, match="--force"):
        site.command("feeder-34", out=out)
    assert out.read_text() == "mine"
    site.command("feeder-34", out=out, force=True)
    assert [der.droop.angle_tau_s for der in load_site(out).ders] == [8] * 6
