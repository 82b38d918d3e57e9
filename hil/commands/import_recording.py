"""`akooc-hil import-recording`.

This takes 10 minutes of a site's recording, or what `--start-s` and `--duration-s` say. It writes `load.csv`, a copy of
the plant file, and a scenario. Names in the site file must be those of the plant file.

- Faults: Trips and starts of inverters; trips, starts and stops of gensets that have a running bit or a measurement;
  operations of listed breakers; faults of PMUs, links, meters, inverters and batteries' figures; and stalls, kills and
  restarts of the controller. While the permissive is off, the grid is tied. A stop of over 5 minutes, lost cycles or a
  changed site file end the scenario.
- Settings: The orders, the kind of each instrument, the states of charge at the start, and the site file's law, period,
  safety, steering, droops and limits. A recording that is all in shadow mode is run under control.
- Events: Each recorded one must come again, within 2 s plus the period and the DERs' refresh time, and no other may
  come. Otherwise the run fails. `cycle-late` and `trial` are not compared.
- Load: That of each island is the power of its sources, with the plant file's power factors. PV is taken as the plant
  file has it, and a genset that is not measured by its droop. The copy sheds no load, as the recording has that in it.
- Delay and lag: Each inverter's are fitted to how its frequency followed its P setpoints, given the plant file's PMUs
  and the site file's droop. That takes a PMU, and a recording under control with some load steps. Otherwise they stay
  as they were; `akooc check --active` measures them.

What it cannot carry over is printed, and stands at the top of the scenario. A short circuit is one such thing, since a
recording does not show where it was. Where a PMU or meter and its inverter differ, the inverter is taken to be right.
"""

import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from akooc._files.builtin import locate
from akooc._files.errors import InputError
from akooc._files.text import one_line, writing
from edge.recording.reader import open_recording
from hil.importers.recording.files import FILES, SCENARIO, imported
from hil.importers.recording.signals import read_signals
from hil.plant.saving import Force, save
from hil.report.procedure import procedure
from hil.run.runner import prepare
from hil.scenario.file import load_scenario


def command(
    recording: Annotated[list[Path], typer.Argument(help="The recorder's directory, or files from it.")],
    plant: Annotated[str, typer.Option(help="The plant file of the site where it was recorded.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the files go.")] = Path("out/recorded"),
    start_s: Annotated[float, typer.Option(min=0, help="How far into the recording to begin.")] = 0.0,
    duration_s: Annotated[float, typer.Option(min=2, help="The most to take.")] = 600.0,
    force: Force = False,
) -> None:
    """Turn a site's recording into a scenario."""
    path = locate("plants", plant)
    for target in (out / name for name in FILES if (out / name).exists()):
        if target.samefile(path):
            raise InputError(f"{target} is the plant file itself; choose another --out")
        if not force:
            raise InputError(f"{target} exists; choose another --out, or replace it with --force")
    found = imported(read_signals(open_recording(recording, _warn), start_s, duration_s, _warn), path)
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
    for name in FILES:
        save(found.files[name], out / name, replace=force)
    scenario = load_scenario(out / SCENARIO)
    prepare(scenario, None, None, 0)  # what would stop the run is said now
    expected = sum(not expect.absent for expect in scenario.expectations)
    _list("Carried over:", [*procedure(scenario)[1:], *found.notes])
    _list("Not carried over:", found.missed)
    print(f"Recorded events: {expected}. The run passes only if the same come again, and no other.")
    print(f"Next: {shlex.join(['akooc-hil', 'run', str(out / SCENARIO)])}")


def _list(heading: str, lines: list[str]) -> None:
    if lines:
        print(heading, *(f"  {one_line(line)}" for line in lines), sep="\n")


def _warn(message: str) -> None:
    print(f"akooc-hil: {message}", file=sys.stderr)
