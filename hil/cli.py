"""The `akooc-hil` command."""

from edge.cli import dispatch

COMMANDS = (
    "demo",
    "run",
    "serve",
    "compare",
    "campaign",
    "boundary",
    "tune",
    "inspect",
    "site",
    "import-pandapower",
    "list",
)


def main() -> None:
    dispatch("akooc-hil", "The hardware-in-the-loop bench for akooc.", "hil.commands", COMMANDS)
