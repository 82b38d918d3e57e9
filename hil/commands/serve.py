"""`akooc-hil serve`.

The scenario's `[pmus]`, `[inverters]` and `[meters]` choose the transports and register maps. A pty cannot leave its
machine: for Modbus RTU on a real line set `serial_port`, and send PMU data by TCP or UDP. For spontaneous UDP, set
`send_to` to the controller's address.

Configure another maker's controller from `site.toml`, which has each stream's address and id, each DER's station,
channels, rating, droop and limits, and each inverter's address, unit and register map. It has to ask every PMU stream
for data.

The verdict comes from the plant alone: its true voltages, frequencies and powers, and the writes that the inverters
got. Expectations of modes and events are listed as not judged. The bench cannot kill, stall or restart a controller
that it did not start, so it refuses a scenario with such a fault. Leave the fault out and pull the plug yourself.

There is no verdict if an inverter never got a request. There is no pass if one never got a write, unless it was off or
on the grid throughout, a fault hit its devices, or the scenario expects `no_writes` to the end.

For each setpoint, the bench takes the time since the newest set of PMU frames left. Both ends are on the bench's clock,
so the two machines' clocks need not agree. The summary prints the median and the 99th percentile, and `result.json` has
them under `timing`, with the maximum. The figure includes the network both ways and the bench's own delay in reading.

The bench cannot tell which frame a setpoint answers. A controller that takes longer than one frame interval therefore
shows only the remainder. To measure a slow one, lower the rate: `--set pmus.frames_per_s=10`.
"""

import os
import shlex
from ipaddress import ip_address
from pathlib import Path
from typing import Annotated

import typer

from akooc._files.errors import InputError
from akooc._files.tables import parse_settings
from akooc._files.text import read_bytes
from akooc._files.toml import MAX_MB
from hil.commands.console import finish, live_progress
from hil.commands.run import Out, ScenarioName, Seed, Settings
from hil.report.folder import prepare_folder
from hil.run.serve import Listener, serve_scenario
from hil.scenario.file import load_scenario, vary
from hil.scenario.site import SITE_HEADER


def command(
    scenario: ScenarioName,
    host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="To listen on: this machine's, on the controller's network.")
    ] = "127.0.0.1",
    pmu_port: Annotated[
        int, typer.Option(min=0, max=65000, metavar="PORT", help="Of the first PMU stream; 0 takes free ones.")
    ] = 4712,
    modbus_port: Annotated[
        int, typer.Option(min=0, max=65000, metavar="PORT", help="Of the first inverter; 0 takes free ones.")
    ] = 5020,
    wait: Annotated[
        float, typer.Option(min=0, metavar="SECONDS", help="How long to wait for the controller; 0 is for ever.")
    ] = 0,
    seed: Seed = 0,
    out: Out = None,
    settings: Settings = None,
) -> None:
    """Run the plant alone, for a controller on another machine."""
    _check_host(host)
    loaded = vary(load_scenario(scenario), parse_settings(settings or ()))
    folder = out or Path("out", loaded.name)
    prepare_folder(folder)
    site = folder / "site.toml"
    if site.exists() and not (site.is_file() and read_bytes(site, MAX_MB).startswith(SITE_HEADER.encode())):
        raise InputError(f"{site} was not written by the bench, so it will not be replaced; choose another --out")

    def offer_site(text: str) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        draft = folder / f".site.{os.getpid()}"  # so that whoever waits for the file never reads half of it
        draft.write_text(text, encoding="utf-8")
        draft.replace(site)
        typer.echo(f"The devices and their addresses are in {site}. Time stands still until a controller reads them:")
        typer.echo(f"  akooc run {shlex.quote(str(site))}")

    with live_progress() as progress:
        listener = Listener(host, pmu_port, modbus_port, wait)
        outcome = serve_scenario(loaded, listener, offer_site, seed=seed, progress=progress)
    finish(loaded, outcome, folder)


def _check_host(host: str) -> None:
    try:
        usable = not ip_address(host).is_unspecified
    except ValueError:
        usable = False
    if not usable:
        raise InputError(f"--host {host}: give the one IP address at which the controller will reach this machine")
