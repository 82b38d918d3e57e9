"""A pandapower network as a plant file's tables, with what had to be left out or assumed."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from akooc._files.hints import nearest
from hil.plant.graph import islands
from hil.plant.pandapower_file import Network, Row
from hil.plant.spec import MAX_BREAKERS

ASSUMED_DROOP = {"frequency_pct": 1.0, "voltage_pct": 5.0}
RESERVE = 1.5  # of an inverter that stands in for the grid, over all the load and generation
STIFF_KVA = 1e9
SWITCH_OHM = 1e-5
_CONVERTED = {"bus", "line", "trafo", "switch", "load", "sgen", "gen", "storage", "shunt", "ext_grid"}


@dataclass(frozen=True, slots=True)
class Imported:
    tables: dict[str, Any]
    left_out: list[str]
    assumed: list[str]


def convert(net: Network, inverters: Sequence[tuple[str, float]] = (), *, tied: bool = False) -> Imported:
    """`inverters` adds grid-forming ones, each as a bus and a rating in kVA. Raises ValueError for unusable data."""
    conversion = _Conversion(net)
    conversion.add_branches()
    conversion.drop_unreachable_buses()
    conversion.add_consumers()
    conversion.add_sources(inverters, tied)
    for table, rows in net.tables.items():
        if table not in _CONVERTED and not table.startswith("res_") and not table.endswith("geodata"):
            for row in rows:
                conversion.left_out["a plant has no such element"].append(row)
    tables = {"format": 1, "nominal_hz": round(net.nominal_hz), "fidelity": "phasor", **conversion.tables}
    return Imported(tables, _listed(conversion.left_out), _listed(conversion.assumed))


def _listed(notes: dict[str, list[Any]]) -> list[str]:
    lines = []
    for note, rows in notes.items():
        by_table = defaultdict(list)
        for row in rows:
            by_table[row.table].append(str(row.index))
        for table, indices in by_table.items():
            more = f" and {len(indices) - 12} more" if len(indices) > 12 else ""
            lines.append(f"{table} {', '.join(indices[:12])}{more}: {note}")
        if not rows:
            lines.append(note)
    return lines


class _Conversion:
    def __init__(self, net: Network) -> None:
        self.net = net
        self.tables: dict[str, list[dict[str, Any]]] = defaultdict(list)
        self.left_out: dict[str, list[Row]] = defaultdict(list)
        self.assumed: dict[str, list[Row]] = defaultdict(list)
        self._names: set[str] = set()
        self.buses: dict[int, dict[str, Any]] = {}
        for row in self._usable("bus"):
            self.buses[row.index] = self._add("bus", row, voltage_v=1000 * row.number("vn_kv"))

    def add_branches(self) -> None:
        switches = self.net.rows("switch")
        open_ends = defaultdict(set)
        for switch in (switch for switch in switches if not switch.cells.get("closed", True)):
            open_ends[switch.cells.get("et"), switch.number("element")].add(switch.number("bus"))
        for row in self._usable("line", "from_bus", "to_bus"):
            self._add_line(row, open_ends["l", row.index])
        for row in self._usable("trafo", "hv_bus", "lv_bus"):
            self._add_transformer(row, closed=not open_ends["t", row.index])
        between_buses = [row for row in switches if row.cells.get("et") == "b" and self._reaches(row, "bus", "element")]
        for row in between_buses:
            ends = self._ends(row, "bus", "element") | ({} if row.cells.get("closed", True) else {"closed": False})
            if len(between_buses) <= MAX_BREAKERS and not row.number("z_ohm", 0):
                self._add("breaker", row, **ends)
            else:
                self._add("line", row, **ends, r_ohm=row.number("z_ohm", 0) or SWITCH_OHM, x_ohm=0.0)
                self.assumed["a short line, whose position no PMU reports"].append(row)

    def drop_unreachable_buses(self) -> None:
        index = {bus["name"]: k for k, bus in enumerate(self.buses.values())}
        branches = [branch for table in ("line", "transformer", "breaker") for branch in self.tables.get(table, ())]
        labels = islands(len(index), [(index[b["from"]], index[b["to"]]) for b in branches if b.get("closed", True)])
        if not len(labels):
            raise ValueError("no bus is in service")
        kept = dict(zip(index, labels == np.bincount(labels).argmax(), strict=True))
        for row in self.net.rows("bus"):
            if row.index in self.buses and not kept[self.buses[row.index]["name"]]:
                self.left_out["not connected to the largest part of the network, nor are its branches"].append(row)
                del self.buses[row.index]
        for table, rows in self.tables.items():
            ends = ("name",) if table == "bus" else ("bus",) if table == "capacitor" else ("from", "to")
            rows[:] = [row for row in rows if all(kept[row[end]] for end in ends)]

    def add_consumers(self) -> None:
        for row in self._usable("load", "bus"):
            p_kw, q_kvar = _power(row)
            as_impedance, as_current = (
                row.number(f"const_{part}_p_percent", row.number(f"const_{part}_percent", 0)) for part in "zi"
            )
            if p_kw < 0:
                self._add_pv(row, -p_kw, -q_kvar)
                continue
            model = "impedance" if as_impedance + as_current / 2 > 50 else "power"
            self._add("load", row, bus=self._bus(row), p_kw=p_kw, q_kvar=q_kvar, model=model)
            if as_current or 0 < as_impedance < 100:
                self.assumed[f"its mix of voltage dependences is taken as constant {model}"].append(row)
        for row in self._usable("shunt", "bus"):
            bus_kv = self.buses[int(row.number("bus"))]["voltage_v"] / 1000
            p_kw, q_kvar = (
                s * row.number("step", 1) * (bus_kv / row.number("vn_kv", bus_kv)) ** 2 for s in _power(row)
            )
            if q_kvar < 0 and not p_kw:
                self._add("capacitor", row, bus=self._bus(row), q_kvar=-q_kvar)
            else:
                self._add("load", row, bus=self._bus(row), p_kw=p_kw, q_kvar=q_kvar)

    def add_sources(self, inverters: Sequence[tuple[str, float]], tied: bool) -> None:
        for row in self._usable("sgen", "bus"):
            self._add_pv(row, *_power(row))
        solved = {row.index: 1000 * row.number("q_mvar", 0) for row in self.net.rows("res_gen")}
        for row in self._usable("gen", "bus"):
            p_kw, q_kvar = _power(row)[0], solved.get(row.index, 0.0)
            rating = max(1000 * row.number("sn_mva", 0), 1.25 * math.hypot(p_kw, q_kvar), 1.0)
            self._add("diesel", row, bus=self._bus(row), rating_kva=rating, p_kw=p_kw, q_kvar=q_kvar)
            self.assumed["a diesel set with default dynamics, at the Q of the saved power flow or else 0"].append(row)
        for row in self._usable("storage", "bus"):
            p_kw, q_kvar = _power(row)
            rating = max(1000 * row.number("sn_mva", 0), 1000 * row.number("max_p_mw", 0), math.hypot(p_kw, q_kvar), 1)
            dispatch = {"p_kw": -p_kw, "q_kvar": -q_kvar} if tied else {}
            self._add("inverter", row, bus=self._bus(row), rating_kva=rating, droop=ASSUMED_DROOP, **dispatch)
            self.assumed["a grid-forming inverter"].append(row)
        for place, rating in inverters:
            self._add_inverter(self._find_bus(place), rating)
        grids = self._usable("ext_grid", "bus")
        for row in grids[:1]:
            kva = min(1000 * row.number("s_sc_max_mva", STIFF_KVA), STIFF_KVA)
            strength = {"short_circuit_kva": kva, "x_over_r": 1 / (row.number("rx_max", 0) or 0.1)}
            self._add("grid", row, bus=self._bus(row), **strength, voltage_pu=row.number("vm_pu", 1), closed=tied)
            if not tied:
                self.assumed["its breaker is open, so that the plant is an island"].append(row)
        for row in grids[1:]:
            self.left_out["a plant has one grid tie"].append(row)
        if not self.tables["inverter"]:
            powers = [row for table in ("load", "pv") for row in self.tables.get(table, ())]
            rating = float(f"{RESERVE * sum(math.hypot(row['p_kw'], row['q_kvar']) for row in powers) or 100:.2g}")
            bus = self._bus(grids[0]) if grids else self.tables["bus"][0]["name"]
            self._add_inverter(bus, rating)
            self.assumed[f"one grid-forming inverter of {rating:g} kVA at {bus}, since the network has none"] = []
        self.assumed["every grid-forming inverter has droops of 1 % and 5 %, and the default coupling"] = []

    def _add_line(self, row: Row, open_ends: set[float]) -> None:
        length, parallel = row.number("length_km"), row.number("parallel", 1)
        b_us = math.tau * self.net.nominal_hz * row.number("c_nf_per_km", 0) * 1e-3 * length * parallel
        ohms = {f"{part}_ohm": row.number(f"{part}_ohm_per_km") * length / parallel for part in "rx"}
        ohms["r_ohm"] = ohms["r_ohm"] or (0.0 if ohms["x_ohm"] else SWITCH_OHM)
        state = {"closed": False} if open_ends else {}
        self._add("line", row, **self._ends(row, "from_bus", "to_bus"), **ohms, b_us=b_us, **state)
        live = {row.number("from_bus"), row.number("to_bus")} - open_ends
        if len(live) == 1 and b_us:  # open at one end, it still charges from the other
            bus = self.buses[int(live.pop())]
            self._add("capacitor", row, bus=bus["name"], q_kvar=b_us * 1e-9 * bus["voltage_v"] ** 2)
        if row.number("g_us_per_km", 0):
            self.left_out["its shunt conductance"].append(row)

    def _add_transformer(self, row: Row, closed: bool) -> None:
        rated = {
            side: 1000 * row.number(f"vn_{side}_kv") / self.buses[int(row.number(f"{side}_bus"))]["voltage_v"]
            for side in ("hv", "lv")
        }
        steps = row.number("tap_pos", neutral := row.number("tap_neutral", 0)) - neutral
        side = str(row.cells.get("tap_side"))
        if side in rated and row.cells.get("tap_changer_type", "Ratio") in ("Ratio", "Symmetrical"):
            rated[side] *= 1 + steps * row.number("tap_step_percent", 0) / 100
        parallel, referred = row.number("parallel", 1), rated["lv"] ** 2
        rating, core_kw = 1000 * row.number("sn_mva") * parallel, row.number("pfe_kw", 0) * parallel
        r_pct, z_pct, no_load_kva = row.number("vkr_percent"), row.number("vk_percent"), row.number("i0_percent", 0)
        self._add(
            "transformer",
            row,
            **self._ends(row, "hv_bus", "lv_bus"),
            rating_kva=rating,
            r_pct=r_pct * referred,
            x_pct=math.sqrt(max(z_pct**2 - r_pct**2, 0)) * referred,
            ratio=rated["hv"] / rated["lv"],
            no_load_kw=core_kw / referred,
            no_load_kvar=math.sqrt(max((no_load_kva * rating / 100) ** 2 - core_kw**2, 0)) / referred,
            **({} if closed else {"closed": False}),
        )
        if row.number("shift_degree", 0) or steps * row.number("tap_step_degree", 0):
            self.left_out["its phase shift"].append(row)

    def _add_pv(self, row: Row, p_kw: float, q_kvar: float) -> None:
        rating = max(1000 * row.number("sn_mva", 0), 1.1 * math.hypot(p_kw, q_kvar), 0.1)
        self._add("pv", row, bus=self._bus(row), rating_kva=rating, p_kw=p_kw, q_kvar=q_kvar)
        self.assumed["a grid-following inverter, rated at least 10 % above its output"].append(row)

    def _add_inverter(self, bus: str, rating_kva: float) -> None:
        row = Row("DER", len(self.tables["inverter"]) + 1, {})
        self._add("inverter", row, bus=bus, rating_kva=rating_kva, droop=ASSUMED_DROOP)

    def _add(self, table: str, row: Row, **values: Any) -> dict[str, Any]:
        """An element keeps its own name where that is free, and is otherwise named by its table and index."""
        own, plain = str(row.cells.get("name") or "").strip()[:100], f"{row.table}{row.index}"
        fits = own.isprintable() and not own.isdigit() and (table != "breaker" or (len(own) <= 16 and own.isascii()))
        name = own if own and fits and own not in self._names else plain
        while name in self._names:
            name += "+"
        self._names.add(name)
        tidy = {key: float(f"{value:.8g}") + 0 if isinstance(value, float) else value for key, value in values.items()}
        self.tables[table].append({"name": name, **tidy})
        return self.tables[table][-1]

    def _usable(self, table: str, *ends: str) -> list[Row]:
        for row in self.net.rows(table):
            if not row.in_service:
                self.left_out["out of service"].append(row)
        return [row for row in self.net.rows(table) if row.in_service and self._reaches(row, *ends)]

    def _reaches(self, row: Row, *ends: str) -> bool:
        if all(row.number(end) in self.buses for end in ends):
            return True
        self.left_out["its bus is left out"].append(row)
        return False

    def _bus(self, row: Row, column: str = "bus") -> str:
        return self.buses[int(row.number(column))]["name"]

    def _ends(self, row: Row, start: str, end: str) -> dict[str, Any]:
        return {"from": self._bus(row, start), "to": self._bus(row, end)}

    def _find_bus(self, place: str) -> str:
        names = {str(index): bus["name"] for index, bus in self.buses.items()}
        names |= {name: name for name in names.values()}
        if place not in names:
            raise ValueError(f"--inverter: no bus has the name or index '{place}'{nearest(place, names)}")
        return names[place]


def _power(row: Row) -> tuple[float, float]:
    scale = 1000 * row.number("scaling", 1)
    return scale * row.number("p_mw"), scale * row.number("q_mvar", 0)
