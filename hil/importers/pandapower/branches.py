"""pandapower's lines, switches, impedances and transformers as a plant's branches."""

import cmath
import math
from collections import defaultdict

from hil.importers.pandapower.draft import Draft, Entry
from hil.importers.pandapower.file import Row
from hil.importers.pandapower.loads import add_shunt
from hil.plant.elements import MAX_KVA
from hil.plant.spec import MAX_BREAKERS

SWITCH_OHM = 1e-5
SWITCH_R_OVER_X = 2  # pandapower's default
_LEAST_X_PU = 1e-5  # of a transformer, which cannot have none
_SIDES = ("hv", "mv", "lv")


def add_branches(draft: Draft) -> None:
    switches = draft.net.rows("switch")
    open_ends = defaultdict(set)
    for switch in (switch for switch in switches if not switch.cells.get("closed", True)):
        open_ends[switch.cells.get("et"), switch.number("element")].add(switch.number("bus"))
    for row in draft.usable("line", "from_bus", "to_bus"):
        _add_line(draft, row, open_ends["l", row.index])
    for row in draft.usable("impedance", "from_bus", "to_bus"):
        _add_impedance(draft, row)
    for row in draft.usable("trafo", "hv_bus", "lv_bus"):
        _add_two_windings(draft, row, closed=not open_ends["t", row.index])
    for row in draft.usable("trafo3w", "hv_bus", "mv_bus", "lv_bus"):
        _add_three_windings(draft, row, open_ends["t3", row.index])
    between_buses = [row for row in switches if row.cells.get("et") == "b" and draft.reaches(row, "bus", "element")]
    for row in between_buses:
        ends = _ends(draft.bus(row), draft.bus(row, "element"), bool(row.cells.get("closed", True)))
        if len(between_buses) <= MAX_BREAKERS and not row.number("z_ohm", 0):
            draft.add("breaker", row, **ends)
        else:
            x_ohm = row.number("z_ohm", 0) / math.hypot(1, SWITCH_R_OVER_X)
            draft.add("line", row, **ends, r_ohm=SWITCH_R_OVER_X * x_ohm or SWITCH_OHM, x_ohm=x_ohm)
            draft.assumed["a short line, whose position no PMU reports"].append(row)


def _ends(start: Entry, end: Entry, closed: bool) -> Entry:
    return {"from": start["name"], "to": end["name"], **({} if closed else {"closed": False})}


def _add_line(draft: Draft, row: Row, open_ends: set[float]) -> None:
    length, parallel = row.number("length_km"), row.number("parallel", 1)
    ohms = complex(row.number("r_ohm_per_km"), row.number("x_ohm_per_km")) * length / parallel
    b_us = math.tau * draft.net.nominal_hz * row.number("c_nf_per_km", 0) * 1e-3 * length * parallel
    start, end = draft.bus(row, "from_bus"), draft.bus(row, "to_bus")
    own_us = max(b_us, 0.0) if start["voltage_v"] == end["voltage_v"] else 0.0
    _add_series(draft, row, start, end, ohms, own_us, not open_ends)
    live = [draft.bus(row, side) for side in ("from_bus", "to_bus") if row.number(side) not in open_ends]
    # What the plant's line cannot hold stands at its ends. Open at one end, it still charges from the other.
    rest_us = complex(row.number("g_us_per_km", 0) * length * parallel, -b_us + own_us * (not open_ends))
    for bus in live:
        add_shunt(draft, row, bus, rest_us * 1e-9 * start["voltage_v"] ** 2 / len(live))


def _add_impedance(draft: Draft, row: Row) -> None:
    start, end, base_kva = draft.bus(row, "from_bus"), draft.bus(row, "to_bus"), 1000 * row.number("sn_mva")
    there = complex(row.number("rft_pu"), row.number("xft_pu"))
    if not cmath.isclose(there, complex(row.number("rtf_pu", there.real), row.number("xtf_pu", there.imag))):
        draft.left_out["its other impedance in the reverse direction"].append(row)
    _add_series(draft, row, start, end, there * start["voltage_v"] ** 2 / (1000 * base_kva), 0.0, True)
    for bus, side in ((start, "f"), (end, "t")):
        add_shunt(draft, row, bus, base_kva * complex(row.number(f"g{side}_pu", 0), -row.number(f"b{side}_pu", 0)))


