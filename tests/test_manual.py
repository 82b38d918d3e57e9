"""The manual's links lead somewhere, and its commands and keys exist. Other tests run its examples."""

import importlib
import re
import shlex
import tomllib
from pathlib import Path

import pytest
import typer

from akooc._files.toml import validate
from edge.site.file import Site
from firmware_bridge.modbus.profile import Profile
from hil.scenario.file import scenario_from

ROOT = Path(__file__).parents[1]
PAGES = {path: path.read_text("utf-8") for path in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")))}
PACKAGES = {"akooc": "edge.commands", "akooc-hil": "hil.commands"}
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[ROOT / page], re.DOTALL)


def prose(page):
    return re.sub(r"```.*?```", "", PAGES[page], flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!http)([^)\s]+)\)", re.sub(r"`[^`]*`", "", prose(page))):
        file, _, anchor = link.partition("#")
        target = (page.parent / file).resolve() if file else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_the_readme_leads_to_every_page():
    assert [page for page in PAGES if f"({page.relative_to(ROOT)})" not in PAGES[ROOT / "README.md"]] == [
        ROOT / "README.md"
    ]


def test_commands_and_their_options_exist():
    text = "".join(PAGES.values()).replace("\\\n", " ")
    lines = re.findall(r"^akooc(?:-hil)? .*", "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)), re.MULTILINE)
    lines += re.findall(r"`(akooc(?:-hil)? [^`]*)`", text)
    assert len(lines) > 50
    for line in lines:
        program, name, *words = shlex.split(line, comments=True)
        app = typer.Typer()
        app.command()(importlib.import_module(f"{PACKAGES[program]}.{name.replace('-', '_')}").command)
        known = {option for parameter in typer.main.get_command(app).params for option in parameter.opts}
        assert {word for word in words if word.startswith("--")} <= known, line


def test_the_tables_for_site_files_and_profiles_are_valid():
    example = tomllib.loads((ROOT / "configs" / "sites" / "example.toml").read_text("utf-8"))
    for page in ("control", "operate", "scada"):
        (*tables,) = map(tomllib.loads, blocks(f"docs/{page}.md", "toml"))
        assert tables
        for table in tables:
            streams = set(re.findall(r"'pmu': '(\w+)'", str(table)))
            more = [{"name": name, "url": f"tcp://127.0.0.1:{5000 + n}"} for n, name in enumerate(streams)]
            validate(Site, example | table | {"pmu": example["pmu"] + more}, page)
    scenario, profile, sources = blocks("docs/connect.md", "toml")
    assert scenario_from(tomllib.loads(scenario), ROOT / "examples/own-site/steady.toml").spec.name == "farm"
    assert validate(Site, example | tomllib.loads(sources), "connect").gensets[0].measurement
    assert validate(Profile, tomllib.loads(profile), "connect").reversion.time_s == 2
