"""The plant's tables while a pandapower network is converted, with notes of what is left out or assumed."""

import math
from collections import defaultdict
from typing import Any

from akooc._files.hints import nearest
from hil.importers.pandapower.file import Network, Row

Entry = dict[str, Any]


class Draft:
    def __init__(self, net: Network) -> None:
        self.net = net
        self.tables: dict[str, list[Entry]] = defaultdict(list)
        self.left_out: dict[str, list[Row]] = defaultdict(list)
        self.assumed: dict[str, list[Row]] = defaultdict(list)
        self.start_pu: dict[str, float] = {}  # the buses' voltages in the network's own power flow, if it is tied
        self._names: set[str] = set()
        self.buses: dict[int, Entry] = {}
        for row in self.usable("bus"):
            self.buses[row.index] = self.add("bus", row, voltage_v=1000 * row.number("vn_kv"))

    def add(self, table: str, row: Row, **values: Any) -> Entry:
        """An element keeps its own name where that is free, and is otherwise named by its table and index."""
        own, plain = str(row.cells.get("name") or "").strip()[:100], f"{row.table}{row.index}"
        fits = own.isprintable() and not own.isdigit() and (table != "breaker" or (len(own) <= 16 and own.isascii()))
        name = own if own and fits and own not in self._names else plain
        copy = 1
        while name in self._names:
            name = f"{plain}+{(copy := copy + 1)}"
        self._names.add(name)
        tidy = {key: float(f"{value:.8g}") + 0 if isinstance(value, float) else value for key, value in values.items()}
        self.tables[table].append({"name": name, **tidy})
        return self.tables[table][-1]

    def plant(self) -> dict[str, Any]:
        elements = {table: rows for table, rows in self.tables.items() if rows}
        return {"format": 1, "nominal_hz": self.net.nominal_hz, "fidelity": "phasor", **elements}

    def demand_kva(self) -> float:
        """Of all the load and PV."""
        return sum(math.hypot(row["p_kw"], row["q_kvar"]) for table in ("load", "pv") for row in self.tables[table])

    def usable(self, table: str, *ends: str) -> list[Row]:
        rows = []
        for row in self.net.rows(table):
            if not row.cells.get("in_service", True):
                self.left_out["out of service"].append(row)
            elif self.reaches(row, *ends):
                rows.append(row)
        return rows

    def reaches(self, row: Row, *ends: str) -> bool:
        if all(row.number(end) in self.buses for end in ends):
            return True
        self.left_out["its bus is left out"].append(row)
        return False

    def bus(self, row: Row, column: str = "bus") -> Entry:
        return self.buses[int(row.number(column))]

    def find_bus(self, place: str) -> Entry:
        buses = {str(index): bus for index, bus in self.buses.items()}
        buses |= {bus["name"]: bus for bus in self.buses.values()}
        if place not in buses:
            raise ValueError(f"--inverter: no bus has the name or index '{place}'{nearest(place, buses)}")
        return buses[place]


def listed(notes: dict[str, list[Row]]) -> list[str]:
    lines = []
    for note, rows in notes.items():
        by_table: dict[str, dict[str, None]] = defaultdict(dict)
        for row in rows:
            by_table[row.table][str(row.index)] = None
        for table, indices in by_table.items():
            more = f" and {len(indices) - 12} more" if len(indices) > 12 else ""
            lines.append(f"{table} {', '.join(list(indices)[:12])}{more}: {note}")
        if not rows:
            lines.append(note)
    return lines
