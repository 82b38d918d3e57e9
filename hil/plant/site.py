"""The part of a site file that follows from the plant: what an engineer would copy from the nameplates."""

import heapq
from collections import defaultdict
from typing import Any

from hil.plant.build import initial_setpoints, steady_state
from hil.plant.elements import Diesel
from hil.plant.graph import islands
from hil.plant.spec import PlantSpec

_LIMITS = {"p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar"}
_LEAST_VOLTAGE_DROOP_PCT = 0.5  # with less, an ordinary error of a voltage transformer moves its whole rating


def site_tables(spec: PlantSpec) -> dict[str, Any]:
    ders = [
        {
            **der.model_dump(include={"name", "rating_kva", "voltage_v", "droop", *_LIMITS}, exclude_defaults=True),
            "fallback_p_kw": round(setpoint.p_w / 1000, 6),
            "fallback_q_kvar": round(setpoint.q_var / 1000, 6),
            "neighbours": neighbours,
        }
        for der, setpoint, neighbours in zip(spec.ders, initial_setpoints(spec), _neighbours(spec), strict=True)
    ]
    tables = {"format": 1, "name": spec.name, "nominal_hz": spec.nominal_hz, "der": ders}
    tables["control"] = {"all_sources_listed": True}
    if spec.diesels:
        tables["genset"] = [_genset(diesel, spec) for diesel in spec.diesels]
    zone = _zones(spec)
    breakers: list[dict[str, Any]] = [
        {
            "name": switch.name,
            "zones": [zone[switch.from_bus], zone[switch.to_bus]],
            "digital": {"channel": switch.name},
        }
        for switch in spec.switches
        if zone[switch.from_bus] != zone[switch.to_bus]
    ]
    # A synchronism check needs slip, which the controller holds only while a breaker that it knows of is open.
    tied = {"digital": {"channel": "ISLANDED"}, "invert": True}
    breakers += [
        {"name": grid.name, "zones": [zone[grid.bus], f"beyond {grid.name}"], **tied}
        for grid in spec.grids
        if grid.sync_check
    ]
    if not breakers:
        return tables
    zoned = [{**table, "zone": zone[der.bus]} for table, der in zip(ders, spec.ders, strict=True)]
    return {**tables, "der": zoned, "breaker": breakers}


def _genset(diesel: Diesel, spec: PlantSpec) -> dict[str, Any]:
    # How far its voltage falls at rated Q. A proportional regulator leaves part of the drop across its reactance.
    droop_pct = diesel.voltage_droop_pct + (0.0 if diesel.regulator_ki else diesel.x_pct / (1 + diesel.regulator_gain))
    governor = "droop" if diesel.droop_pct else "isochronous"
    regulator = "droop" if droop_pct >= _LEAST_VOLTAGE_DROOP_PCT else "constant-voltage"
    table = {
        "name": diesel.name,
        "rating_kva": diesel.rating_kva,
        "governor": "base-load" if diesel.base_load else governor,
        "regulator": "constant-var" if diesel.constant_var else regulator,
        "max_load_pct": 100 * diesel.power_factor,
    }
    # Any branch can open, so only a DER at the same bus is always in its island.
    beside = next((der.name for der in spec.ders if der.bus == diesel.bus), None)
    return {**table, "beside": beside} if beside else table


def _zones(spec: PlantSpec) -> dict[str, str]:
    """Each bus's zone: what stays joined with every breaker open. A zone is named after its first bus."""
    labels = islands(len(spec.buses), spec.ends(b for b in (*spec.lines, *spec.transformers) if b.closed))
    return {bus.name: spec.buses[first].name for bus, first in zip(spec.buses, labels, strict=True)}


def _neighbours(spec: PlantSpec) -> list[list[str]]:
    """Give each bus to the DER that is nearest in impedance. Two DERs are neighbours where their parts touch.

    So the relation is mutual, and joins all the DERs.
    """
    circuit = steady_state(spec)
    labels, branches = circuit.islands(), circuit.branches[: len(spec.branches)][["a", "b", "z", "closed"]].tolist()
    links = [(a, b, abs(z)) for a, b, z, closed in branches if closed or labels[a] != labels[b]]
    links += [(~k, bus, 0.0) for k, bus in enumerate(circuit.inverters["bus"].tolist())]
    joined = defaultdict(list)
    for a, b, length in links:
        joined[a].append((b, length))
        joined[b].append((a, length))
    owner: dict[int, int] = {}
    queue = sorted((0.0, ~k, k) for k in range(len(spec.ders)))
    while queue:
        distance, node, der = heapq.heappop(queue)
        if node not in owner:
            owner[node] = der
            for other, length in joined[node]:
                heapq.heappush(queue, (distance + length, other, der))
    touching = {(owner[a], owner[b]) for a, b, _ in links if owner[a] != owner[b]}
    return [
        [other.name for j, other in enumerate(spec.ders) if (k, j) in touching or (j, k) in touching]
        for k in range(len(spec.ders))
    ]
