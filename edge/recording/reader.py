"""Reading recordings, including those that a power cut or a worn card has damaged."""

import json
import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from pydantic import TypeAdapter

from akooc._files.errors import InputError
from edge.recording.columns import Decoder
from edge.recording.layout import FORMAT, GZIP, Header, Row, numbered_files

MAX_BYTES = 256_000_000  # of a file, and of a block once unpacked; the recorder's files are 16 MB at most
MAX_UNPACKED_BYTES = 2_000_000_000  # of all the blocks of a file
_MAX_LINE_BYTES = 4_000_000
_LINE = re.compile(rb"[^\r\n\t ][^\r\n]{0,%d}" % _MAX_LINE_BYTES)
_MAX_FALSE_STARTS = 200  # while looking for the next sound block in one file
_CHUNK_BYTES = 1 << 14
_MAGIC = b"\x1f\x8b\x08"

_HEADER = TypeAdapter(Header)
_ROWS = Decoder(Row)

Warn = Callable[[str], None]


class RecordedFile(NamedTuple):
    path: Path
    header: Header

    @property
    def law(self) -> str:
        control = self.header.site.get("control")
        return str(control.get("law", "")) if isinstance(control, dict) else ""

    def rows(self, warn: Warn) -> Iterator[Row]:
        """Every cycle that can be read."""
        lines = (line[0] for block in _blocks(self.path, warn) for line in _LINE.finditer(block))
        next(lines, None)
        for number, line in enumerate(lines, 2):
            if len(line) > _MAX_LINE_BYTES:
                raise InputError(f"{self.path}: line {number} is longer than the limit of {_MAX_LINE_BYTES:,} bytes")
            try:
                yield from _ROWS.unpack(line)
            except (ValueError, TypeError, OverflowError, RecursionError):
                raise InputError(f"{self.path}: line {number} is not a cycle in format {self.header.format}") from None


def open_recording(paths: Sequence[Path], warn: Warn) -> list[RecordedFile]:
    """The files that `paths` name, with each directory's in their order."""
    return [file for path in paths for file in (_in_directory(path, warn) if path.is_dir() else [_opened(path)])]


def earlier_files(file: RecordedFile, warn: Warn) -> list[RecordedFile]:
    """Those of the same run that precede it in its directory."""
    beside = _in_directory(file.path.parent, warn)
    if (place := next((k for k, other in enumerate(beside) if other.path.name == file.path.name), None)) is None:
        raise InputError(f"{file.path}: it has been renamed, so its place among the recorder's files is not known")
    return [other for other in beside[:place] if other.header.run == file.header.run]


def _in_directory(directory: Path, warn: Warn) -> list[RecordedFile]:
    try:
        numbered, files = numbered_files(directory), []
    except OSError as error:
        raise InputError(f"{directory}: {error.strerror}") from None
    for _, path in numbered:
        try:
            files.append(_opened(path))
        except InputError as error:
            warn(f"{error}; skipped")
    if not files:
        raise InputError(f"{directory}: holds no recording that can be read (files named akooc-NUMBER.jsonl.gz)")
    return files


def _opened(path: Path) -> RecordedFile:
    start = _read(path, _MAX_LINE_BYTES)
    try:
        if start.startswith(_MAGIC):
            start = zlib.decompressobj(GZIP).decompress(start, _MAX_LINE_BYTES)
        fields = json.loads(start.partition(b"\n")[0])
        if isinstance(fields, dict) and isinstance(found := fields.get("format"), int) and not 0 < found <= FORMAT:
            raise InputError(f"{path}: is in format {found}, and this version of akooc reads up to {FORMAT}")
        return RecordedFile(path, _HEADER.validate_python(fields))
    except InputError:
        raise
    except (ValueError, RecursionError, zlib.error):
        raise InputError(f"{path}: is not a recording from akooc, or its header is damaged") from None


def _read(path: Path, limit: int) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: is not a regular file")
        if (size := path.stat().st_size) > MAX_BYTES:
            raise InputError(f"{path}: is larger than the {MAX_BYTES // 1_000_000} MB that one file may be")
        with path.open("rb") as file:
            return file.read(min(size, limit))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def _blocks(path: Path, warn: Warn) -> Iterator[bytes | bytearray]:
    try:
        data = _read(path, MAX_BYTES)
    except InputError as error:  # a running controller may have rotated it away since it was listed
        warn(f"{error}; skipped")
        return
    if not data.startswith(_MAGIC):  # somebody has unpacked it
        yield data
        return
    position = damaged = false_starts = unpacked = 0
    block = bytearray()  # one for all, so that two are never held at once
    while position < len(data):
        end = _unpack(data, position, block, path)
        if (unpacked := unpacked + len(block)) > MAX_UNPACKED_BYTES:
            raise InputError(f"{path}: unpacks to more than the {MAX_UNPACKED_BYTES // 10**6} MB that one file may be")
        if end:
            position = end
            yield block
            continue
        false_starts += 1
        following = data.find(_MAGIC, position + 1) if false_starts < _MAX_FALSE_STARTS else -1
        following = len(data) if following < 0 else following
        damaged += following - position
        position = following
    if damaged:
        warn(f"{path}: {damaged} bytes are damaged or cut short, as after a power cut; the rest was read")


def _unpack(data: bytes, position: int, block: bytearray, path: Path) -> int | None:
    """Fill `block` from the gzip member at `position`. Where that ends, or None unless it is whole and sound."""
    unpacker = zlib.decompressobj(GZIP)
    block.clear()
    while not unpacker.eof:
        chunk = data[position : position + _CHUNK_BYTES]
        if not chunk:
            return None
        position += len(chunk)
        try:
            block += unpacker.decompress(chunk)
        except zlib.error:
            return None
        if len(block) > MAX_BYTES:
            raise InputError(f"{path}: unpacks to more than the {MAX_BYTES // 1_000_000} MB that one block may be")
    return position - len(unpacker.unused_data)
