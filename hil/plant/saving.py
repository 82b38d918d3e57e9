"""Saving the files that `akooc-hil site` and `import-pandapower` make."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from akooc._files.errors import InputError

Out = Annotated[Path | None, typer.Option(metavar="FILE", help="Where to write it; standard output, unless given.")]
Force = Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")]


def save(text: str, path: Path | None, *, replace: bool) -> None:
    """Without a path, the text goes to standard output."""
    if path is None:
        sys.stdout.buffer.write(text.encode())  # TOML is UTF-8, whatever the terminal is
        return
    try:
        with path.open("w" if replace else "x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{path} exists; choose another --out, or replace it with --force") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    typer.echo(f"Wrote {path}", err=True)
