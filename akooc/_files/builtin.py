"""Finding a file by its built-in name or by its path."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path

from akooc._files.errors import InputError
from akooc._files.hints import nearest

CONFIGS = Path(__file__).resolve().parents[2] / "configs"  # not imported: a user's own `configs` would hide it


@cache
def builtin_files(folder: str) -> Mapping[str, Path]:
    """The files in `configs/<folder>` and below, by name."""
    return {path.stem: path for path in sorted((CONFIGS / folder).rglob("*.toml"))}


def locate(folder: str, name: str | Path, beside: Path | None = None) -> Path:
    """Resolve a built-in name, or else a path, which is relative to the file `beside` if that is given."""
    if builtin := builtin_files(folder).get(str(name)):
        return builtin
    path = (beside.parent if beside else Path()) / Path(name).expanduser()
    if path.exists():
        return path
    hint = nearest(str(name), builtin_files(folder))
    raise InputError(f"{path}: no such file, and not one of the built-in {folder}{hint}")
