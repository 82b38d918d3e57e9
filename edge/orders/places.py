"""Where a site's socket and its kept orders lie. The controller and `akooc set` both work it out from the site file."""

import hashlib
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

SERVICE_FOLDER = Path("/var/lib/akooc")  # the systemd unit's, and all that it may write to
SPARE_FOLDERS = Path("/var/tmp")  # unlike /tmp, it outlasts a reboot
_MAX_ADDRESS_BYTES = 100


@dataclass(frozen=True, slots=True)
class Place:
    folder: Path
    name: str
    spare: bool = False  # a folder of our own making, among other users'

    @property
    def socket(self) -> Path:
        return self.folder / f"{self.name}.sock"

    @property
    def file(self) -> Path:
        return self.folder / f"{self.name}.orders.json"

    @property
    def foreign(self) -> bool:
        """Anybody can make a folder of a spare one's name, and what lies in it then says nothing of this controller."""
        if not (self.spare and os.path.lexists(self.folder)):
            return False
        found = self.folder.lstat()
        return not stat.S_ISDIR(found.st_mode) or found.st_uid != os.geteuid()

    def prepare(self) -> None:
        if self.spare:
            self.folder.mkdir(0o700, exist_ok=True)
            if self.foreign:
                raise PermissionError(0, "it belongs to another user")
            self.folder.chmod(0o750)

    @contextmanager
    def address(self) -> Iterator[str]:
        """A socket's address is short, so a long path goes by way of its open folder."""
        if len(os.fsencode(self.socket)) <= _MAX_ADDRESS_BYTES:
            yield str(self.socket)
            return
        folder = os.open(self.folder, os.O_PATH)
        try:
            yield f"/proc/self/fd/{folder}/{self.socket.name}"
        finally:
            os.close(folder)


def places(site_path: Path, directory: str | None, any_user: bool = False) -> list[Place]:
    """In the order in which they are tried. `any_user` adds those that another user's controller would take."""
    path = site_path.resolve()
    if directory:
        return [Place(path.parent / directory, _name(path, path))]
    spares = [spare_folder(), *(sorted(SPARE_FOLDERS.glob("akooc-*")) if any_user else ())]
    # Beside the site file, the name holds wherever the folder is moved or mounted.
    found = [Place(path.parent, _name(path, Path(path.name))), Place(SERVICE_FOLDER, _name(path, path))]
    return found + [Place(folder, _name(path, path), spare=True) for folder in dict.fromkeys(spares)]


def spare_folder() -> Path:
    return SPARE_FOLDERS / f"akooc-{os.geteuid()}"


def _name(path: Path, identity: Path) -> str:
    stem = re.sub(r"[^A-Za-z0-9_-]", "_", path.stem)[:40]
    return f"{stem}-{hashlib.sha256(os.fsencode(identity)).hexdigest()[:10]}"
