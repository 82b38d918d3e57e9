"""The tables of commands, meters, events and Prometheus metrics."""

from collections.abc import Iterator, Sequence
from importlib import import_module

import typer

from akooc._files.builtin import builtin_files
from edge.protection.supervisor import EVENT_CLASSES, Severity
from edge.status import metrics
from edge.status.advice import ADVICE
from firmware_bridge.modbus.meter_profile import load_meter_profile
from scripts.reference.source import markdown, meaning, notes, table

_RESPONSES = {Severity.CLEAR: "", Severity.IMPAIRED: "degraded", Severity.BLIND: "hold", Severity.UNSAFE: "fallback"}


def commands(program: str, package: str, names: Sequence[str]) -> Iterator[str]:
    for name in names:
        module, app = f"{package}.{name.replace('-', '_')}", typer.Typer(add_completion=False, rich_markup_mode=None)
        app.command()(import_module(module).command)
        command = typer.main.get_command(app)
        yield f"## {program} {name}"
        for paragraph in (command.help or "").split("\n\n"):
            yield f"```text{paragraph[1:]}\n```" if paragraph.startswith("\b") else paragraph
        rows: list[tuple[str, ...]] = []
        for parameter in command.params:
            option, default = parameter.opts[0], parameter.default
            shown = "" if default is None or default is False else f"`{default}`"
            said = getattr(parameter, "help", None) or ""
            rows.append((f"`{option if option.startswith('-') else option.upper()}`", shown, said))
        if rows:
            yield table(("Argument", "Default", "Meaning"), rows)
        yield notes(module)


def meters() -> str:
    rows: list[tuple[str, ...]] = []
    for name in builtin_files("meters"):
        each = load_meter_profile(name)
        rows.append((f"`{name}`", each.description, f"{each.refresh_s:g} s", each.source, " ".join(each.ask)))
    return table(("Profile", "Device", "Refresh", "Source", "Ask the maker"), rows)


def events() -> str:
    rows: list[tuple[str, ...]] = []
    for name, advice in ADVICE.items():
        mode = _RESPONSES[EVENT_CLASSES[name].severity] if name in EVENT_CLASSES else ""
        found = markdown(meaning(type(name), name.name))  # type: ignore[attr-defined]
        rows.append((f"`{name}`", advice.level, mode, found, advice.next_step))
    return table(("Event", "Level", "Leads to", "When, and what is done", "Next step"), rows)


def prometheus() -> str:
    groups = [("", metrics._PROCESS), ("", metrics._SITE), *((f"`{k}`", v) for k, v in metrics.MEMBERS.items())]
    rows = [(f"`akooc_{row.name}`", labels, row.meaning) for labels, group in groups for row in group]
    return table(("Name", "Labels", "Meaning"), [*rows])
