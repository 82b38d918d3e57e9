"""A pandapower network as a plant file's tables, with what had to be left out or assumed."""

from collections.abc import Sequence

import numpy as np

from edge.site.file import MAX_DERS
from hil.importers.pandapower.branches import add_branches
from hil.importers.pandapower.draft import Draft
from hil.importers.pandapower.file import Network
from hil.importers.pandapower.loads import add_loads
from hil.importers.pandapower.sources import add_sources
from hil.plant.graph import islands
from hil.plant.spec import MAX_BUSES, MAX_PVS

_CONVERTED = {"bus", "line", "impedance", "trafo", "trafo3w", "switch", "shunt", "ward", "xward", "motor"}
_CONVERTED |= {"load", "sgen", "asymmetric_load", "asymmetric_sgen", "gen", "storage", "ext_grid"}
_NO_ELEMENTS = ("geodata", "_characteristic_table", "_cost")
_MOST = {
    "bus": (MAX_BUSES, "buses"),
    "load": (MAX_BUSES, "loads"),
    "pv": (MAX_PVS, "static generators"),
    "diesel": (MAX_DERS, "generators"),
}


def convert(net: Network, inverters: Sequence[tuple[str, float]] = (), *, tied: bool = False) -> Draft:
    """`inverters` adds grid-forming ones, each as a bus and a rating in kVA. Raises ValueError for unusable data."""
    draft = Draft(net)
    add_branches(draft)
    _drop_unreachable_buses(draft)
    add_loads(draft)
    _check_size(draft)
    add_sources(draft, inverters, tied)
    _check_size(draft)
    for table, rows in net.tables.items():
        if table not in _CONVERTED and not table.startswith("res_") and not table.endswith(_NO_ELEMENTS):
            for row in rows:
                draft.left_out["a plant has no such element"].append(row)
    return draft


def _check_size(draft: Draft) -> None:
    for table, (most, name) in _MOST.items():
        if (count := len(draft.tables[table])) > most:
            raise ValueError(
                f"it needs {count} {name}, and a plant holds {most}; save the microgrid's part alone, "
                "with pandapower.select_subnet"
            )


def _drop_unreachable_buses(draft: Draft) -> None:
    index = {bus["name"]: k for k, bus in enumerate(draft.tables["bus"])}
    branches = [branch for table in ("line", "transformer", "breaker") for branch in draft.tables[table]]
    labels = islands(len(index), [(index[b["from"]], index[b["to"]]) for b in branches if b.get("closed", True)])
    if not len(labels):
        raise ValueError("no bus is in service")
    kept = dict(zip(index, labels == np.bincount(labels).argmax(), strict=True))
    for row in draft.net.rows("bus"):
        if row.index in draft.buses and not kept[draft.buses[row.index]["name"]]:
            draft.left_out["not connected to the largest part of the network, nor are its branches"].append(row)
            del draft.buses[row.index]
    for table, rows in draft.tables.items():
        ends = ("name",) if table == "bus" else ("bus", "from", "to")
        rows[:] = [row for row in rows if all(kept[row[end]] for end in ends if end in row)]