def _add_series(draft: Draft, row: Row, start: Entry, end: Entry, ohms: complex, b_us: float, closed: bool) -> None:
    if start["voltage_v"] != end["voltage_v"]:
        z_pu = ohms * 1000 * MAX_KVA / start["voltage_v"] ** 2
        _add_transformer(draft, row, _ends(start, end, closed), math.inf, z_pu / MAX_KVA, 1.0)
        return
    ohms = _passive(draft, row, ohms) or SWITCH_OHM
    draft.add("line", row, **_ends(start, end, closed), r_ohm=ohms.real, x_ohm=ohms.imag, b_us=b_us)


def _passive(draft: Draft, row: Row, z: complex) -> complex:
    for part, name in ((z.real, "resistance"), (z.imag, "reactance")):
        if part < 0:
            draft.left_out[f"its negative {name}, which is taken as none"].append(row)
    return complex(max(z.real, 0), max(z.imag, 0))


def _add_transformer(
    draft: Draft, row: Row, ends: Entry, rating_kva: float, z_per_kva: complex, ratio: float, core_kva: complex = 0j
) -> None:
    z_per_kva = _passive(draft, row, z_per_kva)
    if rating_kva > MAX_KVA or abs(z_per_kva) * rating_kva > 0.5:  # MATPOWER's "no limit" comes as a huge rating
        rating_kva = float(f"{min(MAX_KVA, 0.1 / (abs(z_per_kva) or 1e-300)):.2g}")
        draft.assumed["a transformer with the same impedance, on a rating that suits it"].append(row)
    z_pu = z_per_kva * rating_kva
    x_pu = max(z_pu.imag, _LEAST_X_PU, min(0.002, z_pu.real / 3.9))
    if x_pu > z_pu.imag + _LEAST_X_PU:
        draft.assumed["more reactance, as a plant's transformer is never nearly pure resistance"].append(row)
    sizes = {"rating_kva": rating_kva, "r_pct": 100 * z_pu.real, "x_pct": 100 * x_pu, "ratio": ratio}
    draft.add("transformer", row, **ends, **sizes, no_load_kw=core_kva.real, no_load_kvar=core_kva.imag)


def _add_two_windings(draft: Draft, row: Row, closed: bool) -> None:
    row, high, low = _at_its_step(draft, row), draft.bus(row, "hv_bus"), draft.bus(row, "lv_bus")
    taps, parallel = _taps(draft, row), row.number("parallel", 1)
    rated_high = 1000 * row.number("vn_hv_kv") / high["voltage_v"] * abs(taps["hv"])
    rated_low = 1000 * row.number("vn_lv_kv") / low["voltage_v"] * abs(taps["lv"])
    rating_kva = 1000 * row.number("sn_mva") * parallel
    z_per_kva = _short_circuit_pu(row, "") * rated_low**2 / rating_kva
    core_kva, ratio = _core_kva(row, rating_kva / parallel) * parallel / rated_low**2, rated_high / rated_low
    # pandapower hangs the core midway along the impedance, and a plant at the low side. That matters if it is large.
    if closed and abs(core_kva * z_per_kva) > 5e-4:
        spread = 1 + z_per_kva * core_kva.conjugate() / 4
        z_per_kva, core_kva = z_per_kva * spread, core_kva / 2 / spread.conjugate()
        add_shunt(draft, row, high, core_kva / ratio**2)
    core_kva = complex(max(core_kva.real, 0), core_kva.imag)
    _add_transformer(draft, row, _ends(high, low, closed), rating_kva, z_per_kva, ratio, core_kva)


