"""A run or a batch of runs on the terminal: live progress, and then a short summary."""

import math
import shlex
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import typer
from rich.console import Console
from rich.progress import BarColumn, TextColumn
from rich.progress import Progress as Bar
from rich.text import Text

from akooc._files.text import one_line
from hil.campaign import batches
from hil.campaign.progress import counting
from hil.campaign.worker import Result
from hil.metrics.figures import METRICS
from hil.report import page
from hil.report.causes import cause_of
from hil.report.criteria import shortened
from hil.report.folder import FILES, write_results
from hil.report.run import metrics_table, notes
from hil.run.results import EXIT_CODES, controller_name
from hil.run.rig import Progress
from hil.run.stopping import stops_deferred
from hil.scenario.file import Scenario
from hil.verdict.outcome import Outcome

# The first metrics are those of restoration, sharing and loading.
HEADLINES = (*list(METRICS)[:7], "load_voltage_min_pu", "final_load_voltage_min_pu")
_COLOURS = {"pass": "green", "fail": "red", "error": "yellow"}


def typed_command() -> str:
    return shlex.join(["akooc-hil", *sys.argv[1:]])


@contextmanager
def batch_progress(
    title: str, total: int, folder: Path, lines_of: Callable[[Result], list[str]]
) -> Iterator[batches.Progress]:
    """Print each result's lines as it comes, and at the end how many were reused. SIGTERM acts as Ctrl-C does."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    reused = 0
    with counting(title, total) as advance:

        def show(result: Result, earlier: bool) -> None:
            nonlocal reused
            reused += earlier
            if result["verdict"] == "skipped":
                advance([f"NOT APPLICABLE {result['name']}: {result['reason']}"])
            else:
                advance(lines_of(result), failed=result["verdict"] != "pass")

        yield show
    if reused:
        print(f"Reused {reused:,} results from {folder}, whose files and code have not changed.")


@contextmanager
def live_progress() -> Iterator[Callable[[Progress], None]]:
    """A bar on a terminal. Anywhere else, one line for each tenth of the run."""
    console = Console(stderr=True, markup=False, highlight=False)
    columns = (BarColumn(bar_width=24), TextColumn("{task.description}", markup=False))
    with Bar(*columns, console=console, auto_refresh=False, transient=True, disable=not console.is_terminal) as bar:
        task, tenths = bar.add_task("preparing the plant (the first run compiles it)", total=None), -1
        bar.refresh()

        def show(state: Progress) -> None:
            nonlocal tenths
            line = f"{state.time_s:5.1f} of {state.duration_s:g} s"
            if not math.isnan(state.frequency_hz):
                line += f"  {state.frequency_hz:6.3f} Hz  {state.voltage_pu:5.3f} pu"
            line += f"  {state.stage}"
            if console.is_terminal:
                bar.update(task, description=line, completed=state.time_s, total=state.duration_s, refresh=True)
            elif (reached := int(10 * state.time_s / state.duration_s)) > tenths:
                tenths = reached
                console.print(line)

        yield show


def finish(scenario: Scenario, outcome: Outcome, folder: Path) -> None:
    """Write the results, print the summary, and exit with the verdict's code, or with that of a signal."""
    if outcome.stopped_by and len(outcome.trace.time_s) < 2:  # nothing ran, so earlier results stay
        raise typer.Exit(128 + outcome.stopped_by)
    with stops_deferred():
        write_results(scenario, outcome, folder)
    if not outcome.error or outcome.stopped_by:
        metrics_table(outcome, dict.fromkeys((*HEADLINES, *scenario.limits.metrics))).print()
    lines = [f"failed: {shortened(str(check))}" for check in outcome.failures if not outcome.stopped_by]
    if (cause := cause_of(outcome)) and not outcome.error:
        lines.append(f"cause: {cause.title}. {cause.change}")
    lines += [f"note: {one_line(page.as_text(words))}" for words in (*outcome.real_devices, *notes(scenario, outcome))]
    if (median := outcome.timing.get("frame_to_setpoint_median_ms")) is not None:
        p99 = outcome.timing["frame_to_setpoint_p99_ms"]
        lines.append(f"PMU frame to setpoint: median {median:.1f} ms, p99 {p99:.1f} ms")
    why = outcome.error or f"{len(outcome.checks) - len(outcome.failures)} of {len(outcome.checks)} checks passed"
    how = f"{scenario.name}, {controller_name(outcome)}, {outcome.clock}, seed {outcome.seed}"
    word = "STOPPED" if outcome.stopped_by else outcome.verdict.upper()
    verdict = Text.assemble((word, f"bold {_COLOURS[outcome.verdict]}"), f"  {how}: {why}")
    where = f"{folder / FILES[0]}, with {', '.join(FILES[1:-1])} and {FILES[-1]} beside it"
    Console().print(*map(Text, ("", *lines)), verdict, Text(where), sep="\n", soft_wrap=True)
    raise typer.Exit(128 + outcome.stopped_by if outcome.stopped_by else EXIT_CODES[outcome.verdict])
