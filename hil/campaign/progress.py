"""Showing how far a batch of jobs has come: a bar on a terminal, and a line now and then in a log."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn

LOG_EVERY_S = 20.0


@contextmanager
def counting(title: str, total: int) -> Iterator[Callable[..., None]]:
    """Gives a function that counts one job, and prints its lines."""
    console, text = Console(), TextColumn("{task.description}", markup=False)
    columns = (text, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), TimeRemainingColumn())
    done, failures, logged_at = 0, 0, time.monotonic()
    with Progress(*columns, console=console, transient=True, disable=not sys.stdout.isatty()) as bar:
        task = bar.add_task(title, total=total)

        def advance(lines: Sequence[str] = (), *, failed: bool = False) -> None:
            nonlocal done, failures, logged_at
            done, failures = done + 1, failures + failed
            if lines:
                console.out(*lines, sep="\n", highlight=False)
            words = f"{title}, {failures} not passed" if failures else title
            bar.update(task, completed=done, description=words)
            if bar.disable and time.monotonic() - logged_at > LOG_EVERY_S:
                logged_at = time.monotonic()
                print(f"{done} of {total} done: {words}", file=sys.stderr, flush=True)

        yield advance
