"""`akooc-hil demo`."""

from pathlib import Path
from typing import Annotated

import typer

from hil.commands.console import finish
from hil.commands.run import Clock, play
from hil.report.folder import PICTURE, prepare_folder
from hil.scenario.file import load_scenario

SCENARIO = "four-bus-load-step"


def command(out: Annotated[Path, typer.Option(metavar="DIR", help="For the results.")] = Path("out/demo")) -> None:
    """Restore the four-bus microgrid after a load step, in real time, and write a report and a plot."""
    typer.echo(
        "Four inverters share an island. `akooc run` reads their PMUs over C37.118 and writes their setpoints over\n"
        "Modbus TCP. The load steps at 0.9 s."
    )
    prepare_folder(out, [PICTURE])
    scenario = load_scenario(SCENARIO)
    outcome = play(scenario, out, Clock.REALTIME)
    finish(scenario, outcome, out, picture=not outcome.error)
