"""Reading the tables of a file that `pandapower.to_json` wrote.

pandapower's own reader builds whatever Python objects the file names. This one takes the numbers alone, so it is safe
on a file from anywhere, and needs no pandapower.
"""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from akooc._files.errors import InputError

MAX_BYTES = 100_000_000


@dataclass(frozen=True, slots=True)
class Row:
    table: str
    index: int
    cells: dict[str, Any]

    def __str__(self) -> str:
        return f"{self.table} {self.index}"

    @property
    def in_service(self) -> bool:
        return bool(self.cells.get("in_service", True))

    def number(self, column: str, default: float | None = None) -> float:
        value = self.cells.get(column)
        if isinstance(value, int | float) and math.isfinite(value):
            return float(value)
        if default is None:
            raise ValueError(f"{self}: {column} is {value!r:.40}, and a number is needed")
        return default


@dataclass(frozen=True, slots=True)
class Network:
    nominal_hz: float
    tables: dict[str, list[Row]]

    def rows(self, table: str) -> list[Row]:
        return self.tables.get(table, [])


def read_network(path: Path) -> Network:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path}: it is larger than the {MAX_BYTES // 10**6} MB that can be imported")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    try:
        net = json.loads(content)["_object"]
        net = json.loads(net) if isinstance(net, str) else net
        frames = {k: v for k, v in net.items() if isinstance(v, dict) and v.get("_class") == "DataFrame"}
        tables = {name: _rows(name, frame) for name, frame in frames.items() if not name.startswith("_")}
        return Network(float(net["f_hz"]), {"bus": tables["bus"], **tables})
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(
            f"{path}: it is not a pandapower network; save one with pandapower.to_json(net, path)"
        ) from None


def _rows(table: str, frame: dict[str, Any]) -> list[Row]:
    content = json.loads(frame["_object"])
    if frame.get("orient") != "split":
        return []
    rows = zip(content["index"], content["data"], strict=True)
    return [Row(table, index, dict(zip(content["columns"], cells, strict=True))) for index, cells in rows]
