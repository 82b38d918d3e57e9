"""The stages of the units' own protection, and of load shedding, which the kernel times."""

import math
from typing import Any

import numpy as np

from hil.plant.circuit import Circuit
from hil.plant.kernel import LIMIT_SHIFT_PU
from hil.plant.records import RELAY

ABOVE, BELOW = 1, -1
SPEED_TRIP_PCT = 20.0


def relay_table(circuit: Circuit) -> Any:
    spec, ders, sets, loads, pvs = circuit.spec, circuit.inverters, circuit.diesels, circuit.loads, circuit.pvs
    place, relays = circuit.place, []

    def add(table: Any, k: int, armed_at: int, stages: list[tuple[str, int, float, float]]) -> None:
        """A stage is a field, a side, a level and a delay. Those of a load trip one by one, each with its own bit."""
        for number, (signal, *setting) in enumerate(stages):
            bit = 1 << number if table is loads else 1
            relays.append((place(table, k, signal), armed_at, place(table, k, "tripped"), bit, *setting, 0.0))

    spent = 0.999 * LIMIT_SHIFT_PU * circuit.nominal_rad_s
    for k, der in enumerate(spec.ders):
        if der.battery:  # no other source takes over, however far the limit loop shifts the frequency
            add(ders, k, place(ders, k, "running"), [("p_over", ABOVE, spent, 0), ("p_under", ABOVE, spent, 0)])
    for k, diesel in enumerate(spec.diesels):
        closed_at = place(circuit.branches, sets["branch"][k], "closed")
        if reverse := diesel.reverse_power:
            add(sets, k, closed_at, [("p", BELOW, -reverse.pct / 100, reverse.delay_s)])
        if speed := (diesel.speed_trip_pct or SPEED_TRIP_PCT * diesel.detailed) / 100:
            add(sets, k, closed_at, [("speed", BELOW, -speed, 0), ("speed", ABOVE, speed, 0)])
    for k, load in enumerate(spec.loads):
        if stages := [("slip", BELOW, math.tau * (s.below_hz - spec.nominal_hz), s.delay_s) for s in load.shedding]:
            add(loads, k, place(loads, k, "watched"), stages)
    for k, pv in enumerate(spec.pvs):
        if ride := pv.ride_through:
            stages = [("size", BELOW, pu, delay_s) for pu, delay_s in ride.under_voltage_pu]
            stages += [("size", ABOVE, pu, delay_s) for pu, delay_s in ride.over_voltage_pu]
            stages += [("slip", BELOW, -math.tau * hz, delay_s) for hz, delay_s in ride.under_frequency_hz]
            stages += [("slip", ABOVE, math.tau * hz, delay_s) for hz, delay_s in ride.over_frequency_hz]
            add(pvs, k, place(pvs, k, "in_service"), stages)
    return np.array(relays, RELAY)
