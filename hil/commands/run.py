"""`akooc-hil run`.

In `--set`, dots separate tables, and an entry of a list is picked by its kind, its name or its number from 1.
`plant.load.load3.p_kw=25` reaches into the plant file. Earlier results in `--out` are replaced, and other files are
not. After Ctrl-C the exit code is 130, and after SIGTERM 143. A run in real time then still writes its results, with
the figures of what ran and no verdict; a second signal does not wait for that. It ends its controller however it ends
itself, even by SIGKILL.

`report.html` is one file with no script and no outside reference, and prints on A4 or Letter. It has:

- The answer: Pass, fail or no verdict. The gravest cause and what to change, or else the nearest limit.
- Procedure: The scenario's events and orders, as numbered steps.
- Response: Frequency, voltage, P, Q and loading beside the same run on droop alone. The steps, the modes and the moves
  that the controller made on purpose are marked. The scale follows the data, so a limit shows only when it is near.
- The rest of the plant: The same for the loads' voltages, the other sources, the states of charge and the breakers.
- Limits: Each limit with its value and its margin, which is negative outside the limit. Missed ones come first, and
  zeros are folded away.
- Metrics, log, learned model, timing: The first 100 lines of the log, and counts for the rest.
- To repeat: The command, the versions, and the scenario, plant and site files as downloads, with their hashes.

More than 8 inverters are drawn as their mean and range. A long line is drawn by the lowest and highest value in each
of 300 slices, so no excursion is lost.

`trace.csv` has a row for every 10 ms: `time_s`; then for each DER `NAME.frequency_hz`, `NAME.voltage_pu`, `NAME.p_kw`
and `NAME.q_kvar`; then for each DER `NAME.p_set_kw`, `NAME.q_set_kvar` and `NAME.running`. `plant.csv` has the same
rows for the rest of the plant: `time_s`; `NAME.p_kw` and `NAME.q_kvar` for each diesel set, PV and grid;
`NAME.voltage_pu` for each load; `NAME.closed` for each breaker, the grid's included; and `NAME.soc_pct` for each
battery. Diesel sets and PV also have `running`; breakers have `waiting`, while they are to close but are out of step;
batteries have `charge_limit_kw` and `discharge_limit_kw`; and all three kinds of source have `tripped`, while their own
protection keeps them off. A load with shedding has `shed_pct`. `result.json` has:

- `format`: 1.
- `verdict`, `error`: `pass`, `fail` or `error`, and the reason for an `error`.
- `scenario`, `controller`, `clock`, `seed`: What was run.
- `date`, `plant`, `device_under_test`: When, in UTC, and on what, in the words of the reports.
- `outside`, `real_devices`: Whether the controller was an outside one, and each real device in the loop, in words.
- `load_shedding`: Each stage that acted: `time_s`, `load`, and the `shed_pct` of that load from then on.
- `metrics`: The run's metrics. `droop_alone.metrics` has those of the same run without a controller.
- `checks`: For each: `name`, `passed`, `value`, `low`, `high`, `unit`, `detail`.
- `not_judged`: The names of the expectations that were left out.
- `changes`: The controller's log: `time_s`, `kind` (`mode`, `order`, `raised` or `cleared`), `name`, `der`, `detail`.
- `timing`: Wall time. In real time, also the bench's load and lag, the time from PMU frame to setpoint, and the
  controller's late cycles.
- `versions`, `repeat`, `files`: The software, the command that repeats the run, and the text of the scenario, plant and
  site files.
"""

from contextlib import nullcontext
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from akooc._files.tables import parse_settings
from hil.commands.console import finish, live_progress
from hil.report.folder import prepare_folder
from hil.run.runner import run_scenario
from hil.run.stopping import stops_deferred
from hil.scenario.file import Scenario, load_scenario, vary
from hil.verdict.outcome import Outcome


class Clock(StrEnum):
    LOCKSTEP = "lockstep"
    REALTIME = "realtime"


ScenarioName = Annotated[str, typer.Argument(metavar="SCENARIO", help="A built-in name, or a file.")]
Seed = Annotated[int, typer.Option(metavar="N", help="For all noise and random faults.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="For the results.  [default: out/SCENARIO]")]
Workers = Annotated[int | None, typer.Option(help="How many run at once. Default: one for each core.")]
Cluster = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]
Fresh = Annotated[bool, typer.Option("--fresh", help="Reuse no earlier result.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key of the scenario, such as duration_s=10. Repeatable."),
]


def command(
    scenario: ScenarioName,
    controller: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="From `akooc-hil list`, module:Class, or none.  [default: akooc]"),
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
    with stops_deferred() if clock is Clock.REALTIME else nullcontext(), live_progress() as progress:
        return run_scenario(
            scenario, controller=controller, clock=clock.value, seed=seed, droop_alone=True, progress=progress
        )
