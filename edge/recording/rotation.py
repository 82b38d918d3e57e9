"""A directory of numbered files under a size cap. Files are only appended to and deleted, which suits flash memory."""

import errno
import os
from contextlib import suppress
from io import FileIO
from pathlib import Path

from edge.recording.layout import file_name, numbered_files

_FILES_IN_CAP = 16  # so rotation discards a sixteenth of the history at a time
_MAX_FILE_BYTES = 16_000_000
_KEPT_ON_A_FULL_DISK = 2  # files; another program that fills the disk must not cost the whole history


class RotatingFiles:
    def __init__(self, directory: Path, max_bytes: int) -> None:
        self.directory = directory
        self._max_bytes = max_bytes
        self.header = b""  # with which each file begins
        self._file: FileIO | None = None
        self._room = 0

    def append(self, block: bytes) -> None:
        """Write and sync a block, or raise OSError. The next call tries afresh."""
        while True:
            try:
                return self._append(block)
            except OSError as error:
                full = error.errno in (errno.ENOSPC, errno.EDQUOT)
                if not full or len(files := numbered_files(self.directory)) <= _KEPT_ON_A_FULL_DISK:
                    raise
                files[0][1].unlink(missing_ok=True)

    def close(self) -> None:
        file, self._file, self._room = self._file, None, 0
        if file:
            with suppress(OSError):  # all that it holds has been synced
                file.close()

    def _append(self, block: bytes) -> None:
        # A file that somebody has deleted has no links.
        if self._file is None or len(block) > self._room or os.fstat(self._file.fileno()).st_nlink == 0:
            block = self.header + block
            self._file = self._next_file(len(block))
        file, start = self._file, self._file.tell()
        try:
            left = memoryview(block)
            while left:
                left = left[file.write(left) :]
            os.fsync(file.fileno())
        except OSError:
            # Leave no half block, and no file without a cycle, however long the trouble lasts.
            with suppress(OSError):
                file.truncate(start)
            self.close()
            if start == 0:
                Path(str(file.name)).unlink(missing_ok=True)
            raise
        self._room -= len(block)

    def _next_file(self, first_bytes: int) -> FileIO:
        self.close()
        if first_bytes > self._max_bytes:
            raise OSError(errno.EFBIG, "one write is larger than recorder.max_mb")
        room = max(min(self._max_bytes // _FILES_IN_CAP, _MAX_FILE_BYTES), first_bytes)
        self.directory.mkdir(parents=True, exist_ok=True)
        files = numbered_files(self.directory)
        total = room
        for _, path in reversed(files):
            total += path.stat().st_size
            if total > self._max_bytes:
                path.unlink(missing_ok=True)
        file = FileIO(self.directory / file_name(files[-1][0] + 1 if files else 1), "x")
        self._room = room
        with suppress(OSError):  # not every file system allows it
            sync_directory(self.directory)
        return file


def sync_directory(directory: Path) -> None:
    """Make a new file's name survive a power cut."""
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
