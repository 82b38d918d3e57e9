"""`akooc-hil demo`."""

from pathlib import Path
from typing import Annotated

import typer

from hil.commands.run import Clock, play
from hil.report.plots import save_overview
from hil.results_console import finish
from hil.scenario import load_scenario

SCENARIO = "four-bus-load-step"


def command(out: Annotated[Path, typer.Option(metavar="DIR", help="For the results.")] = Path("out/demo")) -> None:
    """Restore the four-bus microgrid after a load step, in real time, and write a report and a plot."""
    typer.echo(
        "Four inverters share an island. `akooc run` reads their PMUs over C37.118 and writes their setpoints over\n"
        "Modbus TCP. The load steps at 0.9 s."
    )
    scenario = load_scenario(SCENARIO)
    outcome = play(scenario, out, Clock.REALTIME)
    if not outcome.error:
        save_overview(scenario, outcome, out / "overview.png")
    finish(scenario, outcome, out)
