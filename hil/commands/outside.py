"""The options that name an outside controller, which `serve`, `campaign` and `validate` share."""

import math
import shlex
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

from akooc._files.errors import InputError
from edge.site.service_tables import is_one_address
from hil.run.runner import NO_CONTROLLER
from hil.run.serve import check_folder
from hil.scenario.file import Scenario
from hil.scenario.outside import EXTERNAL, HOST, MODBUS_PORT, PMU_PORT, Outside

MAX_NAME = 120
BATCH_WAIT_S = 60.0

Name = Annotated[
    str | None, typer.Option("--outside", metavar="NAME", help="Test an outside controller, which the report names so.")
]
Command = Annotated[
    str | None,
    typer.Option(
        "--command", metavar="COMMAND", help="Starts it, with no shell. {site} and {registers} stand for those files."
    ),
]
Host = Annotated[
    str, typer.Option(metavar="ADDRESS", help="To listen on: this machine's, on the controller's network.")
]
PmuPort = Annotated[
    int, typer.Option(min=0, max=65000, metavar="PORT", help="Of the first PMU stream; 0 takes free ones.")
]
ModbusPort = Annotated[
    int, typer.Option(min=0, max=65000, metavar="PORT", help="Of the first inverter; 0 takes free ones.")
]
Wait = Annotated[float, typer.Option(min=0, metavar="SECONDS", help="How long to wait for it; 0 is for ever.")]
Resume = Annotated[
    bool, typer.Option("--resume", help="Reuse results of an outside controller, a real device or your own law, too.")
]


def outside_from(
    name: str | None, command: str | None, host: str, ports: tuple[int, int], wait_s: float, folder: Path
) -> Outside:
    name = EXTERNAL if name is None else name.strip()
    if not (0 < len(name) <= MAX_NAME and name.isprintable()) or name == NO_CONTROLLER:
        raise InputError(f"--outside: give the controller's name, in one line of up to {MAX_NAME} characters")
    if math.isnan(wait_s):
        raise InputError("--wait: give a number of seconds")
    if not is_one_address(host):
        raise InputError(f"--host {host}: give the one IP address at which the controller will reach this machine")
    check_folder(folder)
    return Outside(name, folder, () if command is None else _words(command), host, *ports, wait_s)


def outside_of_batch(
    name: str | None, command: str | None, host: str, ports: tuple[int, int], wait_s: float, folder: Path
) -> Outside | None:
    if name is not None:
        return outside_from(name, command, host, ports, wait_s, folder)
    if (command, host, ports, wait_s) != (None, HOST, (PMU_PORT, MODBUS_PORT), BATCH_WAIT_S):
        raise InputError("--command, --host, --wait and the ports are for an outside controller; add --outside NAME")
    return None


def workers_for(
    scenarios: Iterable[Scenario], clock: str, outside: Outside | None, workers: int | None, cluster: str | None
) -> int | None:
    """Runs in real time go one by one unless told otherwise, and always where they share a controller or a device."""
    if clock != "realtime":
        return workers
    if (cluster or workers not in (None, 1)) and (outside or any(each.real_inverters for each in scenarios)):
        raise InputError("an outside controller or a real device takes one test at a time: no --workers or --cluster")
    return workers if workers is not None or cluster else 1


def _words(command: str) -> tuple[str, ...]:
    try:
        words = shlex.split(command)
    except ValueError as error:
        raise InputError(f"--command: {str(error).lower()}") from None
    for word in {"|", "||", "&", "&&", ";", ">", ">>", "<", "2>&1"}.intersection(words):
        raise InputError(f"--command: no shell reads it, so '{word}' would not act; put it in a script")
    if not (words and shutil.which(words[0])):
        raise InputError(f"--command: '{words[0] if words else ''}' is no program that can be run from here")
    return tuple(words)
