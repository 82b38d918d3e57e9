"""Starts, stops and trips the diesel sets."""

import cmath
import math
from collections.abc import Sequence

import numpy as np

from hil.faults.plant import DieselEvent, DieselStart, DieselTrip
from hil.plant.circuit import DEAD_PU, Circuit, fill
from hil.plant.kernel import SHAFT_LIMIT_PU


class Gensets:
    def __init__(self, circuit: Circuit, tripped: set[str]) -> None:
        """`tripped` is shared with the relays. A new `diesel-start` resets a set's relay."""
        self._circuit, self._tripped = circuit, tripped
        self._excitation = circuit.diesels["emf_set"].copy()
        self._events: dict[int, DieselEvent | None] = {}
        self._ready_s: dict[int, float] = {}  # of the sets that are starting

    def apply(self, active: Sequence[DieselEvent], time_s: float) -> float:
        """Return when to call again."""
        again = math.inf
        for k, diesel in enumerate(self._circuit.spec.diesels):
            event = max((e for e in active if e.hits(diesel.name)), key=lambda e: e.start_s, default=None)
            if isinstance(event, DieselStart) and event is not self._events.get(k):
                self._tripped.discard(diesel.name)
            self._events[k] = event
            tripped = diesel.name in self._tripped or isinstance(event, DieselTrip)
            if not tripped and (isinstance(event, DieselStart) if event else diesel.running):
                again = min(again, self._run(k, time_s))
            else:
                again = min(again, self._stop(k, time_s, at_once=tripped))
        return again

    def _run(self, k: int, time_s: float) -> float:
        circuit, diesel, record = self._circuit, self._circuit.spec.diesels[k], self._circuit.diesels[k]
        record["ceiling_rate"] = 1 / diesel.ramp_s
        if not circuit.branches["closed"][record["branch"]]:
            if time_s < (ready_s := self._ready_s.setdefault(k, time_s + diesel.start_delay_s)):
                return ready_s
            del self._ready_s[k]
            self._synchronise(k)
        return math.inf

    def _stop(self, k: int, time_s: float, at_once: bool) -> float:
        circuit, diesel, record = self._circuit, self._circuit.spec.diesels[k], self._circuit.diesels[k]
        self._ready_s.pop(k, None)
        if record["ceiling_rate"] >= 0:
            fill(record, ceiling=max(record["shaft"], 0.0), ceiling_rate=-1 / diesel.ramp_s)
        if at_once or record["ceiling"] < 1e-6:
            circuit.branches["closed"][record["branch"]] = 0
        if not circuit.branches["closed"][record["branch"]]:
            return math.inf
        return time_s - float(record["ceiling"] / record["ceiling_rate"])

    def _synchronise(self, k: int) -> None:
        """Close at no load, at the speed, angle and voltage of the bus; onto a dead bus, at the set's own."""
        circuit, record = self._circuit, self._circuit.diesels[k]
        stator, ders, labels = circuit.branches[record["branch"]], circuit.inverters, circuit.islands()
        stators, island = circuit.branches[circuit.diesels["branch"]], labels[stator["b"]]
        speeds = np.r_[
            ders["slip"][(labels[ders["bus"]] == island) & (ders["running"] == 1)] / circuit.clock["nominal_rad_s"][0],
            circuit.diesels["speed"][(labels[stators["b"]] == island) & (stators["closed"] == 1)],
        ]
        v = circuit.buses["v"][stator["b"]]
        dead = abs(v) < DEAD_PU
        emf = record["v_set"] if dead else v
        fill(record, speed=speeds.mean() if len(speeds) else 0.0, angle=cmath.phase(emf), emf=abs(emf))
        fill(record, emf_set=abs(emf) if record["regulator_ki"] else self._excitation[k])
        fill(record, ceiling=SHAFT_LIMIT_PU if dead else 0.0)  # a dead bus's load cannot wait
        at_rest = "p shaft throttle load_angle box box_rate valve lagged delayed delayed_rate"
        fill(record, **dict.fromkeys(at_rest.split(), 0.0))
        fill(stator, closed=1, emf=emf, i=0, i_old=0)
