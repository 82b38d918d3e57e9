"""What `akooc init` asks at a terminal, since no device can tell it: which other sources the site has."""

from typing import Any, get_args

import typer

from akooc._files.errors import InputError
from akooc._files.text import one_line
from akooc._files.toml import validate
from edge.commissioning.draft import Draft
from edge.site.meters import Genset, Governor, Regulator


def genset_from(
    name: str, rating_kva: object, governor: str | None, regulator: str | None, running_bit: str | None
) -> Genset:
    """An empty answer is one that is not known."""
    running = running_bit and {"digital": {"channel": running_bit}}
    table: dict[str, Any] = {"name": name, "rating_kva": rating_kva}
    known = {"governor": governor, "regulator": regulator, "running": running}
    return validate(Genset, table | {key: value for key, value in known.items() if value}, f"genset {name}")


def ask_for_sources(draft: Draft) -> None:
    typer.echo("The controller must know every genset, even one on standby, or it may drive it into reverse power.")
    if draft.digitals:
        typer.echo(one_line(f"The PMUs send these bits: {', '.join(draft.digitals[:40])}"))
    if draft.controllers:
        urls = ", ".join(f"{meter.url} unit {meter.unit}" for meter in draft.controllers)
        typer.echo(one_line(f"Begin with the sets of these controllers, in this order: {urls}"))
    while name := _ask(f"Name of {'another' if draft.gensets else 'a'} genset (Enter for none)"):
        rating_kva = typer.prompt("  Its rating in kVA", type=float)
        governor = _ask(f"  Its governor: {', '.join(get_args(Governor))} (Enter if unsure)")
        regulator = _ask(f"  Its voltage regulator: {', '.join(get_args(Regulator))} (Enter if unsure)")
        running_bit = _ask("  The PMU bit that is on while it runs (Enter for none)") if draft.pmus else None
        try:
            if name in [genset.name for genset in draft.gensets]:
                raise InputError(f"genset {name}: that name is taken")
            draft.gensets.append(genset_from(name, rating_kva, governor, regulator, running_bit))
        except InputError as error:
            typer.echo(f"{error}\nIt was not added. Enter it again.")
    question = "Is that every source that can hold the frequency or the voltage, besides the DERs and a grid"
    draft.all_sources_listed = typer.confirm(f"{question} behind the permissive?")


def _ask(question: str) -> str:
    return str(typer.prompt(question, default="", show_default=False)).strip()
