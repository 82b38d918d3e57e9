"""The operator's log: one line for each change, written off the cycle's path."""

import contextlib
import json
import queue
import threading
import time
from dataclasses import asdict
from typing import TextIO

from akooc._files.text import one_line
from edge.cycle.changes import Change, changes
from edge.cycle.result import Cycle
from edge.site.events import Mode


class Log:
    """An observer. A reader that stops reading costs lines, never a cycle."""

    def __init__(self, stream: TextIO, as_json: bool) -> None:
        self._stream, self._as_json = stream, as_json
        self._mode: Mode | None = None
        self._lines: queue.Queue[str | None] = queue.Queue(maxsize=4096)
        self._writer = threading.Thread(target=self._write, name="log", daemon=True)
        self._writer.start()

    def __call__(self, cycle: Cycle) -> None:
        for change in changes(cycle, self._mode):
            self.say(json.dumps(asdict(change)) if self._as_json else _sentence(change))
        self._mode = cycle.mode

    def say(self, line: str | None) -> None:
        with contextlib.suppress(queue.Full):
            self._lines.put_nowait(line)

    def close(self) -> None:
        self.say(None)
        self._writer.join(timeout=1.0)

    def _write(self) -> None:
        while (line := self._lines.get()) is not None:
            with contextlib.suppress(OSError, ValueError):
                print(line, file=self._stream, flush=True)


def _sentence(change: Change) -> str:
    text = f"{change.kind:<7} {change.name}"
    text += f" at {change.der}" if change.der else ""
    text += f": {change.detail}" if change.detail else ""
    return time.strftime("%Y-%m-%d %H:%M:%S ") + one_line(text)
