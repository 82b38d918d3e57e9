"""A run or a batch of runs on the terminal: live progress, and then a short summary."""

import math
import shlex
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import typer
from rich import box
from rich.console import Console
from rich.progress import BarColumn, TextColumn
from rich.progress import Progress as Bar
from rich.table import Table
from rich.text import Text

from akooc._files.text import one_line
from hil.campaign import batches
from hil.campaign.progress import counting
from hil.campaign.worker import Result
from hil.metrics.figures import METRICS
from hil.report.causes import cause_of
from hil.report.folder import FILES, write_results
from hil.report.run import why_not_judged
from hil.report.words import shortened
from hil.run.results import EXIT_CODES, load_shedding
from hil.run.rig import Progress
from hil.run.stopping import stops_deferred
from hil.scenario.file import Scenario
from hil.scenario.limits import LimitsTable
from hil.verdict.outcome import Outcome

HEADLINES = (
    "settling_s",
    "frequency_rms_hz",
    "voltage_rms_pu",
    "steady_frequency_rms_hz",
    "steady_voltage_rms_pu",
    "sharing_error",
    "peak_loading_pu",
    "load_voltage_min_pu",
    "final_load_voltage_min_pu",
)
DEAD_PU = 0.5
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


def finish(scenario: Scenario, outcome: Outcome, folder: Path, picture: bool = False) -> None:
    """Write the results, print the summary, and exit with the verdict's code, or with that of a signal."""
    if outcome.stopped_by and len(outcome.trace.time_s) < 2:  # nothing ran, so earlier results stay
        raise typer.Exit(128 + outcome.stopped_by)
    with stops_deferred():
        write_results(scenario, outcome, folder, picture)
    console = Console(markup=False, highlight=False, emoji=False)
    if not outcome.error or outcome.stopped_by:
        console.print(_table(outcome))
    for words in outcome.real_devices:
        console.print(f"note: {one_line(words)}", soft_wrap=True)
    for check in () if outcome.stopped_by else outcome.failures:
        console.print(f"failed: {shortened(str(check))}", soft_wrap=True)
    if (cause := cause_of(outcome)) and not outcome.error:
        console.print(f"cause: {cause.title}. {cause.change}", soft_wrap=True)
    if (lowest := outcome.metrics["final_load_voltage_min_pu"]) is not None and lowest < DEAD_PU:
        console.print(f"note: a load is left at {lowest:.2f} pu; limits.final_load_voltage_min_pu judges that")
    for shed in load_shedding(outcome.trace):
        console.print("note: {shed_pct:g} % of {load} is shed from {time_s:.2f} s".format(**shed), soft_wrap=True)
    if scenario.limits == LimitsTable():
        console.print(
            "note: the scenario states no [limits], so its frequency and voltage were not judged", soft_wrap=True
        )
    if outcome.not_judged:
        left_out = "; ".join(map(shortened, outcome.not_judged))
        console.print(f"not judged, {why_not_judged(outcome)}: {left_out}", soft_wrap=True)
    if (median := outcome.timing.get("frame_to_setpoint_median_ms")) is not None:
        p99 = outcome.timing["frame_to_setpoint_p99_ms"]
        console.print(f"PMU frame to setpoint: median {median:.1f} ms, p99 {p99:.1f} ms")
    if events := _events_words(outcome):
        console.print(f"events: {events}", soft_wrap=True)
    passed = len(outcome.checks) - len(outcome.failures)
    why = outcome.error or f"{passed} of {len(outcome.checks)} checks passed"
    how = f"{scenario.name}, {outcome.controller}, {outcome.clock}, seed {outcome.seed}"
    verdict = (outcome.verdict.upper(), f"bold {_COLOURS[outcome.verdict]}")
    console.print(Text.assemble(verdict, f"  {how}: {why}"), soft_wrap=True)
    console.print(f"{folder / FILES[0]}, with {', '.join(FILES[1:-1])} and {FILES[-1]} beside it", soft_wrap=True)
    raise typer.Exit(128 + outcome.stopped_by if outcome.stopped_by else EXIT_CODES[outcome.verdict])


def _events_words(outcome: Outcome) -> str:
    """Whether the events that the scenario expects came, and those that it rules out stayed away."""
    wanted = [check for check in outcome.checks if check.name.startswith("event ")]
    barred = [check for check in outcome.checks if check.name.startswith("no event ")]
    missing = [shortened(check.name).removeprefix("event ") for check in wanted if not check.passed]
    words = [f"{len(wanted) - len(missing)} of {len(wanted)} expected came in time"] * bool(wanted)
    words += [f"missing: {', '.join(missing)}"] * bool(missing)
    if barred:
        words.append("none came unexpected" if all(check.passed for check in barred) else "some came unexpected")
    return "; ".join(words)


def _table(outcome: Outcome) -> Table:
    checks = {check.name: check for check in outcome.checks if check.name in METRICS}
    runs = [(outcome.controller, outcome)] + ([("droop alone", outcome.droop_alone)] if outcome.droop_alone else [])
    table = Table("metric", box=box.SIMPLE_HEAD, pad_edge=False)
    for heading in (*(name for name, _ in runs), "limit", ""):
        table.add_column(Text(heading), justify="right")
    for name in dict.fromkeys((*HEADLINES, *checks)):
        absent = "never" if name == "settling_s" else "-"
        values = [absent if (value := run.metrics[name]) is None else f"{round(value, 12):.4g}" for _, run in runs]
        if check := checks.get(name):
            verdict = "pass" if check.passed else "fail"
            table.add_row(name, *values, check.bounds, "" if outcome.error else Text(verdict, _COLOURS[verdict]))
        else:
            table.add_row(name, *values)
    return table
