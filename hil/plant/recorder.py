"""The trace. Each column is one word of the circuit's memory, which the kernel copies at every row."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hil.faults.base import Fault
from hil.faults.plant import GridTie
from hil.plant.circuit import Circuit
from hil.plant.protocol import TRACE_STEP_S, Trace

_BUFFER_ROWS = 256


class Recorder:
    def __init__(self, circuit: Circuit, faults: Sequence[Fault]) -> None:
        self._ders, self._base_kva, self._filled = len(circuit.inverters), circuit.base_kva, circuit.clock["rows"]
        fields, rows = ("hz", "voltage", "running", "island", "tied", "supplied"), np.arange(self._ders)
        places = [circuit.place(circuit.inverters, rows, field) for field in fields]
        columns = list(_columns(circuit, faults))
        self._headings, self._scales = [each[0] for each in columns], np.array([each[2] for each in columns])[:, None]
        self.taps = np.concatenate([*places, places[-1] + 1, np.array([each[1] for each in columns], np.int64)])
        self.buffer = np.zeros((_BUFFER_ROWS, len(self.taps)))
        self._blocks, self._rows_taken = [circuit.memory[self.taps][None]], 0

    def drain(self) -> None:
        """Make room in the kernel's buffer."""
        self._blocks.append(self.buffer[: self._filled[0]].copy())
        self._filled[0] = 0

    def take(self) -> Trace:
        self.drain()
        rows, self._blocks, count, kva = np.concatenate(self._blocks), [], self._ders, self._base_kva
        time_s = (self._rows_taken + np.arange(len(rows))) / round(1 / TRACE_STEP_S)
        self._rows_taken += len(rows)
        hz, pu, running, island, tied, p, q = (rows[:, k * count : (k + 1) * count] for k in range(7))
        plant = dict(zip(self._headings, np.multiply(rows[:, 7 * count :].T, self._scales, order="C"), strict=True))
        return Trace(time_s, hz.copy(), pu.copy(), p * kva, q * kva, running == 1, island.astype(int), tied == 1, plant)


def _columns(circuit: Circuit, faults: Sequence[Fault]) -> Iterator[tuple[str, int, float]]:
    """The heading, the place and the scale of each column of the rest of the plant."""
    spec, kva, place, branches = circuit.spec, circuit.base_kva, circuit.place, circuit.branches
    ders, index = circuit.inverters, circuit.branch_index

    def source(name: str, table: Any, k: int, flag: str, field: str) -> Iterator[tuple[str, int, float]]:
        yield f"{name}.p_kw", place(table, k, "supplied"), kva
        yield f"{name}.q_kvar", place(table, k, "supplied") + 1, kva
        yield f"{name}.{flag}", place(table, k, field), 1

    for diesel in spec.diesels:
        yield from source(diesel.name, branches, index[diesel.name], "running", "closed")
    for k, pv in enumerate(spec.pvs):
        yield from source(pv.name, circuit.pvs, k, "running", "live")
    # A grid that only a fault brings is called "grid", if that name is free.
    name_is_free = all(element.name != "grid" for element in (*spec.branches, *spec.shunts))
    if spec.grids or (name_is_free and any(isinstance(fault, GridTie) for fault in faults)):
        yield from source(spec.grids[0].name if spec.grids else "grid", branches, len(branches) - 1, "closed", "closed")
    for k, load in enumerate(spec.loads):
        yield f"{load.name}.voltage_pu", place(circuit.loads, k, "size"), 1
    batteries = [(k, der.name) for k, der in enumerate(spec.ders) if der.battery]
    for k, name in batteries:
        yield f"{name}.soc_pct", place(ders, k, "soc"), 1
        yield f"{name}.charge_limit_kw", place(ders, k, "p_low"), -kva
        yield f"{name}.discharge_limit_kw", place(ders, k, "p_high"), kva
    switching = [fault for fault in faults if fault.aimed_at in ("branch", "tie")]
    shown = [b.name for b in (*spec.lines, *spec.transformers) if any(fault.hits(b.name) for fault in switching)]
    for name in (*shown, *spec.breakers):
        yield f"{name}.closed", place(branches, index[name], "closed"), 1
    for name in (*shown, *spec.breakers, *(grid.name for grid in spec.grids)):
        yield f"{name}.waiting", place(branches, index[name], "waiting"), 1
    yield from ((f"{name}.tripped", place(ders, k, "tripped"), 1) for k, name in batteries)
    for table, kind in ((circuit.diesels, "diesel"), (circuit.pvs, "pv")):
        yield from ((f"{name}.tripped", place(table, k, "tripped"), 1) for k, name in enumerate(spec.names(kind)))
    for k, load in enumerate(spec.loads):
        if load.shedding:
            yield f"{load.name}.shed_pct", place(circuit.loads, k, "shed_pct"), 1
