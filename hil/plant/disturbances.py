"""Plays a run's plant faults and power profiles on its circuit."""

import cmath
import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from akooc._files.errors import InputError
from hil.faults.base import ALL, Fault
from hil.faults.plant import DerTrip, GridTie, LineOpen, LoadChange, Overload, PlantFault, ShortCircuit
from hil.plant.circuit import Circuit, fill
from hil.plant.elements import Load, Pv
from hil.plant.powerflow import settle_inverters

SYNCHRO_CHECK_S = 0.005
DEAD_PU = 0.1
TIE_STRENGTH, TIE_X_OVER_R = 10.0, 3.0
# The three poles of a breaker clear one by one, each at a zero of its current. Chopping all the current at once would
# give a surge that no real plant sees, so in the dq model a short circuit fades over about half a cycle.
CLEARING_STAGES, CLEARING_STAGE_S, CLEARING_FACTOR = 16, 0.0005, 0.65

F = TypeVar("F", bound=PlantFault)


class Disturbances:
    def __init__(self, circuit: Circuit, faults: Sequence[Fault]) -> None:
        self._circuit, spec = circuit, circuit.spec
        self._faults = [fault for fault in faults if isinstance(fault, PlantFault)]
        for fault in self._faults:
            for name in {fault.target, *getattr(fault, "also", ())} - {ALL, *spec.names(fault.aimed_at)}:
                raise InputError(f"fault[{fault.kind}]: {spec.origin} has no {fault.aimed_at} named '{name}'")
        self._start = circuit.copy()
        self._waiting: dict[int, float] = {}  # open branches that are to close, with their synchro-check angle
        self._tie: GridTie | None = None
        elements: tuple[Load | Pv, ...] = (*spec.loads, *spec.pvs)
        records = zip((*circuit.loads, *circuit.pvs), elements, strict=True)
        self._profiled = [(record, element) for record, element in records if element.profile]
        self._hit = [
            (fault, np.array([fault.hits(load.name) for load in spec.loads], dtype=bool))
            for fault in self._all(LoadChange)
        ]

    def apply(self, time_s: float) -> float:
        """Make the circuit what it is at `time_s`, and return when to call again."""
        circuit = self._circuit
        self._set_powers(time_s)
        again = [
            self._set_short_circuits(time_s),
            self._set_branches(time_s),
            *(fault.next_change(time_s) for fault in self._faults),
            *(curve.next_row(time_s) for curve in circuit.spec.curves.values()),
        ]
        self._set_tie(time_s)
        self._set_inverters(time_s)
        if len(circuit.pvs):  # a grid-following inverter stops in an island that nothing forms
            labels, ders, sources = (
                circuit.islands(),
                circuit.inverters,
                circuit.branches[[*circuit.diesels["branch"], -1]],
            )
            formed = np.r_[ders["bus"][ders["running"] == 1], sources["b"][sources["closed"] == 1]]
            circuit.pvs["live"] = np.isin(labels[circuit.pvs["bus"]], labels[formed])
        fill(circuit.clock, stale=1, varying=circuit.loads["recovery_rate"].any() or circuit.loads["slope"].any())
        return min(again)

    def _all(self, kind: type[F]) -> list[F]:
        return [fault for fault in self._faults if isinstance(fault, kind)]

    def _active(self, kind: type[F], time_s: float) -> list[F]:
        return [fault for fault in self._all(kind) if fault.active(time_s)]

    def _set_powers(self, time_s: float) -> None:
        circuit, base_kva = self._circuit, self._circuit.base_kva
        fill(circuit.loads, power=self._start.loads["power"], slope=0)
        for record, element in self._profiled:
            kva, slope = circuit.scheduled_kva(element, time_s)
            fill(record, power=kva / base_kva, slope=slope / base_kva)
        own, own_slope = circuit.loads["power"].copy(), circuit.loads["slope"].copy()
        for fault, hit in self._hit:
            size = hit * (np.abs(self._start.loads["power"]) + 1e-12)
            change = hit * fault.fraction * own + size / size.sum() * complex(fault.p_kw, fault.q_kvar) / base_kva
            level, growth = fault.level(time_s)
            circuit.loads["power"] += level * change
            circuit.loads["slope"] += growth * change + level * hit * fault.fraction * own_slope
        if (overloads := self._active(Overload, time_s)) and own.sum():
            asked = max(fault.loading_pu for fault in overloads) * circuit.spec.capacity_kva / base_kva
            circuit.loads["power"] += own * max(asked / abs(own.sum()) - 1, 0)

    def _set_short_circuits(self, time_s: float) -> float:
        circuit, again = self._circuit, math.inf
        circuit.buses["fault"] = 0
        for fault in self._all(ShortCircuit):
            strength = float(fault.active(time_s))
            if circuit.clock["dq"][0] and 0 <= time_s - fault.end_s < CLEARING_STAGES * CLEARING_STAGE_S:
                stage = (time_s - fault.end_s) // CLEARING_STAGE_S + 1
                strength, again = CLEARING_FACTOR**stage, min(again, fault.end_s + stage * CLEARING_STAGE_S)
            buses = [bus for name, bus in circuit.bus_index.items() if fault.hits(name)]
            circuit.buses["fault"][buses] += strength / fault.resistance_pu
        return again

    def _set_branches(self, time_s: float) -> float:
        circuit, opened = self._circuit, set()
        for fault in self._active(LineOpen, time_s):
            for name, k in circuit.branch_index.items():
                if fault.hits(name) and self._start.branches["closed"][k]:
                    opened.add(k)
                    self._waiting[k] = math.radians(fault.max_angle_deg)
                    circuit.branches["closed"][k] = 0
        for k in sorted(self._waiting.keys() - opened):
            if self._in_step(k, self._waiting[k]):
                circuit.branches["closed"][k] = 1
                del self._waiting[k]
        if self._all(LineOpen):
            circuit.charge_buses()
        return time_s + SYNCHRO_CHECK_S if self._waiting.keys() - opened else math.inf

    def _in_step(self, k: int, max_angle: float) -> bool:
        """Whether a branch may close: within one island, onto a dead bus, or near enough in phase."""
        circuit, branch = self._circuit, self._circuit.branches[k]
        if branch["closed"]:
            return True
        if branch["a"] == circuit.ground:
            near = branch["emf"]
        elif len(set(circuit.islands()[[branch["a"], branch["b"]]])) == 1:
            return True
        else:
            near = circuit.buses["v"][branch["a"]]
        far = circuit.buses["v"][branch["b"]]
        return min(abs(near), abs(far)) < DEAD_PU or abs(cmath.phase(near / far)) <= max_angle

    def _set_tie(self, time_s: float) -> None:
        """There is one utility, so a tie that begins while another is closed waits for that one to end."""
        circuit, utility, home = self._circuit, self._circuit.utility, self._start.utility
        if self._tie and not self._tie.active(time_s):
            fill(utility, closed=0, slip=0.0, b=home["b"], z=home["z"], emf=home["emf"])
            self._tie = None
        if utility["closed"] or not (ties := self._active(GridTie, time_s)):
            return
        tie = self._tie = ties[0]
        spec, grid = circuit.spec, next(iter(circuit.spec.grids), None)
        bus = circuit.bus_index[tie.target if tie.target != ALL else grid.bus if grid else spec.buses[0].name]
        kva = tie.short_circuit_kva or (grid.short_circuit_kva if grid else TIE_STRENGTH * spec.capacity_kva)
        emf = cmath.rect(tie.voltage_pu or (grid.voltage_pu if grid else 1.0), cmath.phase(circuit.buses["v"][bus]))
        z = circuit.grid_impedance(kva, grid.x_over_r if grid else TIE_X_OVER_R)
        fill(utility, closed=1, b=bus, z=z, emf=emf, slip=math.tau * tie.offset_hz)

    def _set_inverters(self, time_s: float) -> None:
        trips = self._active(DerTrip, time_s)
        for k, der in enumerate(self._circuit.spec.ders):
            running = not any(trip.hits(der.name) for trip in trips)
            if running and not self._circuit.inverters["running"][k]:
                self._synchronise(k)
            self._circuit.inverters["running"][k] = running

    def _synchronise(self, k: int) -> None:
        """Match the bus at no load. The power filters start where the droop gives the bus's frequency and voltage."""
        circuit, der, start = self._circuit, self._circuit.inverters[k], self._start.inverters[k]
        labels, others = circuit.islands(), circuit.inverters[self._circuit.inverters["running"] == 1]
        slips = others["slip"][labels[others["bus"]] == labels[der["bus"]]]
        slip, v = float(slips.mean()) if len(slips) else 0.0, circuit.buses["v"][der["bus"]]
        angle = math.remainder(cmath.phase(v) - der["angle_set"], math.tau) if abs(v) > DEAD_PU else 0.0
        settle_inverters(circuit, der, v, 0j, slip)
        fill(der, angle=angle, p_set=start["p_set"], q_set=start["q_set"])
        der["p"] = start["p_set"] - (slip + der["angle_leak"] * angle) / der["frequency_droop"]
        der["q"] = start["q_set"] + (1 - abs(v)) / der["voltage_droop"]
