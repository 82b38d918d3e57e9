"""The points whose phasors can be read: the DERs' terminals first, and then any others that are asked for."""

import math
from typing import Any

import numpy as np

from hil.plant.circuit import Circuit, fill
from hil.plant.records import METER

MAX_WINDOW_S = 0.5


class Meters:
    def __init__(self, circuit: Circuit) -> None:
        self._circuit, ders, rows = circuit, circuit.inverters, np.arange(len(circuit.inverters))
        steps = circuit.clock["head"] = math.ceil(MAX_WINDOW_S / circuit.step_s)
        self.table, self.history = np.zeros(0, METER), np.zeros((steps + 1, 0, 3), complex)
        volts = np.array([der.voltage_v for der in circuit.spec.ders])
        self.add(circuit.place(ders, rows, "v"), circuit.place(ders, rows, "i"), volts, ders["slip"])

    def add(self, v_at: Any, i_at: Any, volts: Any, slip: Any) -> None:
        """One meter or an array of them, with a steady past, so that the first window is whole. `i_at` may be None."""
        circuit, table, base_v = self._circuit, np.zeros(np.size(v_at), METER), volts / math.sqrt(3)
        fill(table, v_at=v_at, i_at=v_at, base_v=base_v)
        if i_at is not None:
            fill(table, i_at=i_at, base_a=1000 * circuit.base_kva / (3 * base_v))
        v, i = (circuit.memory[table[at]] + 1j * circuit.memory[table[at] + 1] for at in ("v_at", "i_at"))
        table["v_seen"] = v
        angle = slip * circuit.step_s * np.arange(1 - len(self.history), 1)[:, None]
        turned = np.cumsum(np.exp(1j * angle), axis=0)
        past = np.stack([turned * v, turned * i, angle], axis=2)
        self.table, self.history = np.concatenate([self.table, table]), np.concatenate([self.history, past], axis=1)
