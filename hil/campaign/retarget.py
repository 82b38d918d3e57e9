"""Moving a scenario to another plant: its DERs, loads, buses, branches, sizes and limits follow that plant."""

import copy
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from akooc._files.tables import Tables
from akooc._files.toml import validate
from edge.site.events import EventName
from hil.faults import KINDS
from hil.faults.base import ALL
from hil.plant.build import steady_state
from hil.plant.elements import Diesel, Inverter
from hil.plant.graph import islands
from hil.plant.spec import PlantSpec
from hil.scenario.equipment import Devices, dotted, fault_targets, instruments_of, overlaid, plant_devices
from hil.scenario.file import Scenario

MAX_BRANCHES_FOR_PAIRS = 40  # in a larger plant, islands are made by opening one branch only
ISLAND_LOADING_PU = 0.9  # the most that an island's loads may ask of its sources

Names = dict[str, str]


class NotApplicableError(Exception):
    """The plant lacks what the scenario tests. The message says what."""


def retargeted(scenario: Scenario, plant: PlantSpec) -> Tables:
    """The settings that make a scenario ask of `plant` what it asks of its own. They leave out the key `plant`."""
    own, tables = scenario.spec, copy.deepcopy(scenario.tables)
    faults: list[Tables] = tables.get("fault", [])
    kinds: set[str] = {kind.aimed_at for kind in KINDS.values()}
    if all(set(own.names(kind)) == set(plant.names(kind)) for kind in kinds):
        names = {kind: {name: name for name in own.names(kind)} for kind in kinds}
    elif tables.get("plant_set"):
        raise NotApplicableError(f"it changes equipment of its own plant, {own.name}")
    else:
        names = {kind: dict(zip(own.names(kind), plant.names(kind), strict=False)) for kind in kinds}
        names |= _counterparts(scenario, plant)
        names["reading"] = names["meter"] = names["der"] | names["diesel"] | names["load"]
        _check_expectations(scenario, plant)
    size = _size_factor(own, plant)
    tables["fault"] = _faults(faults, names, own, plant, size)

    limits = tables.get("limits", {})
    for window in (*limits.get("band", ()), *limits.get("bumpless", ()), *tables.get("expect", ())):
        if "der" in window:
            window["der"] = names["der"][window["der"]]
        if "at" in window:
            window["at"] = _counterpart(window["at"], names["load"] | names["branch"], plant)
    factors = {"hz": plant.nominal_hz / own.nominal_hz, "kw": size, "kvar": size}
    for band in limits.get("band", ()):
        _scale(band, ("min", "max"), factors.get(band["quantity"].rpartition("_")[2], 1))
    for key in limits.keys() & {"frequency_min_hz", "frequency_max_hz"}:
        bounds = limits[key] = limits[key] if isinstance(limits[key], dict) else {"max": limits[key]}
        _scale(bounds, ("min", "max"), factors["hz"])
    for key in ("pmus", "inverters", "site"):
        if by_der := tables.get(key, {}).get("der"):
            tables[key]["der"] = {names["der"].get(name, name): table for name, table in by_der.items()}
    if by_name := (meters := tables.get("meters", {})).get("der"):
        meters["der"] = {_counterpart(name, names["meter"], plant): table for name, table in by_name.items()}
    if "frequency" in meters:
        meters["frequency"] = names["der"][meters["frequency"]]
    if plant.meters or scenario.instruments:
        _check_instruments(tables, plant)
    return {key: value for key, value in tables.items() if value != scenario.tables.get(key, [])}


def _check_instruments(tables: Tables, plant: PlantSpec) -> None:
    path = Path(plant.origin)
    instruments = instruments_of(validate(Devices, overlaid(plant_devices(plant, path), tables), path), plant, path)
    for fault in tables["fault"]:
        kind, target = KINDS[fault["kind"].lower()], fault.get("target", ALL)
        hit = [name for name in fault_targets(kind, plant, instruments) if target in (ALL, name)]
        if kind.where in ("pmu", "link", "meter") and not hit:
            raise NotApplicableError(f"the plant has no instrument for its {fault['kind']}")