def _add_three_windings(draft: Draft, row: Row, open_ends: set[float]) -> None:
    """Three transformers that meet at a new bus."""
    row = _at_its_step(draft, row)
    kva = [1000 * row.number(f"sn_{side}_mva") for side in _SIDES]
    pairs = [_short_circuit_pu(row, f"_{side}") / min(kva[k], kva[(k + 1) % 3]) for k, side in enumerate(_SIDES)]
    legs = [sum(pairs) / 2 - pairs[(k + 1) % 3] for k in range(3)]
    least = complex(min(0, *(leg.real for leg in legs)), min(0, *(leg.imag for leg in legs)))
    if least:  # moved to the other legs, which keeps the impedances from its own winding to the others
        legs = [complex(max(z.real, 0), max(z.imag, 0)) for z in (leg + least for leg in legs)]
        draft.left_out["the negative leg of its star equivalent, so one pair of windings is stiffer"].append(row)
    star = draft.add("bus", Row("star", row.index, {}), voltage_v=draft.bus(row, "hv_bus")["voltage_v"])
    rated_star, taps = 1000 * row.number("vn_hv_kv") / star["voltage_v"], _taps(draft, row)
    for side, leg, rating_kva in zip(_SIDES, legs, kva, strict=True):
        bus, inner = draft.bus(row, f"{side}_bus"), rated_star
        outer = 1000 * row.number(f"vn_{side}_kv") / bus["voltage_v"]
        if row.cells.get("tap_at_star_point"):
            inner /= abs(taps[side])
        else:
            outer *= abs(taps[side])
        core_kva = _core_kva(row, kva[0]) / inner**2 if side == "hv" else 0j
        ends = _ends(bus, star, row.number(f"{side}_bus") not in open_ends)
        _add_transformer(draft, row, ends, rating_kva, leg * inner**2, outer / inner, core_kva)


def _short_circuit_pu(row: Row, side: str) -> complex:
    r_pct, z_pct = row.number(f"vkr{side}_percent"), row.number(f"vk{side}_percent")
    return complex(r_pct, math.copysign(math.sqrt(max(z_pct**2 - r_pct**2, 0)), z_pct)) / 100


def _core_kva(row: Row, rating_kva: float) -> complex:
    core_kw, whole_kva = row.number("pfe_kw", 0), row.number("i0_percent", 0) * rating_kva / 100
    return complex(core_kw, math.sqrt(max(whole_kva**2 - core_kw**2, 0)))


def _at_its_step(draft: Draft, row: Row) -> Row:
    if row.cells.get("tap_dependent_impedance"):
        draft.left_out["the curve of its impedance over its taps"].append(row)
    if not row.cells.get("tap_dependency_table"):
        return row
    return draft.net.at_step(row, "trafo_characteristic_table", row.number("tap_pos"))


def _taps(draft: Draft, row: Row) -> dict[str, complex]:
    """What the tap changers multiply each winding's rated voltage by."""
    taps: dict[str, complex] = defaultdict(lambda: 1)
    shifts = any(row.number(f"shift{side}_degree", 0) for side in ("", "_mv", "_lv"))
    for tap in ("tap", "tap2"):
        side, neutral = str(row.cells.get(f"{tap}_side")), row.number(f"{tap}_neutral", math.nan)
        steps = row.number(f"{tap}_pos", neutral) - neutral
        kind = row.cells.get(f"{tap}_changer_type", "Ideal" if row.cells.get(f"{tap}_phase_shifter") else "Ratio")
        if row.cells.get(f"{tap}_dependency_table"):
            taps[side] *= cmath.rect(row.number("voltage_ratio"), math.radians(row.number("angle_deg", 0)))
        elif abs(steps) > 0 and kind in ("Ratio", "Symmetrical"):
            step = row.number(f"{tap}_step_percent", 0) / 100
            taps[side] *= 1 + cmath.rect(steps * step, math.radians(row.number(f"{tap}_step_degree", 0)))
        elif abs(steps) > 0 and kind == "Ideal":
            shifts = True
        elif abs(steps) > 0 and kind:
            draft.left_out["its tap changer, which is of no known type"].append(row)
    if shifts or any(abs(tap.imag) > 1e-12 for tap in taps.values()):
        draft.left_out["its phase shift, which matters only in a loop"].append(row)
    return taps
