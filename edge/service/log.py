"""The operator's log: one line for each change."""

import atexit
import io
import json
import logging
import sys
import time
from collections import deque
from functools import partial
from typing import TextIO

from akooc._files.text import one_line
from edge.cycle.changes import Change
from edge.service.worker import Job, Worker
from edge.status.advice import ADVICE, Advice

_MAX_WAITING = 4096  # lines


def standard_streams() -> TextIO:
    """Send warnings to standard error, and give the stream for the log.

    At exit, Python waits for the locks of its buffers and handlers, which a write to a stalled reader would hold.
    """
    logging.basicConfig(format="akooc: %(message)s", stream=_unbuffered(sys.stderr))
    atexit.unregister(logging.shutdown)
    return _unbuffered(sys.stdout)


def _unbuffered(stream: TextIO) -> TextIO:
    try:
        return io.TextIOWrapper(io.FileIO(stream.fileno(), "w", closefd=False), stream.encoding, stream.errors)
    except (AttributeError, OSError):  # it is closed, or is no file
        return stream


class Log:
    """A reader that stops reading costs lines and nothing else, so warnings go by the same thread while it is open."""

    def __init__(self, stream: TextIO, as_json: bool) -> None:
        self._stream, self._as_json = stream, as_json
        self._logger = logging.getLogger("akooc")
        self._waiting: deque[Job] = deque(maxlen=_MAX_WAITING)
        self.problem: str | None = None
        self.worker = Worker("the log", self._write)
        self._logger.addFilter(self._defer)

    def tell(self, changes: list[Change]) -> None:
        for change in changes:
            advice = ADVICE[change.name] if change.kind == "raised" else None
            self.say((_object if self._as_json else _sentence)(change, advice))

    def say(self, line: str) -> None:
        self._queue(partial(print, line, file=self._stream, flush=True))

    def close(self) -> None:
        self._logger.removeFilter(self._defer)
        self.worker.close()

    def _defer(self, record: logging.LogRecord) -> bool:
        self._queue(partial(self._logger.callHandlers, record))
        return False

    def _queue(self, write: Job) -> None:
        if len(self._waiting) == _MAX_WAITING:
            self.problem = "its reader is not keeping up"
        self._waiting.append(write)
        self.worker.ask()

    def _write(self) -> None:
        while self._waiting:
            try:
                self._waiting.popleft()()
                self.problem = None
            except (OSError, ValueError) as error:
                self.problem = f"cannot write the log: {error}"


def _object(change: Change, advice: Advice | None) -> str:
    return json.dumps(change._asdict() | (advice._asdict() if advice else {}))


def _sentence(change: Change, advice: Advice | None) -> str:
    text = f"{change.kind:<7} {change.name}"
    text += f" at {change.der}" if change.der else ""
    text += f": {change.detail}" if change.detail else ""
    text += f" [{advice.level}] {advice.cause} Next step: {advice.next_step}" if advice else ""
    return time.strftime("%Y-%m-%d %H:%M:%S ") + one_line(text)
