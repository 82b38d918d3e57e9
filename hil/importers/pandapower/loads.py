"""pandapower's elements of given power or admittance as a plant's loads, capacitors and PV."""

import math

from hil.importers.pandapower.draft import Draft, Entry
from hil.importers.pandapower.file import Row
from hil.plant.elements import MAX_KVA

_MOST_PARTS = 200


def add_loads(draft: Draft) -> None:
    for row in draft.usable("load", "bus"):
        as_impedance, as_current = (
            row.number(f"const_{part}_p_percent", row.number(f"const_{part}_percent", 0)) for part in "zi"
        )
        model = "impedance" if as_impedance + as_current / 2 > 50 else "power"
        add_load(draft, row, draft.bus(row), row.kva(), model)
        q_shares = (row.number("const_z_q_percent", as_impedance), row.number("const_i_q_percent", as_current))
        if as_current or 0 < as_impedance < 100 or q_shares != (as_impedance, as_current):
            draft.assumed[f"its mix of voltage dependences is taken as constant {model}"].append(row)
    for row in draft.usable("sgen", "bus"):
        _add_pv(draft, row, draft.bus(row), row.kva())
    for table, sign in (("asymmetric_load", 1), ("asymmetric_sgen", -1)):
        for row in draft.usable(table, "bus"):
            add_load(draft, row, draft.bus(row), sign * sum(row.kva(f"_{phase}") for phase in "abc"))
            draft.assumed["balanced, with the sum of its phases"].append(row)
    for row in draft.usable("motor", "bus"):
        p_kw = 1000 * row.number("pn_mech_mw") * row.number("loading_percent", 100) * row.number("scaling", 1)
        p_kw /= row.number("efficiency_percent", 100)
        add_load(draft, row, draft.bus(row), p_kw * complex(1, math.tan(math.acos(row.number("cos_phi")))))
        draft.assumed["a load of constant power"].append(row)
    for row in (*draft.usable("ward", "bus"), *draft.usable("xward", "bus")):
        if row.kva("s"):
            add_load(draft, row, draft.bus(row), row.kva("s"))
        add_shunt(draft, row, draft.bus(row), row.kva("z"))
        if row.table == "xward":
            draft.left_out["its voltage source"].append(row)
    for row in draft.usable("shunt", "bus"):
        kva, bus_kv = row.kva() * row.number("step", 1), draft.bus(row)["voltage_v"] / 1000
        if row.cells.get("step_dependency_table"):
            kva = draft.net.at_step(row, "shunt_characteristic_table", row.number("step")).kva()
        add_shunt(draft, row, draft.bus(row), kva * (bus_kv / row.number("vn_kv", bus_kv)) ** 2)


def add_load(draft: Draft, row: Row, bus: Entry, kva: complex, model: str = "power") -> None:
    if kva.real < 0:
        _add_pv(draft, row, bus, -kva)
        return
    for part in parts(row, kva):
        draft.add("load", row, bus=bus["name"], p_kw=part.real, q_kvar=part.imag, model=model)


def add_shunt(draft: Draft, row: Row, bus: Entry, kva: complex) -> None:
    """An admittance that draws `kva` at nominal voltage."""
    if kva.real < 0:
        draft.left_out["its negative conductance"].append(row)
    if kva.real > 0 or kva.imag > 0:
        add_load(draft, row, bus, complex(max(kva.real, 0), kva.imag), "impedance")
    elif kva.imag < 0:
        for part in parts(row, complex(kva.imag)):
            draft.add("capacitor", row, bus=bus["name"], q_kvar=-part.real)


def parts(row: Row, kva: complex, headroom: float = 1.0) -> list[complex]:
    """A power in equal parts, each small enough for one element of a plant."""
    count = max(math.ceil(headroom * abs(kva) / MAX_KVA), 1)
    if count > _MOST_PARTS:
        raise ValueError(f"{row}: {abs(kva) / 1000:g} MVA is too much; pandapower's powers are in MW, not kW")
    return [kva / count] * count


def _add_pv(draft: Draft, row: Row, bus: Entry, kva: complex) -> None:
    for part in parts(row, kva, 1.1):
        rating = min(max(1000 * row.number("sn_mva", 0), 1.1 * abs(part), 0.1), MAX_KVA)
        draft.add("pv", row, bus=bus["name"], rating_kva=rating, p_kw=part.real, q_kvar=part.imag)
    draft.assumed["a grid-following inverter, rated at least 10 % above its output"].append(row)
