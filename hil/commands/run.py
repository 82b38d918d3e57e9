"""`akooc-hil run`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from akooc._files.tables import parse_settings
from hil.commands.console import finish, live_progress
from hil.report.folder import prepare_folder
from hil.run.runner import run_scenario
from hil.scenario.file import Scenario, load_scenario, vary
from hil.verdict.outcome import Outcome


class Clock(StrEnum):
    LOCKSTEP = "lockstep"
    REALTIME = "realtime"


ScenarioName = Annotated[str, typer.Argument(metavar="SCENARIO", help="A built-in name, or a file.")]
Seed = Annotated[int, typer.Option(metavar="N", help="For all noise and random faults.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="For the results.  [default: out/SCENARIO]")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key of the scenario, such as duration_s=10. Repeatable."),
]


def command(
    scenario: ScenarioName,
    controller: Annotated[
        str | None, typer.Option(metavar="NAME", help="A law from `akooc-hil list`, or none.  [default: akooc]")
    ] = None,
    clock: Annotated[Clock, typer.Option(help="Simulated time, or two processes on real sockets.")] = Clock.LOCKSTEP,
    seed: Seed = 0,
    out: Out = None,
    settings: Settings = None,
) -> None:
    """Run one scenario and judge it against its limits."""
    loaded = vary(load_scenario(scenario), parse_settings(settings or ()))
    folder = out or Path("out", loaded.name)
    finish(loaded, play(loaded, folder, clock, controller, seed), folder)


def play(scenario: Scenario, folder: Path, clock: Clock, controller: str | None = None, seed: int = 0) -> Outcome:
    prepare_folder(folder)
    with live_progress() as progress:
        return run_scenario(
            scenario, controller=controller, clock=clock.value, seed=seed, droop_alone=True, progress=progress
        )
