"""`akooc-hil demo`."""

from pathlib import Path
from typing import Annotated

import typer

from hil.commands import run

SCENARIO = "four-bus-load-step"


def command(out: Annotated[Path, typer.Option(metavar="DIR", help="For the results.")] = Path("out/demo")) -> None:
    """Restore the four-bus microgrid after a load step, in real time, and write a report."""
    typer.echo(
        "Four inverters share an island. `akooc run` reads their PMUs over C37.118 and writes their setpoints over\n"
        "Modbus TCP. The load steps at 0.9 s."
    )
    run.command(SCENARIO, clock=run.Clock.REALTIME, out=out)
