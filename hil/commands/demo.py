"""`akooc-hil demo`."""

from pathlib import Path
from typing import Annotated

import typer

from hil.commands.console import finish
from hil.commands.run import Clock, play
from hil.report.procedure import procedure
from hil.run.results import equipment_words
from hil.scenario.file import load_scenario


def command(out: Annotated[Path, typer.Option(metavar="DIR", help="For the results.")] = Path("out/demo")) -> None:
    """Control a small island in real time, judge it, and write a report."""
    scenario = load_scenario("demo")
    print(f"An island at {equipment_words(scenario.spec)}.")
    print("`akooc run` is a second process. It reads PMUs over C37.118, and writes setpoints over Modbus TCP.")
    print(*procedure(scenario), sep="\n  ", flush=True)
    finish(scenario, play(scenario, out, Clock.REALTIME), out)
