"""The network's own power flow, as pandapower poses it: generators hold their voltage, and the slack has no impedance.

The plant's solver finds it, with an ideal inverter at each bus whose voltage is held. A plant file may state no such
source, and no load that gives power, so those are added unchecked.
"""

from hil.importers.pandapower.draft import Draft
from hil.importers.pandapower.file import Row
from hil.plant.build import steady_state
from hil.plant.elements import Load
from hil.plant.flows import Flows, flows
from hil.plant.powerflow import UnsoundPlantError
from hil.plant.spec import plant_from

_IDEAL = {
    "rating_kva": 1.0,
    "coupling": {"r_pct": 0.0, "x_pct": 0.01},  # it drops a few millionths; with less, a flat start fails
    "droop": {"frequency_pct": 1.0, "voltage_pct": 100.0, "unusual": True},  # so any voltage is within its setpoints
}
_RESERVE = 30  # of an ideal inverter's rating, over all the powers in the network


def solve(draft: Draft, gens: list[Row], stores: list[Row], slack: Row) -> Flows | None:
    """`supplied_kva` has, under the name of each bus that is held, what that takes beyond the stated powers."""
    slack_bus = draft.bus(slack)["name"]
    spec = plant_from(draft.plant() | {"inverter": [{"name": slack_bus, "bus": slack_bus, **_IDEAL}]}, draft.net.path)
    loads = list(spec.loads)
    for row in (*gens, *stores):
        kva = -row.kva().real if row.table == "gen" else row.kva()
        bus = draft.bus(row)["name"]
        loads.append(Load.model_construct(name=str(row), bus=bus, p_kw=kva.real, q_kvar=kva.imag, model="power"))
    rating_kva = _RESERVE * (draft.demand_kva() + sum(abs(row.kva()) for row in (*gens, *stores)) + 1000)
    held = {}
    for row in (*gens, slack):
        bus = draft.bus(row)["name"]
        keys = {
            "rating_kva": rating_kva,
            "start_voltage_pu": row.number("vm_pu", 1),
            "p_kw": None if row is slack else 0,
        }
        held[bus] = spec.ders[0].model_copy(update={"name": bus, "bus": bus, **keys})
    try:
        return flows(steady_state(spec.model_copy(update={"ders": tuple(held.values()), "loads": tuple(loads)})))
    except UnsoundPlantError:
        draft.left_out["the network's own operating point, as its power flow has no sound solution here"] = []
        return None
