"""The file that keeps the orders over a restart. It is replaced whole, so a kill or a power cut leaves old or new."""

import json
import os
import stat
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from pydantic import BaseModel, Field

from akooc._files.errors import InputError
from akooc._files.text import read_text
from edge.orders.book import Book
from edge.site.file import Site
from edge.site.orders import NO_ORDERS, Order, restored

FORMAT = 1
_MAX_MB = 1
_ORIGIN = "the orders that were kept"


class _Kept(BaseModel, extra="forbid"):
    format: int
    serial: int = Field(ge=0, lt=2**53)
    local: list[Order]
    scada: list[Order]


def save(book: Book, path: Path) -> None:
    layers = {"local": book.local, "scada": book.scada}
    kept = {"format": FORMAT, "serial": book.standing.serial}
    text = json.dumps(kept | {name: [*map(asdict, orders.given)] for name, orders in layers.items()}, indent=1)
    fresh = path.with_suffix(".new")
    fresh.unlink(missing_ok=True)
    with open(os.open(fresh, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o640), "w", encoding="ascii") as file:
        file.write(text + "\n")
        file.flush()
        os.fsync(file.fileno())
    fresh.replace(path)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def load(site: Site, paths: Sequence[Path]) -> tuple[Book, list[str]]:
    """The newest orders in any of these files, as far as the site allows them, and what had to be left out."""
    found, problems = [], []
    for path in filter(os.path.lexists, paths):
        try:
            found.append((_read(path), path))
        except InputError as error:
            problems.append(str(error))
            _keep_a_copy(path)
    if not found:
        return Book(site), problems
    kept, path = max(found, key=lambda each: each[0].serial)
    local, dropped = restored(site, kept.local, kept.serial, _ORIGIN)
    scada, more = restored(site, kept.scada, kept.serial, _ORIGIN)
    try:
        if scada.given and not (site.scada and site.scada.writers):
            raise InputError("the site file no longer takes orders from SCADA")
        book = Book(site).of(local, scada, _ORIGIN)
    except InputError as error:
        book, more = Book(site).of(local, NO_ORDERS, _ORIGIN), [str(error)]
    if dropped or more:
        _keep_a_copy(path)
    return book, problems + [f"{path}: {problem}" for problem in dropped + more]


def _read(path: Path) -> _Kept:
    try:
        about = path.lstat()
        if not stat.S_ISREG(about.st_mode) or about.st_uid not in (0, os.geteuid()) or about.st_mode & stat.S_IWOTH:
            raise InputError(f"{path}: is not a plain file that only the controller's user could have written")
        fields = json.loads(read_text(path, _MAX_MB))
        if isinstance(fields, dict) and isinstance(version := fields.get("format"), int) and version != FORMAT:
            raise InputError(f"{path}: is in format {version}, and this version of akooc reads {FORMAT}")
        return _Kept.model_validate(fields)
    except InputError:
        raise
    except (OSError, ValueError, OverflowError, RecursionError):
        raise InputError(f"{path}: is damaged") from None


def _keep_a_copy(path: Path) -> None:
    """The file is about to be written anew."""
    with suppress(OSError):
        path.with_suffix(".old").unlink(missing_ok=True)
        os.link(path, path.with_suffix(".old"), follow_symlinks=False)
