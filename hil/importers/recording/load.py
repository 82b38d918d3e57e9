"""The load of each island, from what its sources gave."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from scipy.ndimage import median_filter

from akooc._files.errors import InputError
from edge.site.events import EventName
from edge.site.fleet import Flags, Floats
from edge.site.guards import CLEAR_S
from hil.importers.recording.draft import Draft
from hil.importers.recording.signals import Signals, filled, refresh_s
from hil.importers.recording.switching import Network
from hil.plant.build import steady_state
from hil.plant.elements import Load, Shunt
from hil.plant.flows import flows

LOAD = "load.csv"

Sources = Mapping[str, tuple[Floats, Flags]]  # the power of each inverter and diesel set, and when it ran


def load_profile(draft: Draft, sources: Sources, parts: Network) -> str:
    """The text of the profile. Loads that are always in one island share a column, by their sizes."""
    signals, spec, time_s = draft.signals, draft.spec, draft.signals.time_s
    if unseen := [name for name, (kw, _) in sources.items() if name in spec.names("der") and np.isnan(kw).any()]:
        raise InputError(f"the recording has no power of {', '.join(unseen)} in this time, so the load is not known")
    groups: dict[bytes, list[Load]] = defaultdict(list)
    for load in (load for load in spec.loads if load.p_kw and not load.motor):
        groups[parts.labels[:, parts.index[load.bus]].tobytes()].append(load)
    if not groups:
        raise InputError(f"{spec.origin}: it needs a [[load]] with some p_kw, to follow the recorded load")
    own_kw = {loads[0].bus: sum(load.p_kw for load in loads) for loads in groups.values()}  # by one of its buses
    circuit = steady_state(spec)
    # The losses, and what the loads draw beyond their stated power because of the voltage.
    beyond_kw = sum(flows(circuit).supplied_kva.values()).real - circuit.loads["power"].real.sum() * circuit.base_kva
    switching = _switching(signals, [parts.state, *(ran for _, ran in sources.values())])
    unsure = switching | parts.tied | signals.stood([EventName.DISTURBANCE])

    columns: dict[str, Floats] = {}
    for loads, (bus, kw) in zip(groups.values(), own_kw.items(), strict=True):
        given_kw, live = _given_kw(draft, bus, sources, parts)
        fed_kw = sum(its_kw * parts.joined(bus, other) for other, its_kw in own_kw.items())
        share = given_kw / fed_kw - beyond_kw / sum(own_kw.values())
        found = filled(time_s, np.where(live & ~unsure, kw * share, np.nan))
        column = "load_kw" if len(groups) == 1 else f"part{len(columns) + 1}_kw"
        columns[column] = np.maximum(median_filter(np.nan_to_num(found, nan=kw), 5, mode="nearest"), 0)  # steps stay
        for load in loads:
            draft.change(load, profile={"file": LOAD, "column": column, "scale": round(load.p_kw / kw, 6)})
            if load.shedding or load.wander_pct:  # the recorded load has both in it
                draft.change(load, shedding=[], wander_pct=0)
    columns = {"load_kw": np.sum(list(columns.values()), axis=0)} | columns
    span = f"{columns['load_kw'].min():.4g} to {columns['load_kw'].max():.4g} kW"
    draft.notes.append(f"The load is {span}, shared in each island by the loads' sizes.")
    if spec.pvs:
        draft.missed.append("The power of PV: it is as the plant file has it, so a cloud or a trip shows as load.")
    layout = "{:.3f}" + ",{:.5g}" * len(columns) + "\n"
    return ",".join(["time_s", *columns]) + "\n" + "".join(map(layout.format, time_s, *columns.values()))


def _given_kw(draft: Draft, bus: str, sources: Sources, parts: Network) -> tuple[Floats, Flags]:
    """By all the sources in the island of this bus, and when one of them formed it."""
    spec, time_s = draft.spec, draft.signals.time_s
    given_kw, live = np.zeros(len(time_s)), np.zeros(len(time_s), dtype=bool)
    forming: tuple[Shunt, ...] = (*spec.ders, *spec.diesels)
    for source in forming:
        (kw, ran), near = sources[source.name], parts.joined(bus, source.bus)
        given_kw, live = given_kw + np.where(near, kw, 0.0), live | (ran & near)
    for pv in (pv for pv in spec.pvs if pv.running):
        curve = spec.curves.get(pv.name)
        given_kw += parts.joined(bus, pv.bus) * (np.interp(time_s, curve.time_s, curve.p_kw) if curve else pv.p_kw)
    return given_kw, live


def _switching(signals: Signals, states: list[np.ndarray]) -> Flags:
    """Around each change, when the instruments show different moments."""
    near, margin_s = np.zeros(len(signals.time_s), dtype=bool), refresh_s(signals.samples) + CLEAR_S
    for at_s in signals.time_s[1:][np.diff(states).any(axis=0)]:
        near |= np.abs(signals.time_s - at_s) < margin_s
    return near
