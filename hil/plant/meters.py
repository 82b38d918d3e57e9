"""The points whose phasors can be read: the DERs' terminals first, and then any others that are asked for."""

import math

import numpy as np

from akooc._files.errors import InputError
from akooc._files.hints import nearest
from hil.plant import records
from hil.plant.circuit import Circuit, fill

MAX_WINDOW_S = 0.5


class Meters:
    def __init__(self, circuit: Circuit) -> None:
        self._circuit, ders = circuit, circuit.inverters
        self._step_s = float(circuit.clock["step_s"][0])
        steps = math.ceil(MAX_WINDOW_S / self._step_s)
        self.table, self.history = np.zeros(0, records.METER), np.zeros((steps + 1, 0, 3), np.complex128)
        circuit.clock["head"] = steps
        table = np.zeros(len(ders), records.METER)
        fill(table, v_at=[circuit.place(ders, k, "v") for k in range(len(ders))], base_v=ders["base_v"])
        fill(table, i_at=[circuit.place(ders, k, "i") for k in range(len(ders))], base_a=ders["base_a"])
        self._extend(table, ders["slip"])

    def add(self, bus: str, through: str | None) -> int:
        circuit, spec = self._circuit, self._circuit.spec
        if bus not in circuit.bus_index:
            raise InputError(f"{spec.origin} has no bus named '{bus}'{nearest(bus, circuit.bus_index)}")
        at, base_v = circuit.bus_index[bus], next(b.voltage_v for b in spec.buses if b.name == bus) / math.sqrt(3)
        v_at = circuit.place(circuit.buses, at, "v")
        currents = self._currents_into(bus)
        if through is not None and through not in currents:
            raise InputError(f"{spec.origin}: no branch, diesel set, PV or grid named '{through}' is at bus '{bus}'")
        i_at, gain = (v_at, 0.0) if through is None else currents[through]
        table = np.zeros(1, records.METER)
        fill(table, v_at=v_at, i_at=i_at, base_v=base_v, base_a=gain * 1000 * circuit.base_kva / (3 * base_v))
        self._extend(table, circuit.buses["start_slip"][[at]])
        return len(self.table) - 1

    def add_grid(self) -> int:
        """The utility's own voltage, behind its breaker."""
        circuit, grid = self._circuit, self._circuit.spec.grids[0]
        base_v = next(bus.voltage_v for bus in circuit.spec.buses if bus.name == grid.bus) / math.sqrt(3)
        v_at, table = circuit.place(circuit.branches, len(circuit.branches) - 1, "emf"), np.zeros(1, records.METER)
        fill(table, v_at=v_at, i_at=v_at, base_v=base_v, base_a=0.0)
        self._extend(table, np.zeros(1))
        return len(self.table) - 1

    def _currents_into(self, bus: str) -> dict[str, tuple[int, float]]:
        """By name: where the current is, and what to multiply it by."""
        circuit, spec, branches = self._circuit, self._circuit.spec, self._circuit.branches
        rows = circuit.branch_index | dict(zip((d.name for d in spec.diesels), circuit.diesels["branch"], strict=True))
        currents = {
            name: (circuit.place(branches, k, "i"), gain)
            for name, k in rows.items()
            for end, gain in (("a", -branches["gain"][k]), ("b", 1.0))
            if branches[end][k] == circuit.bus_index[bus]
        }
        pvs = {pv.name: (circuit.place(circuit.pvs, k, "i"), 1.0) for k, pv in enumerate(spec.pvs) if pv.bus == bus}
        return currents | pvs

    def _extend(self, table: np.ndarray, slip: np.ndarray) -> None:
        """Give the new meters a steady past, so that their first window is whole."""
        memory, steps = self._circuit.memory, len(self.history)
        v, i = (memory[table[at]] + 1j * memory[table[at] + 1] for at in ("v_at", "i_at"))
        table["v_seen"] = v
        angle = slip * self._step_s * np.arange(1 - steps, 1)[:, None]
        turned = np.cumsum(np.exp(1j * angle), axis=0)
        past = np.roll(np.stack([turned * v, turned * i, angle], axis=2), self._circuit.clock["head"][0] + 1, axis=0)
        self.table, self.history = np.concatenate([self.table, table]), np.concatenate([self.history, past], axis=1)
