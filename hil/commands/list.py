"""`akooc-hil list`."""

from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from akooc._files.builtin import builtin_files
from akooc._files.toml import read_toml
from edge.site.laws import LAWS
from hil.faults import KINDS


def command() -> None:
    """Show the built-in scenarios, suites, plants, events, faults and controllers."""
    sections = {
        folder: {name: read_toml(path).get("description", "") for name, path in builtin_files(folder).items()}
        for folder in ("scenarios", "suites", "plants")
    }
    sections["events and faults"] = {kind: (fault.__doc__ or "").partition("\n")[0] for kind, fault in KINDS.items()}
    sections["controllers"] = {name: law.summary for name, law in LAWS.items()} | {
        "module:Class": "A control method of your own, from module.py in the working folder, or installed",
        "none": "No secondary control: the plant on droop alone.",
    }
    for title, summaries in sections.items():
        table = Table(Column(no_wrap=True), box=None, show_header=False, padding=(0, 0, 0, 2))
        for name, summary in summaries.items():
            table.add_row(Text(name, "cyan"), Text(summary))
        Console().print(Text(title.capitalize(), "bold"), table, "", sep="\n")
