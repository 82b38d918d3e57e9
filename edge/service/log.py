"""The operator's log: one line for each change, written off the cycle's path."""

import json
import queue
import threading
import time
from dataclasses import asdict
from typing import TextIO

from akooc._files.text import one_line
from edge.cycle.changes import Change, changes
from edge.cycle.result import Cycle
from edge.status.advice import ADVICE, Advice


class Log:
    """An observer. A reader that stops reading costs lines, never a cycle."""

    def __init__(self, stream: TextIO, as_json: bool) -> None:
        self._stream, self._as_json = stream, as_json
        self._previous: Cycle | None = None
        self._lines: queue.Queue[str | None] = queue.Queue(maxsize=4096)
        self.problem: str | None = None
        self.thread = threading.Thread(target=self._write, name="log", daemon=True)
        self.thread.start()

    def __call__(self, cycle: Cycle) -> None:
        for change in changes(cycle, self._previous):
            advice = ADVICE[change.name] if change.kind == "raised" else None
            self.say((_object if self._as_json else _sentence)(change, advice))
        self._previous = cycle

    def say(self, line: str | None) -> None:
        try:
            self._lines.put_nowait(line)
        except queue.Full:
            self.problem = "its reader is not keeping up"

    def close(self) -> None:
        self.say(None)
        self.thread.join(timeout=1.0)

    def _write(self) -> None:
        while (line := self._lines.get()) is not None:
            try:
                print(line, file=self._stream, flush=True)
            except (OSError, ValueError) as error:
                self.problem = f"cannot write the log: {error}"
            else:
                self.problem = None


def _object(change: Change, advice: Advice | None) -> str:
    return json.dumps(asdict(change) | (advice._asdict() if advice else {}))


def _sentence(change: Change, advice: Advice | None) -> str:
    text = f"{change.kind:<7} {change.name}"
    text += f" at {change.der}" if change.der else ""
    text += f": {change.detail}" if change.detail else ""
    text += f" [{advice.level}] {advice.cause} Next step: {advice.next_step}" if advice else ""
    return time.strftime("%Y-%m-%d %H:%M:%S ") + one_line(text)
