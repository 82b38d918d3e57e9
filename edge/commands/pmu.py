"""`akooc pmu`: show what a PMU sends.

`--json` has `soc`, `fraction_s` and `stations`, each with `name`, `usable`, `frequency_hz` and `phasors` (`name`,
`magnitude`, `angle_deg`). An absent value is `null`. For a file, `--id` picks one stream. A timeout gives exit code 3,
and spontaneous data gets 65 s more for its configuration to come.

A station is `usable` if STAT reports no error, every voltage is present, one is above 0.5 V, and the frequency is
within 20 % of nominal. Lost time sync leaves it usable, and the table says so. The controller applies stricter checks.

The table shows the time error that a PMU states, in STAT or in the frame's time quality. More than 100 µs, which is
2.2° at 60 Hz, counts as no time sync, and the controller then does not use its angles.
"""

import contextlib
import itertools
import math
import signal
import sys
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.live import Live

from akooc._files.errors import InputError
from akooc._files.text import writing
from akooc._files.toml import validate
from firmware_bridge.c37118.frames import DataFrame
from firmware_bridge.pmu.saved import read_saved
from firmware_bridge.pmu.source import PmuSettings
from firmware_bridge.pmu.sources import StreamSource, open_source
from firmware_bridge.pmu.view import Overview, json_line
from firmware_bridge.pmu.watch import watch

_REDRAW_S = 0.25
_REPRINT_S = 5.0  # where the output is not a terminal


def command(
    source: Annotated[
        str, typer.Argument(help="tcp://HOST:PORT, udp://HOST:PORT, serial:///dev/PORT?baud=N, a saved stream or a CSV")
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print one line of JSON for each data frame.")] = False,
    stream_id: Annotated[
        int | None, typer.Option("--id", min=0, max=0xFFFF, help="The stream's id, if it is not 1.")
    ] = None,
    sender: Annotated[
        list[str] | None, typer.Option(metavar="IP", help="Listen at the udp:// address for this spontaneous sender.")
    ] = None,
    cfg3: Annotated[bool, typer.Option("--cfg3", help="Ask for CFG-3 first, for its long names.")] = False,
    save: Annotated[Path | None, typer.Option(help="Keep the bytes that arrive in this new file.")] = None,
    frames: Annotated[int | None, typer.Option(min=1, help="Stop after this many data frames.")] = None,
    seconds: Annotated[float | None, typer.Option(min=0, help="Stop this long after a live stream starts.")] = None,
    timeout: Annotated[float, typer.Option(min=0, help="Give up after this many seconds without data.")] = 5.0,
    nominal_hz: Annotated[int | None, typer.Option(help="50 or 60, for a CSV without a frequency column.")] = None,
) -> None:
    """Show what a PMU sends, live or from a file."""
    if nominal_hz not in (None, 50, 60):
        raise InputError(f"--nominal-hz: must be 50 or 60, not {nominal_hz}")
    if "://" not in source:
        if save or sender or cfg3 or seconds is not None:
            raise InputError(f"{source}: --save, --sender, --cfg3 and --seconds are for live streams")
        _show_file(source, as_json, stream_id, frames, nominal_hz)
        return
    table: dict[str, Any] = {"name": "pmu", "url": source, "senders": sender or (), "config_frame": 3 if cfg3 else 2}
    settings = validate(PmuSettings, table if stream_id is None else {**table, "stream_id": stream_id}, "pmu")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with (
        contextlib.closing(open_source(settings, ask_header=not as_json)) as live,
        _saving(live, save),
        contextlib.suppress(KeyboardInterrupt),
    ):
        batches = _limited(watch(live, timeout), frames, math.inf if seconds is None else seconds)
        if as_json:
            for batch in batches:
                sys.stdout.writelines(json_line(frame) + "\n" for frame in batch)
                sys.stdout.flush()
        else:
            _show_live(live, batches)


def _show_file(name: str, as_json: bool, stream_id: int | None, count: int | None, nominal_hz: int | None) -> None:
    if ":" in name and not Path(name).exists():
        raise InputError(f"{name}: no such file; for a device, write tcp://{name} or udp://{name}")
    if Path(name).is_char_device():
        raise InputError(f"{name}: this is a device, not a file; for a serial port, write serial://{name}?baud=115200")
    found = read_saved(Path(name), lambda note: print(f"akooc: {note}", file=sys.stderr), nominal_hz)
    overview, shown = Overview(), False
    for frame in itertools.islice((f for f in found if stream_id in (None, f.configuration.stream_id)), count):
        shown = True
        if as_json:
            print(json_line(frame))
        else:
            overview.add(frame)
    if not shown:
        raise InputError(f"{name}: it holds no stream with id {stream_id}")
    if not as_json:
        Console().print(overview)


@contextlib.contextmanager
def _saving(source: StreamSource, path: Path | None) -> Iterator[None]:
    if path is None:
        yield
        return
    with writing(f"--save {path}"):
        file = path.open("xb", buffering=0)

    def keep(data: bytes) -> None:
        with writing(f"--save {path}"):
            file.write(data)

    source.tap = keep
    with file:
        try:
            yield
        finally:
            if not file.tell():  # an empty file would only block the next try
                path.unlink()


def _limited(batches: Iterable[list[DataFrame]], count: int | None, seconds: float) -> Iterator[list[DataFrame]]:
    ends_at, seen = math.inf, 0
    for batch in batches:
        if batch and not seen:
            ends_at = time.monotonic() + seconds
        yield batch[: count and count - seen]
        seen += len(batch)
        if (count and seen >= count) or time.monotonic() >= ends_at:
            return


def _show_live(source: StreamSource, batches: Iterable[list[DataFrame]]) -> None:
    console, overview = Console(), Overview()
    draw_at, started, unshown = 0.0, False, False
    try:
        with Live(overview, console=console, auto_refresh=False, transient=True) as screen:
            for batch in batches:
                for frame in batch:
                    overview.add(frame)
                    started = unshown = True
                overview.footnote = source.problem or (f"Header: {source.header}" if source.header else "")
                if time.monotonic() < draw_at:
                    continue
                if console.is_terminal:
                    draw_at = time.monotonic() + _REDRAW_S
                    screen.refresh()
                elif started:
                    draw_at, unshown = time.monotonic() + _REPRINT_S, False
                    console.print(overview, "")
    finally:
        if unshown:
            console.print(overview)
