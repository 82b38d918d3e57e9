"""The generated reference."""

import importlib
import pkgutil

import pytest
from pydantic import Field

from akooc._files.toml import Section
from edge.site.events import EventName
from edge.status.advice import Trouble
from hil.devices.meters.settings import Instrument
from hil.faults import KINDS
from hil.metrics.figures import METRICS
from scripts.reference.keys import Keys
from scripts.reference.pages import FOLDER, pages

PAGES = pages()  # raises if a key has no meaning


class Relay(Section):
    """It trips."""

    # How long the fault must last. The second
    # line belongs to it.
    delay_s: float = Field(0.5, gt=0, le=60)


class Feeder(Section):
    from_bus: str = Field(alias="from")  # where it starts, by P*
    relays: tuple[Relay, ...] = ()  # its relays


class Bare(Section):
    told: int = 1  # this is about the first key alone
    untold: int = 2


def page_of(model):
    return "\n".join(Keys({"page": {"Top": model}}, {}).page("page"))


def test_the_committed_pages_are_current():
    committed = {path.name: path.read_text("utf-8") for path in FOLDER.iterdir()}
    stale = [name for name in committed | PAGES if committed.get(name) != PAGES.get(name)]
    assert stale == [], "run: python -m scripts.reference"


def test_a_key_has_its_name_in_the_file_its_default_its_range_and_its_meaning():
    page = page_of(Feeder)
    assert r"| `from` | required |  | Where it starts, by P\*. |" in page
    assert "| `relays` |  | list of tables: [`relays`](#relays) | Its relays. |\n## `relays`\nIt trips." in page
    assert "| `0.5` | above 0, at most 60 | How long the fault must last. The second line belongs to it. |" in page


def test_a_key_without_a_meaning_stops_the_generator():
    with pytest.raises(LookupError, match=r"Bare\.untold needs a comment"):
        page_of(Bare)


def descendants(model):
    return [found for child in model.__subclasses__() for found in (child, *descendants(child))]


def test_no_key_of_a_users_file_is_left_out():
    for package in map(importlib.import_module, ("edge.laws", "edge.site", "hil.scenario", "hil.campaign")):
        for module in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
            importlib.import_module(module.name)
    ours, unseen = (
        ("edge.", "hil.", "firmware_bridge."),
        ("edge.orders.", "edge.service."),
    )  # files that only the controller writes
    models = [m for m in descendants(Section) if m.__module__.startswith(ours) and not m.__module__.startswith(unseen)]
    models.remove(Instrument)  # it is worked out from a table, and read from no file
    keys = {field.alias or name for model in models for name, field in model.model_fields.items()}
    text = "".join(PAGES.values())
    assert [key for key in keys - set(METRICS) if f"| `{key}` |" not in text] == []
    assert [name for name in METRICS if f"`{name}`" not in PAGES["scenario.md"]] == []


def test_every_event_and_fault_is_there():
    assert [name for name in (*EventName, *Trouble) if f"| `{name}` |" not in PAGES["events.md"]] == []
    assert [kind for kind in KINDS if f"## `{kind}`" not in PAGES["faults.md"]] == []
