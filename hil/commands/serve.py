"""`akooc-hil serve`.

The scenario's `[pmus]`, `[inverters]` and `[meters]` choose the transports and register maps. A pty cannot leave its
machine: for Modbus RTU on a real line set `serial_port`, and send PMU data by TCP or UDP. For spontaneous UDP, set
`send_to` to the controller's address.

Configure another maker's controller from two files. `site.toml` has each stream's address and id, and each DER's
station, channels, rating, droop and limits. `registers.csv` lists every Modbus register. Time stands still until every
PMU stream is on, or until the first Modbus write, or until 1 s after the first read.

The verdict comes from the plant alone: its true voltages, frequencies and powers, and the writes that the inverters
got. Expectations of modes and events are listed as not judged. Orders and a step of the controller's clock cannot be
played. A kill, a stall or a restart needs `--command`.

That command is split into words as a shell would, but no shell runs it. It must stay in the foreground. It and all that
it starts get each signal, and end with the bench, even if that is killed. Its output is added to `controller.log`. If
it ends unasked, the run fails. A restart takes as long as the program needs to start.

There is no verdict if an inverter never got a request, or if the only faults of devices strike PMUs or meters that the
controller does not read. There is no pass if an inverter never got a write, unless it was off or on the grid
throughout, a fault hit its devices, or the scenario expects `no_writes` to the end.

If the controller reads PMUs, the bench takes the time from the newest set of frames to each setpoint. Both ends are on
the bench's clock, so the two machines' clocks need not agree. The summary prints the median and the 99th percentile,
and `result.json` has them under `timing`, with the maximum. The figure includes the network both ways and the bench's
own delay in reading.

The bench cannot tell which frame a setpoint answers. A controller that takes longer than one frame interval therefore
shows only the remainder. To measure a slow one, lower the rate: `--set pmus.frames_per_s=10`.
"""

import shlex
from pathlib import Path

import typer

from akooc._files.tables import parse_settings
from hil.commands.console import finish, live_progress
from hil.commands.outside import Command, Host, ModbusPort, Name, PmuPort, Wait, outside_from
from hil.commands.run import Out, ScenarioName, Seed, Settings
from hil.report.folder import prepare_folder
from hil.run.serve import serve_scenario
from hil.run.stopping import stops_deferred
from hil.scenario.file import load_scenario, vary
from hil.scenario.outside import HOST, MODBUS_PORT, PMU_PORT, REGISTERS, SITE


def command(
    scenario: ScenarioName,
    name: Name = None,
    start: Command = None,
    host: Host = HOST,
    pmu_port: PmuPort = PMU_PORT,
    modbus_port: ModbusPort = MODBUS_PORT,
    wait: Wait = 0,
    seed: Seed = 0,
    out: Out = None,
    settings: Settings = None,
) -> None:
    """Run the plant alone, for any controller, here or on another machine."""
    loaded = vary(load_scenario(scenario), parse_settings(settings or ()))
    folder = out or Path("out", loaded.name)
    prepare_folder(folder)
    outside = outside_from(name, start, host, (pmu_port, modbus_port), wait, folder)

    def opened() -> None:
        typer.echo(f"The devices and their addresses are in {folder / SITE}, and their registers in {REGISTERS}.")
        if not start:
            typer.echo("Time stands still until a controller reads them, such as:")
            typer.echo(f"  akooc run {shlex.quote(str(folder / SITE))}")

    with stops_deferred(), live_progress() as progress:
        outcome = serve_scenario(loaded, outside, seed=seed, progress=progress, opened=opened)
    finish(loaded, outcome, folder)
