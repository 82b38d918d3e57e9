"""`akooc-hil list`."""

from collections.abc import Mapping

from rich.console import Console
from rich.table import Table
from rich.text import Text

from akooc._files.builtin import builtin_files
from akooc._files.toml import read_toml
from edge.site.laws import LAWS
from hil.faults import KINDS


def command() -> None:
    """Show the built-in scenarios, suites, plants, events, faults and controllers."""
    console = Console(markup=False, highlight=False)
    for folder in ("scenarios", "suites", "plants"):
        files = builtin_files(folder)
        _section(console, folder, {name: read_toml(path).get("description", "") for name, path in files.items()})
    _section(
        console, "events and faults", {kind: (fault.__doc__ or "").partition("\n")[0] for kind, fault in KINDS.items()}
    )
    laws = {name: law.summary for name, law in LAWS.items()}
    laws["module:Class"] = "A control method of your own, from module.py in the working folder, or installed"
    _section(console, "controllers", {**laws, "none": "No secondary control: the plant on droop alone."})


def _section(console: Console, title: str, summaries: Mapping[str, str]) -> None:
    table = Table(box=None, show_header=False, padding=(0, 0, 0, 2))
    table.add_column(no_wrap=True)
    for name, summary in summaries.items():
        table.add_row(Text(name, "cyan"), Text(summary))
    console.print(title.capitalize(), style="bold")
    console.print(table)
    console.print()