def _check_expectations(scenario: Scenario, plant: PlantSpec) -> None:
    expected = [expect.event for expect in scenario.expectations if not expect.absent]
    if (EventName.OSCILLATION,) in expected:
        raise NotApplicableError(f"its delay and its pulses are tuned to make {scenario.spec.name} oscillate")
    unread = any(fault.kind == "inverter-silent" for fault in scenario.faults)
    if (EventName.PMU_DISAGREES,) in expected and unread and len(plant.ders) < 3:
        raise NotApplicableError("without the inverter's own readings, it takes 3 inverters to outvote a PMU")


def _scale(table: Tables, keys: Sequence[str], factor: float) -> None:
    if factor != 1:
        table |= {key: float(f"{table[key] * factor:.6g}") for key in keys if key in table}


def _size_factor(own: PlantSpec, plant: PlantSpec) -> float:
    """Changes of load follow the DERs' ratings, and shrink on a plant that has clearly less room left for them."""
    ratings = [sum(der.rating_kva for der in spec.ders) for spec in (own, plant)]
    used = [steady_state(spec).inverters for spec in (own, plant)]
    room = [
        rating - spec.base_kva * abs(complex(max(ders["p"].sum(), 0), ders["q"].sum()))
        for rating, spec, ders in zip(ratings, (own, plant), used, strict=True)
    ]
    by_rating, by_room = ratings[1] / ratings[0], room[1] / room[0]
    if by_room <= 0:
        raise NotApplicableError("the plant's inverters are at their rating from the start")
    return float(by_room if by_room < 0.9 * by_rating else by_rating)


def _faults(faults: list[Tables], names: dict[str, Names], own: PlantSpec, plant: PlantSpec, size: float) -> list[Any]:
    moved: list[Tables] = []
    left = {load.name: {"p_kw": load.p_kw, "q_kvar": load.q_kvar} for load in plant.loads}
    for fault in faults:
        kind = KINDS[fault["kind"].lower()].aimed_at
        if kind != "site" and not plant.names(kind):
            raise NotApplicableError(f"the plant has no {kind} for its {fault['kind']}")
        if fault.get("target", ALL) != ALL:
            fault["target"] = _counterpart(fault["target"], names.get(kind, {}), plant)
        if "also" in fault:
            fault["also"] = sorted({names["load"][name] for name in fault["also"]} - {fault.get("target")})
        if "set" in fault:
            fault["set"] = {_renamed(key, names, plant): value for key, value in dotted(fault["set"]).items()}
        if kind == "load":
            _scale(fault, ("p_kw", "q_kvar"), size)
            for key, has in left.get(fault.get("target", ALL), {}).items():
                if key in fault and not fault.get("also"):
                    fault[key] = max(fault[key], -max(has, 0.0))  # a load can lose no more than it has
                    left[fault["target"]][key] += 0 if "duration_s" in fault else fault[key]
        _scale(fault, ("short_circuit_kva",), plant.capacity_kva / own.capacity_kva)
        # Where one branch does what two did, the first of them says when it closes again.
        if kind != "branch" or not any(f["kind"] == fault["kind"] and f["target"] == fault["target"] for f in moved):
            moved.append(fault)
    return moved


def _renamed(key: str, names: dict[str, Names], plant: PlantSpec) -> str:
    """A dotted key, such as `inverters.der.NAME.lags_s` or `plant.diesel.NAME.droop_pct`."""
    parts = key.split(".")
    if len(parts) > 3 and (parts[0] == "plant" or parts[1] == "der"):
        parts[2] = _counterpart(parts[2], names.get("der" if parts[1] == "inverter" else parts[1], {}), plant)
    return ".".join(parts)


def _counterpart(name: str, names: Names, plant: PlantSpec) -> str:
    if name not in names and name not in {element.name for element in (*plant.shunts, *plant.branches)}:
        raise NotApplicableError(f"the plant has nothing in the place of '{name}'")
    return names.get(name, name)


