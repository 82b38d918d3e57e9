"""The recorder. The cycle only appends to a bounded queue; a side thread encodes and writes.

It appends and syncs once every `flush_s`, and rewrites nothing.

- The cap is reached: The oldest file goes. A file is a sixteenth of the cap, and 16 MB at most.
- Power cut: The last write may be cut short. Replay reads the rest, and says so.
- Full disk: The oldest files go, down to the newest two. If that is not enough, cycles are lost until there is room.
  Control goes on.
- Slow, absent or read-only disk: Up to 10 s of cycles wait for a slow one; the rest are lost and counted. Control goes
  on.
- Wrong or stepping wall clock: Only the `utc` column is wrong. Files are ordered by their numbers.

Files are named `akooc-00000001.jsonl.gz` and upwards; nothing else in the directory is touched. Each can be replayed
alone, and `akooc replay --csv` makes a table of it. It is gzipped JSON: a header with `"format": 3` and the site, then
the cycles, in columns. `edge/recording/layout.py` names every field. Later versions of akooc will keep reading formats
1 to 3. Copy the files that you want to keep to another directory.
"""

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
from edge.recording.columns import MAX_ROWS, pack
from edge.recording.layout import FORMAT, Header, Row, row_of, to_line
from edge.recording.store import Store
from edge.site.file import Site
from edge.site.service_tables import RecorderSettings, beside

_BACKLOG_S = 10.0  # SD cards pause for seconds while they erase
_LAST_WRITE_S = 3.0  # how long a stop waits for the disk
_DER_ROWS_IN_A_LINE = 4000  # which keeps a line far below the reader's limit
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
        self._rows_in_a_line = min(math.ceil(_DER_ROWS_IN_A_LINE / len(site.ders)), MAX_ROWS)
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
        rows, skipped = [], 0
        for _ in range(len(self._queue)):
            self._give_way()
            number, wall_s, cycle = self._queue.popleft()
            skipped += number - self._taken
            self._taken = number + 1
            rows.append(row_of(number, wall_s, cycle))
        self.lost_cycles += skipped
        if rows:
            self._write(rows)

    def close(self) -> None:
        self.flush()
        if self._store:
            self._store.close()

    def _give_way(self) -> None:
        if not self._stop.is_set():
            self._lull.wait()

    def _write(self, rows: list[Row]) -> None:
        packer, size = zlib.compressobj(wbits=_GZIP, strategy=zlib.Z_FILTERED), self._rows_in_a_line  # suits digits
        packed = (pack(rows[first : first + size], self._give_way) for first in range(0, len(rows), size))
        lines = (to_line(each, self._give_way) for each in packed)
        block = b"".join(map(packer.compress, lines)) + packer.flush()
        if self._store is None:
            header = zlib.compress(to_line(self._header), wbits=_GZIP)
            self._store = Store(self._directory, round(self._settings.max_mb * 1e6), header)
        try:
            self._store.append(block)
        except OSError as error:
            self.lost_cycles += len(rows)
            self.problem = f"cannot write to {self._directory}: {error.strerror or error}"
        else:
            self.problem = None

    def _run(self) -> None:
        while not self._stop.wait(self._settings.flush_s):
            self.flush()
        self.close()
