"""`akooc replay`.

`--set` takes any key of the site that acts within the cycle. It refuses the period, and the PMUs', measurements' and
inverters' settings, which had acted before the inputs were recorded.

Replay can start at any file. With `--run-up` it first goes through the same run's earlier files beside it, and leaves
them out of the CSV. It is then exact, as long as the run's first file is still there.

Replay reports on each unbroken stretch of cycles:

- Reproduced: Every cycle has the recorded mode, and setpoints within a millionth of the rating.
- NOT reproduced: Some do not, as may happen with another version of akooc. The exit code is 1.
- With the changes: How far `--law` or `--set` moved the modes and setpoints.
- Not checked: The run's start was rotated away, or this follows a gap. A recording does not hold what the controller
  had learned, so a fresh one takes over, and its setpoints are for comparison only.

The recorded measurements answer the recorded setpoints. So a changed law gets no feedback from its own, and replay
cannot say whether it would have controlled better; the bench can. Its integrators may drift, and the response watchdog
may drop inverters that seem to ignore it. With `--set control.mode=shadow` as well, the law sees the setpoints that the
inverters really had, as it would in shadow mode beside the recorded controller.

The CSV has these columns:

- `time_s`, `utc`: Since the run's first cycle; the controller's wall clock.
- `run`, `cycle`, `from_start`: One start of the controller; the cycle's number in it; 0 if the stretch is not checked.
- `mode`, `replayed_mode`, `sent`, `events`: `sent` is 0 if the setpoints were only computed.
- `NAME.frequency_hz`, `.voltage_pu`, `.p_kw`, `.q_kvar`: Its newest sample, before any check.
- `NAME.p_set_kw`, `.q_set_kvar`, `.replayed_p_set_kw`, `.replayed_q_set_kvar`: Empty if the DER had none.
- `NAME.age_s`, after all those: Since that sample arrived. A dead device's values repeat, and this grows.
- `meter.NAME.frequency_hz`, `.voltage_pu`, `.p_kw`, `.q_kvar`, `.age_s`: The same for each measured genset, load bus,
  source of frequency and side of the tie.
- `genset.NAME.running`: Its status bit; empty while that cannot be read.
- `genset.NAME.state`, `.loading_pu`: `running`, `stopped` or `unknown`, by its bit and its measurement; its apparent
  power over its rating. What it holds is in `events`.
- `NAME.soc_pct`, `.discharge_limit_kw`, `.charge_limit_kw`, `.inject_limit_kvar`, `.absorb_limit_kvar`,
  `.apparent_limit_kva`: What the inverter states, as screened; empty if it states none, or that has gone missing.
"""

import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import track

from akooc._files.errors import InputError
from akooc._files.tables import parse_settings
from akooc._files.text import printable, writing
from edge.recording.export import CsvExport, utc
from edge.recording.reader import earlier_files, open_recording
from edge.recording.replay import Stretch, recorded_site, replay
from edge.site.file import Site
from edge.site.laws import short_name

# These keys act before a cycle's inputs are recorded, or not on the cycle at all.
_BEYOND_REPLAY = re.compile(
    r"(pmu|meter|recorder|status|scada|process|control\.period_s|der\..+\.(measurement|inverter)"
    r"|(permissive|breaker\..+)\.(invert|digital|modbus))(\..*)?"
)


def command(
    recording: Annotated[list[Path], typer.Argument(help="The recorder's directory, or files from it.")],
    law: Annotated[str | None, typer.Option(help="Show what this control algorithm would have sent.")] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Change a key of the recorded site. May be repeated."),
    ] = None,
    csv: Annotated[Path | None, typer.Option(help="Write every cycle to this new CSV file.")] = None,
    run_up: Annotated[
        bool, typer.Option("--run-up", help="First replay the run's earlier files, to start with what it had learned.")
    ] = False,
) -> None:
    """Run a recording through the controller again."""
    changes = parse_settings(settings or ())
    for key in filter(_BEYOND_REPLAY.fullmatch, changes):
        raise InputError(
            f"--set {key}: a recording holds each cycle's inputs as they were, so this would change nothing"
        )
    if law is not None:
        changes["control.law"] = law

    files = open_recording(recording, _warn)
    sites = [recorded_site(file, changes) for file in files]
    what_if = bool(settings) or (law is not None and any(short_name(file.law) != short_name(law) for file in files))
    stretches: list[Stretch] = []
    earlier = earlier_files(files[0], _warn) if run_up else []
    unlisted = {file.path for file in earlier}
    progress = track(
        [*earlier, *files], "Replaying", console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()
    )
    with _export(csv, sites) as export:
        for step in replay(progress, _warn, changes):
            if not stretches or step.stretch is not stretches[-1]:
                stretches.append(step.stretch)
            if export and step.file.path not in unlisted:
                export.add(step)
        if not stretches:
            raise InputError(f"{recording[0]}: holds no cycle that can be read")
    for stretch in stretches:
        print("\n  ".join(printable(line, limit=1000) for line in _describe(stretch, what_if)))
    if what_if:
        print("The measurements answer the recorded setpoints, so this shows what would be sent, not its effect.")
    if csv:
        print(f"Wrote {csv}")
    if not what_if and any(stretch.from_start and stretch.differing for stretch in stretches):
        raise typer.Exit(1)


def _warn(message: str) -> None:
    print(f"akooc: {message}", file=sys.stderr)


@contextmanager
def _export(path: Path | None, sites: Sequence[Site]) -> Iterator[CsvExport | None]:
    if path is None:
        yield None
        return
    if os.path.lexists(path):
        raise InputError(f"--csv {path}: exists already; remove it or choose another name")
    with writing(f"--csv {path}"), path.open("x", newline="", encoding="utf-8") as file:
        try:
            yield CsvExport(file, sites)
        except BaseException:
            path.unlink()  # half a file would pass for the whole recording
            raise


def _describe(stretch: Stretch, what_if: bool) -> Iterator[str]:
    first, last, header = stretch.first, stretch.last, stretch.file.header
    cycles = last.cycle - first.cycle + 1
    yield (
        f"{stretch.site.name}, run {header.run}, from {stretch.file.path.name} at {utc(first.wall_s)}: "
        f"cycles {first.cycle} to {last.cycle}, {last.now - first.now:.1f} s, {stretch.with_setpoints} with setpoints"
    )
    if stretch.missing_before and stretch.missing_before == first.cycle:
        yield f"The start is missing: the first {first.cycle} cycles were rotated away, lost or not given."
    elif stretch.missing_before:
        yield f"Gap: the {stretch.missing_before} cycles before this are missing."
    if stretch.first_difference is None:
        outcome = f"all {cycles} cycles have the recorded mode and setpoints"
    else:
        outcome = (
            f"{stretch.differing} of {cycles} cycles differ in mode or setpoints, first at cycle "
            f"{stretch.first_difference.cycle}; by up to {stretch.largest_w / 1000:.4g} kW "
            f"and {stretch.largest_var / 1000:.4g} kvar"
        )
    if not stretch.from_start:
        yield "Not checked: a fresh controller took over here, without what the recorded one had learned."
        yield f"For comparison only: {outcome}."
    elif what_if:
        yield f"With the changes: {outcome}."
    else:
        yield f"{'NOT reproduced' if stretch.differing else 'Reproduced'}: {outcome}."
    if header.version != version("akooc"):
        yield f"It was recorded by akooc {header.version}, and this is {version('akooc')}."
