"""Starts, stops and trips a diesel set."""

import cmath
import math
from collections.abc import Sequence

import numpy as np

from hil.faults.base import Fault
from hil.faults.plant import DieselEvent, DieselStart, DieselTrip
from hil.plant.circuit import DEAD_PU, Circuit, fill
from hil.plant.kernel import SHAFT_LIMIT_PU


class Genset:
    def __init__(self, circuit: Circuit, index: int) -> None:
        self._circuit, self._index, self._record = circuit, index, circuit.diesels[index]
        self._stator, self._excitation = circuit.branches[self._record["branch"]], self._record["emf_set"]
        self._event: DieselEvent | None = None
        self._ready_s = math.inf  # when it will have started

    def apply(self, active: Sequence[Fault], time_s: float) -> float:
        """Return when to call again. A new `diesel-start` resets the set's relay."""
        diesel, record, stator = self._circuit.spec.diesels[self._index], self._record, self._stator
        events = [fault for fault in active if isinstance(fault, DieselEvent) and fault.hits(diesel.name)]
        event = max(events, key=lambda event: event.start_s, default=None)
        if isinstance(event, DieselStart) and event is not self._event:
            record["tripped"] = 0
        self._event, tripped = event, record["tripped"] or isinstance(event, DieselTrip)
        if not tripped and (isinstance(event, DieselStart) if event else diesel.running):
            record["ceiling_rate"] = 1 / diesel.ramp_s
            if not stator["closed"] and self._ready_s == math.inf:
                self._ready_s = time_s + diesel.start_delay_s
            if time_s >= self._ready_s:
                self._synchronise()
            return self._ready_s
        self._ready_s = math.inf
        if record["ceiling_rate"] >= 0:
            fill(record, ceiling=max(record["shaft"], 0.0), ceiling_rate=-1 / diesel.ramp_s)
        if tripped or record["ceiling"] < 1e-6:
            stator["closed"] = 0
        return time_s - float(record["ceiling"] / record["ceiling_rate"]) if stator["closed"] else math.inf

    def _synchronise(self) -> None:
        """Close at no load, at the speed, angle and voltage of the bus; onto a dead bus, at the set's own."""
        circuit, record, labels = self._circuit, self._record, self._circuit.islands()
        ders, sets, near = circuit.inverters, circuit.diesels, labels == labels[record["bus"]]
        speeds = np.r_[
            ders["slip"][near[ders["bus"]] & (ders["running"] == 1)] / circuit.nominal_rad_s,
            sets["speed"][near[sets["bus"]] & circuit.stators_closed],
        ]
        v = circuit.buses["v"][record["bus"]]
        dead = abs(v) < DEAD_PU
        emf = record["v_set"] if dead else v
        fill(record, speed=speeds.mean() if len(speeds) else 0.0, angle=cmath.phase(emf), emf=abs(emf))
        fill(record, emf_set=abs(emf) if record["regulator_ki"] else self._excitation)
        fill(record, ceiling=SHAFT_LIMIT_PU if dead else 0.0)  # a dead bus's load cannot wait
        at_rest = "p shaft throttle load_angle box box_rate valve lagged delayed delayed_rate"
        fill(record, **dict.fromkeys(at_rest.split(), 0.0))
        fill(self._stator, closed=1, emf=emf, i=0, i_old=0)
        self._ready_s = math.inf
