"""Reading the tables of a file that `pandapower.to_json` wrote.

pandapower's own reader builds whatever Python objects the file names. This one takes the numbers alone, so it is safe
on a file from anywhere, and needs no pandapower.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from akooc._files.errors import InputError
from akooc._files.json_text import parse_json
from akooc._files.text import read_bytes

MAX_MB = 100


@dataclass(frozen=True, slots=True)
class Row:
    table: str
    index: int
    cells: dict[str, Any]

    def __str__(self) -> str:
        return f"{self.table} {self.index}"

    def states(self, column: str) -> bool:
        return math.isfinite(self.number(column, math.nan))

    def number(self, column: str, default: float | None = None) -> float:
        value = self.cells.get(column)
        if isinstance(value, int | float) and math.isfinite(value):
            return float(value)
        if default is None or (isinstance(value, str) and value):
            raise ValueError(f"{self}: {column} is {value!r:.40}, and a number is needed")
        return default

    def kva(self, part: str = "") -> complex:
        """From the columns `p{part}_mw` and `q{part}_mvar`."""
        return 1000 * self.number("scaling", 1) * complex(self.number(f"p{part}_mw"), self.number(f"q{part}_mvar", 0))


@dataclass(frozen=True, slots=True)
class Network:
    path: Path
    nominal_hz: int
    tables: dict[str, list[Row]]

    def rows(self, table: str) -> list[Row]:
        return self.tables.get(table, [])

    def at_step(self, row: Row, table: str, step: float) -> Row:
        """`row`, with the values that its table of characteristics has for a step."""
        key = (row.number("id_characteristic_table"), step)
        for found in self.rows(table):
            if (found.cells.get("id_characteristic"), found.cells.get("step")) == key:
                return Row(row.table, row.index, row.cells | {k: v for k, v in found.cells.items() if v is not None})
        raise ValueError(f"{row}: {table} has no row for its step {step:g}")


def read_network(path: Path) -> Network:
    content = read_bytes(path, MAX_MB)
    try:
        net = parse_json(content, path)
        net = net.get("_object", net)
        net = parse_json(net, path) if isinstance(net, str) else net
        if "sn_kva" in net:
            raise InputError(
                f"{path}: it is from pandapower 1, which had other units and signs; open it with pandapower.from_json, "
                "which converts it, and save it again"
            )
        frames = {k: v for k, v in net.items() if isinstance(v, dict) and v.get("_class") == "DataFrame"}
        tables = {name: _rows(name, frame, path) for name, frame in frames.items() if not name.startswith("_")}
        return Network(path, round(float(net["f_hz"])), {"bus": tables["bus"], **tables})
    except InputError:
        raise
    except (ValueError, ArithmeticError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(
            f"{path}: it is not a pandapower network; save one with pandapower.to_json(net, path)"
        ) from None


def _rows(table: str, frame: dict[str, Any], path: Path) -> list[Row]:
    content = parse_json(frame["_object"], path)
    if frame.get("orient") != "split":
        return []
    rows = zip(content["index"], content["data"], strict=True)
    return [Row(table, index, dict(zip(content["columns"], cells, strict=True))) for index, cells in rows]
