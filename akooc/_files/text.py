"""A file's text, however an editor or a spreadsheet encoded it.

A file gives the same result however it was saved, or a message that names the cause, with exit code 2. UTF-8 and UTF-16
are read with or without a byte-order mark, UTF-32 with one, and so are Windows, Unix and old Mac line ends. A legacy
code page is read if its special letters stand only in comments, titles or unused columns, and `°`, `µ` and `±` are read
anywhere. Other letters are not guessed: the message asks for UTF-8. A workbook, rich text, PDF or gzip is refused by
name.

A file that is too large is refused unread, and a pipe is read only up to the limit:

- TOML: 8 MB, and 32 levels of nesting; the first 50 errors are listed.
- CSV: 64 MB, 2,000 columns, 2 million rows and 10 million cells, empty ones included; 1 million characters in a line.
- pandapower network: 100 MB, 4 million values.
- Recording: 256 MB for a file, and for a block once unpacked; 2 GB for all of a file's blocks; 4 MB in a line.
- Campaign journal: 1 GB, 500,000 lines.
- An earlier result in `--out`: 64 MB, 4 million values. A larger file is not replaced.
"""

import json
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from akooc._files.errors import InputError

LEGACY_ADVICE = "is in a legacy code page, and the file does not say which; save the file as UTF-8"

_NOT_TEXT = {
    b"PK\x03\x04": "a workbook, a document or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel or Word file",
    b"\x1f\x8b": "compressed with gzip",
    b"{\\rtf": "rich text",
    b"%PDF": "a PDF",
}
LEGACY_BYTE = re.compile("[\udc80-\udcff]")
# No-break space, degree, plus-minus and micro have the same byte in the usual Windows code pages.
_COMMON_SIGN = re.compile("(?<![\udc80-\udcff])[\udca0\udcb0\udcb1\udcb5](?![\udc80-\udcff])")


def read_bytes(path: Path, max_mb: int) -> bytes:
    try:
        with path.open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > max_mb << 20  # a pipe has no size, and is read to the limit
            raw = b"" if too_large else file.read((max_mb << 20) + 1)
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from None
    if too_large or len(raw) > max_mb << 20:
        raise InputError(f"{path}: larger than the limit of {max_mb} MB")
    return raw


def unreadable(path: Path, error: Exception) -> InputError:
    """The message for a file that cannot be opened."""
    if isinstance(error, FileNotFoundError):
        return InputError(f"{path}: no such file")
    if isinstance(error, IsADirectoryError):
        return InputError(f"{path}: this is a folder, not a file")
    return InputError(f"{path}: {(getattr(error, 'strerror', None) or str(error)).lower()}")


def read_text(path: Path, max_mb: int = 8) -> str:
    """The text, with "\\n" for every line end.

    Letters in a legacy code page are not guessed. They stay as lone surrogates, which do no harm in a comment
    or a title; check any text that is used with `is_legacy`.
    """
    raw = read_bytes(path, max_mb)
    for start, what in _NOT_TEXT.items():
        if raw.startswith(start):
            raise InputError(f"{path}: this is {what}; save it as plain text (CSV or TOML)")
    try:
        text = raw.decode(json.detect_encoding(raw), "surrogateescape")
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: not a text file, or its text is cut off or damaged at byte {error.start}") from None
    del raw  # a large file is copied below
    if is_legacy(text):
        text = _COMMON_SIGN.sub(lambda sign: chr(ord(sign[0]) - 0xDC00), text)
    text = text.replace("\ufeff", "").rstrip("\0\x1a")  # joined files have marks inside, and DOS ends with Ctrl-Z
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file")
    text = unicodedata.normalize("NFC", text)  # macOS may store ü as u and two dots
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def writing(place: object) -> Iterator[None]:
    """What the system refuses meanwhile is bad input, since the user chose the place."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{place}: cannot be written: {error.strerror}") from None


def write_text(path: Path, text: str, *, whole: bool = False) -> None:
    """With `whole`, it goes through a draft, so that nobody ever finds half of it."""
    draft = path.with_name(f".{path.name}.{os.getpid()}") if whole else path
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_text(text, "utf-8", errors="replace")
        if whole:
            draft.replace(path)


def is_legacy(text: str) -> bool:
    return not text.isascii() and LEGACY_BYTE.search(text) is not None


def one_line(text: str) -> str:
    """A user's or a device's text, which then cannot forge a line, end a comment or steer a terminal."""
    return "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in text)


def printable(text: str, limit: int = 60) -> str:
    return one_line(text[:limit]) + "…" * (len(text) > limit)
