"""`akooc-hil import-recording`.

This takes 10 minutes of a site's recording, or what `--start-s` and `--duration-s` say. It writes `load.csv`, a copy of
the plant file whose loads follow it, and a scenario with the recorded law and period.

- The load is worked out from the DERs' active power. PV is taken as the plant file has it, and diesel sets by their
  droop. So a passing cloud shows as load, and what an isochronous set takes up does not show.
- Each inverter's delay and lag are fitted to how its frequency followed its P setpoints, given the plant file's PMUs
  and the site file's droop. That takes a recording under control, with some load steps. In shadow mode nothing is sent,
  so the inverters stay as they were; `akooc check --active` measures them.
"""

import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from akooc._files.builtin import locate
from akooc._files.errors import InputError
from akooc._files.text import one_line
from edge.recording.reader import open_recording
from hil.plant.saving import Force, save
from hil.recorded.files import LOAD, PLANT, SCENARIO, imported
from hil.recorded.signals import read_signals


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
    for target in (out / name for name in (PLANT, LOAD, SCENARIO) if (out / name).exists()):
        if target.samefile(path):
            raise InputError(f"{target} is the plant file itself; choose another --out")
        if not force:
            raise InputError(f"{target} exists; choose another --out, or replace it with --force")
    found = imported(read_signals(open_recording(recording, _warn), start_s, duration_s, _warn), path)
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{out}: cannot be written: {error.strerror}") from None
    for name, text in found.texts.items():
        save(text, out / name, replace=force)
    print(*map(one_line, found.notes), f"Next: {shlex.join(['akooc-hil', 'run', str(out / SCENARIO)])}", sep="\n")


def _warn(message: str) -> None:
    print(f"akooc-hil: {message}", file=sys.stderr)
