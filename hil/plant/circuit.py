"""A plant file turned into per-unit records, which the power flow fills and the kernel steps."""

import copy
import math
from typing import Any

import numpy as np

from edge.site.fleet import Labels
from hil.plant import records
from hil.plant.elements import Branch, Diesel, Grid, Line, Load, Pv, Transformer
from hil.plant.graph import eliminate, islands
from hil.plant.protocol import TRACE_STEP_S
from hil.plant.spec import Fidelity, PlantSpec

NOISE_STEP_S = 0.001
BREAKER_PU = 1e-5
CORE_X_OVER_R = 10.0
DEAD_PU = 0.1


class Circuit:
    """Its tables are views of `memory`. Branches are the file's, then transformer cores, diesel sets and the grid."""

    def __init__(self, spec: PlantSpec, fidelity: Fidelity, step_s: float) -> None:
        self.spec, self.fidelity, self.step_s, self.dq = spec, fidelity, step_s, fidelity == "dq"
        self.base_kva, self.nominal_rad_s, self.ground = spec.base_kva, math.tau * spec.nominal_hz, len(spec.buses)
        self.pattern = eliminate(self.ground, spec.ends(spec.branches), spec.origin)
        self.bus_index = dict(zip(spec.names("bus"), self.pattern.position, strict=True))
        self.bus_volts = {bus.name: bus.voltage_v for bus in spec.buses}
        self.cores = [transformer for transformer in spec.transformers if transformer.no_load_kvar]
        # Backwards, so that a transformer's name finds its windings and not its core.
        self.branch_index = {each.name: k for k, each in reversed(list(enumerate(self.branch_elements)))}
        layout = [
            ("clock", records.CLOCK, (1,)),
            ("buses", records.BUS, (self.ground,)),
            ("branches", records.BRANCH, (len(self.branch_elements) + (not spec.grids),)),  # a fault may bring a grid
            ("loads", records.LOAD, (len(spec.loads),)),
            ("inverters", records.INVERTER, (len(spec.ders),)),
            ("diesels", records.DIESEL, (len(spec.diesels),)),
            ("pvs", records.PV, (len(spec.pvs),)),
        ]
        self._attach(np.zeros(1, layout))
        fill(self.clock, step_s=step_s, slow_s=step_s, nominal_rad_s=self.nominal_rad_s, dq=self.dq, stale=1)
        fill(self.clock, steps_per_row=round(TRACE_STEP_S / step_s), steps_per_noise=round(NOISE_STEP_S / step_s) or 1)
        self.clock["reactance_rate"] = self.dq * 1.5 / (step_s * self.nominal_rad_s)
        self._add_network()
        self._add_units()

    @property
    def branch_elements(self) -> tuple[Branch | Diesel | Grid, ...]:
        return (*self.spec.branches, *self.cores, *self.spec.diesels, *self.spec.grids)

    @property
    def stators_closed(self) -> Any:
        return self.branches["closed"][self.diesels["branch"]] == 1

    def copy(self) -> "Circuit":
        twin = copy.copy(self)
        twin._attach(self.memory.copy().view(self._layout))
        return twin

    def kernel_arguments(self) -> tuple[Any, ...]:
        """The tables and the solver's arrays, as `kernel.run` takes them."""
        matrix, v = np.zeros(len(self.pattern.rows), complex), np.zeros(self.ground + 1, complex)
        return (self.memory, *self._tables), (self.pattern.columns, self.pattern.rows, matrix, v)

    def place(self, table: Any, row: Any, field: str) -> Any:
        """Where a field of one of the tables is in `memory`, for one row or an array of them."""
        return (table[field].ctypes.data - self.memory.ctypes.data + row * table.itemsize) // 8

    def islands(self) -> Labels:
        """A label for each bus, shared by those that closed branches join."""
        links = self.branches[: len(self.spec.branches)]
        return islands(self.ground, links[["a", "b"]][links["closed"] == 1].tolist())

    def note_islands(self, labels: Labels) -> None:
        """For the trace, which names each DER's island after its first DER."""
        of_ders = labels[self.inverters["bus"]]
        tied = (of_ders == labels[self.utility["b"]]) * self.utility["closed"]
        fill(self.inverters, island=(of_ders[:, None] == of_ders).argmax(axis=1), tied=tied)

    def grid_impedance(self, short_circuit_kva: float, x_over_r: float) -> complex:
        return self.base_kva / short_circuit_kva * complex(1, x_over_r) / math.hypot(1, x_over_r)

    def scheduled_kva(self, element: Load | Pv, time_s: float) -> tuple[complex, complex]:
        """An element's power before any fault, and its change in a second."""
        power = complex(element.p_kw, element.q_kvar)
        if element.name not in self.spec.curves:
            return power, 0j
        p_kw, slope = self.spec.curves[element.name].at(time_s, self.step_s)
        if isinstance(element, Load) and element.p_kw:
            return p_kw * power / element.p_kw, slope * power / element.p_kw
        return complex(p_kw, element.q_kvar), slope

    def _attach(self, whole: Any) -> None:
        self._layout, self.memory = whole.dtype, whole.view(np.float64)
        self._tables: list[Any] = [whole[name][0] for name in whole.dtype.names]
        self.clock, self.buses, self.branches, self.loads, self.inverters, self.diesels, self.pvs = self._tables
        self.utility = self.branches[-1]

    def _add_network(self) -> None:
        spec, base_kva, index = self.spec, self.base_kva, self.bus_index
        fill(self.branches, a=self.ground, slot=self.ground, gain=1.0, z=1.0)
        for record, branch in zip(self.branches, spec.branches, strict=False):
            a, b = index[branch.from_bus], index[branch.to_bus]
            fill(record, a=a, b=b, slot=self.pattern.slots[min(a, b), max(a, b)], closed=branch.closed, z=BREAKER_PU)
            if isinstance(branch, Line):
                base_ohm = self.bus_volts[branch.to_bus] ** 2 / (1000 * base_kva)
                fill(record, z=branch.ohms / base_ohm, charging=branch.charging_siemens * base_ohm / 2)
            elif isinstance(branch, Transformer):
                z = complex(branch.r_pct, branch.x_pct) / 100 * base_kva / branch.rating_kva
                fill(record, z=z, gain=1 / branch.ratio)
                self.buses["conductance"][b] += (branch.no_load_kw - branch.no_load_kvar / CORE_X_OVER_R) / base_kva
        # Some of a core's loss is put in series with its inductance, which would otherwise hold a DC offset for ever.
        for record, core in zip(self.branches[len(spec.branches) :], self.cores, strict=False):
            fill(record, b=index[core.to_bus], z=base_kva / core.no_load_kvar / (1 / CORE_X_OVER_R - 1j), closed=1)
        for capacitor in spec.capacitors:
            self.buses["susceptance"][index[capacitor.bus]] += capacitor.q_kvar / base_kva
        for grid in spec.grids:
            z = self.grid_impedance(grid.short_circuit_kva, grid.x_over_r)
            fill(self.utility, b=index[grid.bus], z=z, emf=grid.voltage_pu, closed=grid.closed)

    def _add_units(self) -> None:
        spec, base_kva, index = self.spec, self.base_kva, self.bus_index
        for record, load in zip(self.loads, spec.loads, strict=True):
            kva = 0 if load.motor else self.scheduled_kva(load, 0.0)[0]
            fill(record, bus=index[load.bus], power=kva / base_kva, **records.load_settings(load))
        self.clock["varying"] = self.loads["recovery_rate"].any()
        for record, der in zip(self.inverters, spec.ders, strict=True):
            fill(record, bus=index[der.bus], **records.inverter_settings(der, base_kva, spec.nominal_hz, self.dq))
        for record, diesel in zip(self.diesels, spec.diesels, strict=True):
            branch, bus = self.branch_index[diesel.name], index[diesel.bus]
            z = complex(diesel.r_pct, diesel.x_pct) / 100 * base_kva / diesel.rating_kva
            fill(self.branches[branch], b=bus, z=z, closed=diesel.running)
            fill(record, bus=bus, branch=branch, **records.diesel_settings(diesel, base_kva, spec.nominal_hz))
        for record, pv in zip(self.pvs, spec.pvs, strict=True):
            power = self.scheduled_kva(pv, 0.0)[0] / base_kva
            fill(record, bus=index[pv.bus], power=power, **records.pv_settings(pv, base_kva, spec.nominal_hz))


def fill(record: Any, **fields: Any) -> None:
    for name, value in fields.items():
        record[name] = value
