"""A campaign's folder, and the journal in it that lets the campaign resume."""

import fcntl
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from akooc._files.errors import InputError
from akooc._files.text import write_text
from hil.campaign.cases import digest
from hil.campaign.worker import Done, Result
from hil.report.folder import prepare_folder

FORMAT = 1
JOURNAL = "journal.jsonl"
SUMMARIES = ("result.json", "junit.xml", "report.html")
RUNS = "runs"
MAX_LINES = 500_000
MAX_MB = 1024
_MAX_LINE_BYTES = 4_000_000  # a longer one is taken as cut short
_FILES = {"html": "report", "plot": "plot", "toml": "scenario_file", "trace.csv": "trace"}  # and the field for each


class Journal:
    """One line for each finished job. The last line with a name stands, and a line that was cut short is ignored."""

    def __init__(self, folder: Path, file: BinaryIO) -> None:
        self._folder, self._file = folder, file
        self._entries: dict[str, tuple[str, Result]] = {}
        file.seek(0)
        count, line = 0, b"\n"
        for line in iter(lambda: file.readline(_MAX_LINE_BYTES), b""):
            if (count := count + 1) > MAX_LINES or file.tell() > MAX_MB << 20:
                raise InputError(f"{folder / JOURNAL}: more than the limit of {MAX_LINES:,} lines or {MAX_MB} MB")
            try:
                entry = json.loads(line)
                if entry["format"] == FORMAT:
                    self._entries[entry["result"]["name"]] = entry["key"], entry["result"]
            except (ValueError, KeyError, TypeError, RecursionError):
                continue
        if count != len(self._entries) or not line.endswith(b"\n"):
            file.truncate(0)
            file.writelines(_line(*entry) for entry in self._entries.values())
            file.flush()

    def reusable(self, name: str, key: str) -> Result | None:
        """The earlier result, if it has a verdict, its files are there, and nothing that it came from has changed."""
        old_key, result = self._entries.get(name, ("", {}))
        if old_key != key or result["verdict"] == "error":
            return None
        return result if all((self._folder / result[f]).is_file() for f in _FILES.values() if f in result) else None

    def add(self, key: str, done: Done) -> Result:
        result = dict(done.result)
        name = result["name"]
        stem = name if re.fullmatch(r"[\w.-]{1,120}", name, re.ASCII) else digest(name)
        for suffix, field in _FILES.items():
            path = self._folder / RUNS / f"{stem}.{suffix}"
            if suffix in done.files:
                write_text(path, done.files[suffix])
                result[field] = f"{RUNS}/{path.name}"
            else:
                path.unlink(missing_ok=True)
        self._file.write(_line(key, result))
        self._file.flush()
        return result


def _line(key: str, result: Result) -> bytes:
    return json.dumps({"format": FORMAT, "key": key, "result": result}).encode() + b"\n"


@contextmanager
def open_journal(folder: Path) -> Iterator[Journal]:
    """Take the folder for one campaign. Nothing is replaced there but what an earlier campaign wrote."""
    prepare_folder(folder, ())
    taken = [name for name in (*SUMMARIES, RUNS) if (folder / name).exists()]
    if taken and not (folder / JOURNAL).exists():
        raise InputError(f"{folder / taken[0]} is not from a campaign and will not be replaced; choose another --out")
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / JOURNAL).open("a+b") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{folder}: another campaign is writing there; choose another --out") from None
        # If this campaign is killed, the verdict of the last one must not pass for its own.
        for name in SUMMARIES:
            (folder / name).unlink(missing_ok=True)
        yield Journal(folder, file)
