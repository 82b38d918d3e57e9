"""The recorder. The cycle only appends to a bounded queue; a side thread encodes and writes."""

import math
import threading
import time
import uuid
import zlib
from collections import deque
from importlib.metadata import version
from pathlib import Path
from typing import Self

from edge.cycle.lull import Lull
from edge.cycle.result import Cycle
from edge.recording.layout import FORMAT, Header, row_of, to_line
from edge.recording.store import Store
from edge.site.file import Site
from edge.site.service_tables import RecorderSettings, beside

_BACKLOG_S = 10.0  # SD cards pause for seconds while they erase
_LAST_WRITE_S = 3.0  # how long a stop waits for the disk
_GZIP = 31  # zlib's code for that container


class Recorder:
    """Use it as a context manager to write in the background, or else call `flush`."""

    def __init__(self, site: Site, site_path: Path, lull: Lull | None = None) -> None:
        self._settings = site.recorder or RecorderSettings()
        self._directory = beside(site_path, self._settings.directory)
        tables = site.model_dump(mode="json", by_alias=True, exclude_none=True)
        self._header = Header(FORMAT, version("akooc"), uuid.uuid4().hex[:12], math.nan, tables)
        self._lull = lull or Lull(site.control.period_s)
        capacity = math.ceil((self._settings.flush_s + _BACKLOG_S) / site.control.period_s)
        self._queue: deque[tuple[int, float, Cycle]] = deque(maxlen=capacity)
        self._cycles = 0
        self._taken = 0
        self._store: Store | None = None
        self._stop = threading.Event()
        self.thread = threading.Thread(target=self._run, name="recorder", daemon=True)
        self.lost_cycles = 0
        self.problem: str | None = None

    def __enter__(self) -> Self:
        self.thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self.thread.join(_LAST_WRITE_S)

    def observe(self, cycle: Cycle) -> None:
        if self._cycles == 0:
            self._header = self._header._replace(started_at=cycle.inputs.now)
        if len(self._queue) == self._queue.maxlen:
            self.problem = self.problem or "the disk is not keeping up"
        self._queue.append((self._cycles, time.time(), cycle))
        self._cycles += 1

    def flush(self) -> None:
        """Write what is queued. Trouble with the disk costs those cycles and nothing else."""
        lines, skipped = [], 0
        for _ in range(len(self._queue)):
            if not self._stop.is_set():
                self._lull.wait()
            number, wall_s, cycle = self._queue.popleft()
            skipped += number - self._taken
            self._taken = number + 1
            lines.append(to_line(row_of(number, wall_s, cycle)))
        self.lost_cycles += skipped
        if lines:
            self._write(lines)

    def close(self) -> None:
        self.flush()
        if self._store:
            self._store.close()

    def _write(self, lines: list[bytes]) -> None:
        if self._store is None:
            header = zlib.compress(to_line(self._header), wbits=_GZIP)
            self._store = Store(self._directory, round(self._settings.max_mb * 1e6), header)
        try:
            self._store.append(zlib.compress(b"".join(lines), level=4, wbits=_GZIP))
        except OSError as error:
            self.lost_cycles += len(lines)
            self.problem = f"cannot write to {self._directory}: {error.strerror or error}"
        else:
            self.problem = None

    def _run(self) -> None:
        while not self._stop.wait(self._settings.flush_s):
            self.flush()
        self.close()
