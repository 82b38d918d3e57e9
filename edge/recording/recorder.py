"""The recorder.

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
the cycles, in columns. `edge/recording/layout.py` gives their order. Later versions of akooc will keep reading formats
1 to 3. Copy the files that you want to keep to another directory.
"""

import math
import time
import uuid
import zlib
from collections import deque
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

from edge.cycle.result import Cycle
from edge.recording.columns import MAX_ROWS, pack, to_line
from edge.recording.layout import FORMAT, GZIP, Header, Row, row_of
from edge.recording.rotation import RotatingFiles
from edge.site.file import Site
from edge.site.service_tables import RecorderSettings, beside

_BACKLOG_S = 10.0  # SD cards pause for seconds while they erase
_DER_ROWS_IN_A_LINE = 4000  # which keeps a line far below the reader's limit


class Recorder:
    """One thread may `observe` while another is in `flush`, which calls `pause` often."""

    def __init__(self, site: Site, site_path: Path, pause: Callable[[], None] = lambda: None) -> None:
        settings, self._pause = site.recorder or RecorderSettings(), pause
        tables = site.model_dump(mode="json", by_alias=True, exclude_none=True)
        self._header = Header(FORMAT, version("akooc"), uuid.uuid4().hex[:12], math.nan, tables)
        self._files = RotatingFiles(beside(site_path, settings.directory), round(settings.max_mb * 1e6))
        self._rows: deque[Row] = deque(maxlen=math.ceil((settings.flush_s + _BACKLOG_S) / site.control.period_s))
        self._rows_in_a_line = min(math.ceil(_DER_ROWS_IN_A_LINE / len(site.ders)), MAX_ROWS)
        self._cycles = self._written = 0
        self.lost_cycles = 0
        self.problem: str | None = None

    def observe(self, cycle: Cycle, number: int | None = None, age_s: float = 0.0) -> None:
        """By default it is the next cycle, and has just run."""
        if not self._files.header:
            header = self._header._replace(started_at=cycle.inputs.now)
            self._files.header = zlib.compress(to_line(header._asdict()), wbits=GZIP)
        if len(self._rows) == self._rows.maxlen:
            self.problem = self.problem or "the disk is not keeping up"
        number = self._cycles if number is None else number
        self._rows.append(row_of(number, time.time() - age_s, cycle))
        self._cycles = number + 1

    def flush(self) -> None:
        """Write what is queued. Trouble with the disk costs those cycles and nothing else."""
        rows, size = [self._rows.popleft() for _ in range(len(self._rows))], self._rows_in_a_line
        if not rows:
            return
        packer = zlib.compressobj(wbits=GZIP, strategy=zlib.Z_FILTERED)  # which suits digits
        lines = (pack(rows[first : first + size], self._pause) for first in range(0, len(rows), size))
        try:
            self._files.append(b"".join(map(packer.compress, lines)) + packer.flush())
        except OSError as error:
            self.problem = f"cannot write to {self._files.directory}: {error.strerror or error}"
        else:
            self._written += len(rows)
            self.problem = None
        self.lost_cycles = rows[-1].cycle + 1 - self._written

    def close(self) -> None:
        """Further cycles begin a new file."""
        self.flush()
        self._files.close()