def _counterparts(scenario: Scenario, plant: PlantSpec) -> dict[str, Names]:
    """DERs pair off from the smallest, loads from the largest, and a bus goes with what stands at it."""
    own = scenario.spec
    opened = [f.target for f in scenario.faults if f.kind == "line-open" and f.target in _closed(own)]
    branches, apart, others_apart = _opening(own, opened, plant)
    hit = {fault.target for fault in scenario.faults if fault.aimed_at == "der"} - {ALL}
    if len(hit) >= len(plant.ders):
        raise NotApplicableError(
            f"it needs {len(hit) + 1} inverters, so that one stays sound; the plant has {len(plant.ders)}"
        )
    mine = sorted(own.ders, key=lambda der: (der.name not in apart, der.name not in hit, der.rating_kva))
    theirs = sorted(plant.ders, key=lambda der: (der.name not in others_apart, der.rating_kva))
    ders = list(zip(mine, itertools.cycle(theirs)))
    by_size = (sorted(spec.loads, key=lambda load: -load.p_kw) for spec in (own, plant))
    loads = list(zip(next(by_size), itertools.cycle(next(by_size))))
    buses = dict.fromkeys(own.names("bus"), theirs[-1].bus)
    buses |= {a.bus: b.bus for a, b in ders} | {a.bus: b.bus for a, b in loads}
    grids = {a.name: b.name for a, b in zip(own.grids, plant.grids, strict=False)}
    return {
        "der": {a.name: b.name for a, b in ders},
        "load": {a.name: b.name for a, b in loads},
        "bus": buses,
        "branch": branches | grids,
    }


def _opening(own: PlantSpec, opened: list[str], plant: PlantSpec) -> tuple[Names, set[str], set[str]]:
    """Branches whose opening does the like, and on each plant the DERs that it cuts off from the rest."""
    if not opened:
        return {}, set(), set()
    if len(mine := parts_without(own, opened)) == len(parts_without(own, ())):
        spare = next(
            (name for name in _closed(plant) if len(parts_without(plant, [name])) == len(parts_without(plant, ()))),
            None,
        )
        if spare is None:
            raise NotApplicableError("it opens a line of a loop, and the plant has no loop")
        return dict.fromkeys(opened, spare), set(), set()
    apart = min((_ders_in(own, part) for part in mine), key=len)
    splits = [(cut, min((_ders_in(plant, part) for part in parts), key=len)) for cut, parts in _splits(plant)]
    if not splits:
        raise NotApplicableError(
            "no branch splits the plant into two islands that each have an inverter and can carry their load"
        )
    cut, others_apart = min(splits, key=lambda each: (abs(len(each[1]) - len(apart)), len(each[0])))
    return dict(zip(opened, itertools.cycle(cut))), apart, others_apart


def _splits(plant: PlantSpec) -> Iterator[tuple[tuple[str, ...], list[set[str]]]]:
    closed, whole = _closed(plant), len(parts_without(plant, ()))
    bridges = [name for name in closed if len(parts_without(plant, [name])) > whole]
    in_loops = [name for name in closed if name not in bridges] if len(closed) <= MAX_BRANCHES_FOR_PAIRS else []
    for cut in (*((name,) for name in bridges), *itertools.combinations(in_loops, 2)):
        parts = parts_without(plant, cut)
        if len(parts) > whole and all(_ders_in(plant, part) and _carries_its_load(plant, part) for part in parts):
            yield cut, parts


def _closed(spec: PlantSpec) -> list[str]:
    return [branch.name for branch in spec.branches if branch.closed]


def parts_without(spec: PlantSpec, opened: Sequence[str]) -> list[set[str]]:
    """The buses of each island."""
    links = spec.ends(branch for branch in spec.branches if branch.closed and branch.name not in opened)
    parts: dict[int, set[str]] = {}
    for name, label in zip(spec.names("bus"), islands(len(spec.buses), links).tolist(), strict=True):
        parts.setdefault(label, set()).add(name)
    return list(parts.values())


def _ders_in(spec: PlantSpec, buses: set[str]) -> set[str]:
    return {der.name for der in spec.ders if der.bus in buses}


def _carries_its_load(spec: PlantSpec, buses: set[str]) -> bool:
    asked = abs(sum(complex(load.p_kw, load.q_kvar) for load in spec.loads if load.bus in buses))
    sources: tuple[Inverter | Diesel, ...] = (*spec.ders, *spec.diesels)
    return asked <= ISLAND_LOADING_PU * sum(source.rating_kva for source in sources if source.bus in buses)
