"""JSON from a file that may be anything, parsed within bounds of memory."""

import json
from pathlib import Path
from typing import Any

from akooc._files.errors import InputError
from akooc._files.text import read_bytes

MAX_VALUES = 4_000_000  # each takes up to 80 bytes once parsed, from 3 in the file
_MAX_RESULT_MB = 64


def parse_json(text: str | bytes, path: Path) -> Any:
    """Raises InputError past the limit, and ValueError or RecursionError for what is not JSON."""
    values = sum(map(text.count, ",[{")) if isinstance(text, str) else sum(map(text.count, b",[{"))
    if values > MAX_VALUES:
        raise InputError(f"{path}: more than the limit of {MAX_VALUES:,} values")
    return json.loads(text)


def holds_keys(path: Path, *keys: str) -> bool:
    """Whether the file is a JSON object with these keys, as one of our own results is."""
    try:
        return path.is_file() and set(keys) <= parse_json(read_bytes(path, _MAX_RESULT_MB), path).keys()
    except (OSError, ValueError, AttributeError, RecursionError):
        return False
