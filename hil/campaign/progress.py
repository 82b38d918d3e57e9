"""Showing how far a batch of jobs has come: a bar on a terminal, and a line now and then in a log."""

import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Protocol

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn

LOG_EVERY_S = 20.0


class Advance(Protocol):
    def __call__(self, lines: Sequence[str] = (), *, failed: bool = False) -> None:
        """Count one job, and print its lines."""


@contextmanager
def counting(title: str, total: int) -> Iterator[Advance]:
    console = Console(stderr=True)
    text = TextColumn("{task.description}", markup=False)
    columns = (text, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), TimeRemainingColumn())
    done, failures, logged_at = 0, 0, time.monotonic()
    shown = console.is_terminal and sys.stdout.isatty()  # else the bar would take over what is meant for stdout
    with Progress(*columns, console=console, transient=True, disable=not shown, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=total)

        def advance(lines: Sequence[str] = (), *, failed: bool = False) -> None:
            nonlocal done, failures, logged_at
            done, failures = done + 1, failures + failed
            if lines and shown:
                console.print("\n".join(lines), markup=False, highlight=False, emoji=False, soft_wrap=True)
            elif lines:
                print("\n".join(lines), flush=True)
            words = f"{title}, {failures} not passed" if failures else title
            bar.update(task, completed=done, description=words)
            if not shown and time.monotonic() - logged_at > LOG_EVERY_S:
                logged_at = time.monotonic()
                print(f"{done} of {total} done: {words}", file=sys.stderr, flush=True)

        yield advance
