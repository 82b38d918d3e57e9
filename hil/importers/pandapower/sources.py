"""pandapower's generators, storage and grids as a plant's sources, set to start at the network's own power flow."""

import math
from collections import Counter
from collections.abc import Sequence

from hil.importers.pandapower.draft import Draft, Entry
from hil.importers.pandapower.file import Row
from hil.importers.pandapower.flow import solve
from hil.importers.pandapower.loads import add_load, parts
from hil.plant.elements import MAX_KVA, Inverter
from hil.plant.flows import Flows
from hil.plant.spec import MAX_AMPS

FREQUENCY_DROOP_PCT = 1.0
VOLTAGE_DROOPS_PCT = (5.0, 10.0, 15.0)  # the first that can hold the bus's voltage
RESERVE = 1.5  # of inverters that stand in for the grid, over all the load and generation
HEADROOM = 1.25  # of a source's rating over its output
STIFF_KVA = 1e9


def add_sources(draft: Draft, inverters: Sequence[tuple[str, float]], tied: bool) -> None:
    gens, stores, grids = (draft.usable(table, "bus") for table in ("gen", "storage", "ext_grid"))
    if tied and not grids:
        grids = [row for row in gens if row.cells.get("slack")][:1]
        gens = [row for row in gens if row not in grids]
        for row in grids:
            draft.assumed["the grid, since it is the slack"].append(row)
    for row in (*gens, *draft.usable("sgen", "bus")):
        if any(map(row.states, ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"))):
            draft.left_out["its limits on P and Q"].append(row)
    for row in grids[1:]:
        draft.left_out["a plant has one grid tie"].append(row)
    slack = next(iter(grids or [row for row in gens if row.cells.get("slack")]), None)
    solved = solve(draft, gens, stores, slack) if slack and (gens or tied) else None
    if solved and tied:
        draft.start_pu = {bus: abs(phasor) for bus, phasor in solved.voltage_pu.items()}
    reserve_kva = RESERVE * draft.demand_kva()
    _add_diesels(draft, gens, slack, solved)
    for row in stores:
        _add_storage(draft, row, reserve_kva / len(stores), tied)
    for place, rating_kva in inverters:
        _add_inverter(draft, None, draft.find_bus(place), rating_kva)
    for row in grids[:1]:
        _add_grid(draft, row, solved, tied)
    if not draft.tables["inverter"]:
        bus = draft.bus(grids[0]) if grids else draft.tables["bus"][0]
        kva = _assumed_kva(reserve_kva, bus)
        _add_inverter(draft, None, bus, kva)
        draft.assumed[f"one grid-forming inverter of {kva:g} kVA at {bus['name']}, since the network has none"] = []
    draft.assumed["grid-forming inverters have droops of 1 % and 5 %, and the default coupling"] = []


def _add_diesels(draft: Draft, gens: list[Row], slack: Row | None, solved: Flows | None) -> None:
    saved_kvar = {row.index: 1000 * row.number("q_mvar", 0) for row in draft.net.rows("res_gen")}
    sharing, demand_kva = Counter(row.number("bus") for row in gens), draft.demand_kva()
    for row in gens:
        bus, kva = draft.bus(row), complex(row.kva().real, saved_kvar.get(row.index, 0))
        if solved and slack:
            beside_the_grid = slack not in gens and draft.bus(slack) is bus
            needed = 0j if beside_the_grid else solved.supplied_kva[bus["name"]]
            kva = complex(kva.real + needed.real * (row is slack), needed.imag / sharing[row.number("bus")])
        if kva.real < 0:
            add_load(draft, row, bus, complex(-kva.real))
            kva -= kva.real
        stated_kva = 1000 * row.number("sn_mva", 0)
        for part in parts(row, kva, HEADROOM):
            rating = min(max(stated_kva or demand_kva / 4 / len(gens), HEADROOM * abs(part), 1.0), MAX_KVA)
            draft.add("diesel", row, bus=bus["name"], rating_kva=rating, p_kw=part.real, q_kvar=part.imag)
        source = "that holds its vm_pu" if solved else "of the saved power flow, or else 0"
        draft.assumed[f"a diesel set with default dynamics, at the Q {source}"].append(row)
        _note_rating(draft, row, rating)


def _add_storage(draft: Draft, row: Row, share_kva: float, tied: bool) -> None:
    bus, kva = draft.bus(row), -row.kva()
    stated_kva = 1000 * row.number("sn_mva", 0)
    # pandapower counts storage as a load, so its lowest power is the limit on discharging.
    columns = {"p_min_kw": "max_p_mw", "p_max_kw": "min_p_mw", "q_min_kvar": "max_q_mvar", "q_max_kvar": "min_q_mvar"}
    limits = {key: -1000 * row.number(column) for key, column in columns.items() if row.states(column)}
    discharge_kw = limits.get("p_max_kw") or _assumed_kva(share_kva, bus)
    rating_kva = stated_kva or max(discharge_kw, -limits.get("p_min_kw", 0))
    added = _add_inverter(draft, row, bus, max(rating_kva, abs(kva) * (HEADROOM if tied else 1)), kva)
    added |= {key: round(limit, 4) + 0 for key, limit in limits.items() if abs(limit) < added["rating_kva"]}
    if (energy_mwh := row.number("max_e_mwh", 0)) > 0:
        added["battery"] = {
            "energy_kwh": 1000 * energy_mwh,
            "soc_pct": row.number("soc_percent", 50),
            "min_soc_pct": 100 * row.number("min_e_mwh", 0) / energy_mwh,
            "max_soc_pct": 100.0,
        }
        if not row.states("soc_percent"):
            draft.assumed["half charged, as it has no soc_percent"].append(row)
    else:
        draft.assumed["never empty or full, as it has no max_e_mwh"].append(row)
    if tied and not draft.start_pu:
        added |= {"p_kw": kva.real, "q_kvar": kva.imag}
    draft.assumed["a grid-forming inverter"].append(row)
    _note_rating(draft, row, added["rating_kva"])


def _note_rating(draft: Draft, row: Row, rating_kva: float) -> None:
    stated_kva = 1000 * row.number("sn_mva", 0)
    if not math.isclose(stated_kva, rating_kva, rel_tol=1e-6):
        size = f"a rating of {rating_kva:.0f} kVA" if len(draft.net.rows(row.table)) <= 12 else "its rating"
        why = "its own does not suit its output" if stated_kva else "it has none"
        draft.assumed[f"{size}, as {why}"].append(row)


def _assumed_kva(wanted_kva: float, bus: Entry) -> float:
    return float(f"{min(wanted_kva or 100, MAX_KVA, 1.6e-3 * MAX_AMPS * bus['voltage_v']):.2g}")


def _add_inverter(draft: Draft, row: Row | None, bus: Entry, rating_kva: float, kva: complex = 0j) -> Entry:
    """In a tied plant, its setpoints are those at which it gives `kva` to its bus at the solved voltage."""
    row = row or Row("DER", len(draft.tables["inverter"]) + 1, {})
    droop_pct, setpoints = VOLTAGE_DROOPS_PCT[0], {}
    if draft.start_pu:
        ratings = [rating_kva * HEADROOM**k for k in range(8 if kva else 1)]
        for rating, pct in ((rating, pct) for rating in ratings for pct in VOLTAGE_DROOPS_PCT):
            setpoint = _setpoint_pu(kva / rating, draft.start_pu[bus["name"]], pct)
            if abs(setpoint) < 0.98:
                rating_kva, droop_pct = rating, pct
                setpoints = {"p_kw": round(setpoint.real * rating, 4), "q_kvar": round(setpoint.imag * rating, 4)}
                break
    if droop_pct != VOLTAGE_DROOPS_PCT[0]:
        draft.assumed[f"a voltage droop of {droop_pct:g} %, to hold its bus's voltage within its rating"].append(row)
    droop = {"frequency_pct": FREQUENCY_DROOP_PCT, "voltage_pct": droop_pct}
    if not kva:  # it is then free to take its share of an island
        setpoints.pop("p_kw", None)
    return draft.add("inverter", row, bus=bus["name"], rating_kva=rating_kva, droop=droop, **setpoints)


def _setpoint_pu(power_pu: complex, bus_pu: float, droop_pct: float) -> complex:
    current = (power_pu / bus_pu).conjugate()
    terminal = bus_pu + Inverter.model_fields["coupling"].default.per_unit(1.0) * current
    return complex(terminal * current.conjugate() + 100j * (abs(terminal) - 1) / droop_pct)


def _add_grid(draft: Draft, row: Row, solved: Flows | None, tied: bool) -> None:
    bus, voltage_pu = draft.bus(row)["name"], row.number("vm_pu", 1)
    kva, x_over_r = min(1000 * row.number("s_sc_max_mva", STIFF_KVA), STIFF_KVA), 1 / (row.number("rx_max", 0) or 0.1)
    note = f"a short-circuit impedance for {kva:g} kVA, which pandapower's power flow omits"
    if solved and tied:
        z_per_kva = complex(1, x_over_r) / math.hypot(1, x_over_r) / kva
        behind_pu = abs(voltage_pu + z_per_kva * (solved.supplied_kva[bus] / voltage_pu).conjugate())
        voltage_pu = min(max(behind_pu, 0.8), 1.2)
        note += f"; {voltage_pu:.4f} pu behind it " + ("gives" if voltage_pu == behind_pu else "cannot give") + " vm_pu"
    draft.add("grid", row, bus=bus, short_circuit_kva=kva, x_over_r=x_over_r, voltage_pu=voltage_pu, closed=tied)
    if kva < STIFF_KVA:
        draft.assumed[note].append(row)
    if not tied:
        draft.assumed["its breaker is open, so that the plant is an island"].append(row)
