"""The file that keeps the orders over a restart. It is replaced whole, so a kill or a power cut leaves old or new.

An order that cannot be saved leaves a mark: an empty file, which needs no room on the disk, with the order's serial in
its name. A start that finds a mark newer than the saved orders does not know what it was last told.
"""

import itertools
import json
import os
import re
import stat
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field

from akooc._files.errors import InputError
from akooc._files.text import printable, read_text
from edge.orders.places import Place, spare_folder
from edge.orders.table import OrderTable
from edge.recording.rotation import sync_directory
from edge.site.file import Site
from edge.site.orders import NO_ORDERS, Order, Value, allowed, restored

FORMAT = 1
_MAX_MB = 1
_MAX_REASON = 500  # characters
_ORIGIN = "the orders that were kept"


class _Kept(BaseModel, extra="forbid"):
    format: int
    serial: int = Field(ge=0, lt=2**53)
    local: list[Order]
    scada: list[Order]
    overruled: dict[str, Value] = {}


class OrderFile:
    def __init__(self, places: Sequence[Place]) -> None:
        self._places = places
        spare = Place(spare_folder(), places[-1].name, spare=True)
        self._mark_places = list(dict.fromkeys([*places, spare]))
        self._spoilt: list[Path] = []  # files that were not taken in whole, which are set aside and never overwritten
        self._serial = 0  # of the orders on the disk

    def load(self, site: Site) -> tuple[OrderTable, list[str]]:
        """The newest orders, as far as the site allows them, and what had to be left out. Any doubt stops writing."""
        found, doubts = self._read_all()
        nothing = _Kept(format=FORMAT, serial=0, local=[], scada=[]), self._places[0].file
        kept, path = max(found, key=lambda each: each[0].serial, default=nothing)
        self._serial, marked = kept.serial, max(self._marks().values(), default=0)
        if marked > kept.serial:
            doubts.append("an order could not be saved before the restart")
            kept.serial = marked
        table, dropped = _fitted(site, kept) if kept.serial or found else (OrderTable(site), [])
        if dropped:
            self._spoilt.append(path)
        for order in kept.local:
            if order.key not in table.local.values and _may_restrain(order):
                doubts.append(f"{path}: {order.key} does not fit the site file")
        if doubts:
            table = table.doubted(printable("; ".join(doubts), _MAX_REASON))
        return table, [f"{path}: {problem}" for problem in dropped]

    def save(self, table: OrderTable, place: Place) -> None:
        layers = {"local": table.local, "scada": table.scada}
        kept = {"format": FORMAT, "serial": table.standing.serial}
        given = {name: [*map(asdict, orders.given)] for name, orders in layers.items()}
        overruled = {"overruled": table.overruled} if table.overruled else {}
        fresh = write_beside(place.file, kept | given | overruled)
        if place.file in self._spoilt and os.path.lexists(place.file):
            _mark(place, table.standing.serial)  # for a moment there is no file, which must not look like a first start
            _set_aside(place.file)
        fresh.replace(place.file)
        elsewhere, self._spoilt = set(self._spoilt) - {place.file}, []
        sync_directory(place.folder)
        self._serial = table.standing.serial
        for path in elsewhere:
            with suppress(OSError):
                _set_aside(path)
        for path, serial in self._marks().items():
            if serial <= self._serial:
                with suppress(OSError):
                    path.unlink()

    def mark_unsaved(self, table: OrderTable) -> None:
        """In every folder that takes it, and the spare one first, since the orders' own disk may hang."""
        if table.standing.serial > (saved := self._serial):
            for place in reversed(self._mark_places):
                with suppress(OSError):
                    place.prepare()
                    _mark(place, saved + 1)

    def _read_all(self) -> tuple[list[tuple[_Kept, Path]], list[str]]:
        """The files that can be read, and the reasons to think that there were other orders."""
        found, doubts = [], []
        for place in (place for place in self._places if not place.foreign):
            try:
                if _has_file(place, named=len(self._places) == 1):
                    found.append((_read(place.file), place.file))
            except InputError as error:
                doubts.append(str(error))
                self._spoilt.append(place.file)
            if _failed_in_use(place):
                doubts.append(f"{place.socket}: the last run could neither remove this nor save an order beside it")
        return found, doubts

    def _marks(self) -> dict[Path, int]:
        """Each with its serial."""
        marks = {}
        for place in (place for place in self._mark_places if not place.foreign):
            with suppress(OSError):
                for path in place.folder.iterdir():
                    if match := re.fullmatch(rf"{place.name}\.unsaved-([0-9]{{1,15}})", path.name):
                        marks[path] = int(match[1])
        return marks


def write_beside(path: Path, fields: dict[str, Any]) -> Path:
    """A new file of JSON, which is on the disk and ready to replace `path`."""
    fresh = path.with_suffix(".new")
    fresh.unlink(missing_ok=True)
    with open(os.open(fresh, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o640), "w", encoding="ascii") as file:
        file.write(json.dumps(fields, indent=1) + "\n")
        file.flush()
        os.fsync(file.fileno())
    return fresh


def _fitted(site: Site, kept: _Kept) -> tuple[OrderTable, list[str]]:
    local, dropped = restored(site, kept.local, kept.serial, _ORIGIN)
    scada, more = restored(site, kept.scada, kept.serial, _ORIGIN)
    takes_scada = site.scada and site.scada.writers
    keys = allowed(site) if takes_scada else {}
    table = OrderTable(site, overruled={key: value for key, value in kept.overruled.items() if key in keys})
    try:
        if scada.given and not takes_scada:
            raise InputError("the site file no longer takes orders from SCADA")
        return table.of(local, scada, _ORIGIN), dropped + more
    except InputError as error:
        return table.of(local, NO_ORDERS, _ORIGIN), [*dropped, str(error)]


def _may_restrain(order: Order) -> bool:
    """Whether it may have ordered shadow mode, or a DER out of service, which has perhaps been renamed since."""
    return order.value is False or order.value == "shadow" or (order.key == "mode" and order.value != "control")


def _has_file(place: Place, named: bool) -> bool:
    """The usual folders may be absent or closed. One that the site file has `named` is then perhaps not mounted."""
    try:
        place.file.lstat()
    except OSError as error:
        if named:
            absent = isinstance(error, FileNotFoundError) and os.path.isdir(place.folder)
        else:
            absent = isinstance(error, FileNotFoundError | NotADirectoryError | PermissionError)
        if not absent:
            raise InputError(f"{place.folder}: {error.strerror}") from None
        return False
    return True


def _failed_in_use(place: Place) -> bool:
    """Whether the last run's socket lies in a folder that takes no file, where it could not even leave a mark."""
    with suppress(OSError):
        about = place.socket.lstat()
        if stat.S_ISSOCK(about.st_mode) and about.st_uid == os.geteuid():
            try:
                tempfile.TemporaryFile(dir=place.folder).close()
            except OSError:
                return True
    return False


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


def _mark(place: Place, serial: int) -> None:
    with suppress(FileExistsError):
        (place.folder / f"{place.name}.unsaved-{serial}").touch(0o640, exist_ok=False)
    sync_directory(place.folder)


def _set_aside(path: Path) -> None:
    names = (path.with_suffix(f".old-{number}" if number > 1 else ".old") for number in itertools.count(1))
    path.rename(next(name for name in names if not os.path.lexists(name)))
