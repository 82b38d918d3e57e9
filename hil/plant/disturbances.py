"""Plays a run's plant faults and power profiles on its circuit."""

import cmath
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from edge.site.fleet import Labels
from hil.faults import plant as kinds
from hil.faults.base import ALL, Fault
from hil.plant.circuit import DEAD_PU, Circuit, fill
from hil.plant.elements import Load, Pv
from hil.plant.gensets import Genset
from hil.plant.powerflow import settle_inverters
from hil.plant.switching import Switch

RECONNECT_CHECK_S = 0.1
TIE_STRENGTH, TIE_X_OVER_R = 10.0, 3.0
# The three poles of a breaker clear one by one, each at a zero of its current. Chopping all the current at once would
# give a surge that no real plant sees, so in the dq model a short circuit fades over about half a cycle.
CLEARING_STAGES, CLEARING_STAGE_S, CLEARING_FACTOR = 16, 0.0005, 0.65


class Disturbances:
    def __init__(self, circuit: Circuit, faults: Sequence[Fault]) -> None:
        self._circuit, self._start, spec = circuit, circuit.copy(), circuit.spec
        self._faults = [fault for fault in faults if isinstance(fault, kinds.PlantFault)]
        switching = [fault for fault in faults if isinstance(fault, kinds.LineOpen | kinds.LineClose)]
        self._switches = [Switch(circuit, n) for n in spec.names("branch") if any(f.hits(n) for f in switching)]
        self._gensets = [Genset(circuit, k) for k in range(len(spec.diesels))]
        elements: tuple[Load | Pv, ...] = (*spec.loads, *spec.pvs)
        records = zip((*circuit.loads, *circuit.pvs), elements, strict=True)
        self._profiled = [(record, element) for record, element in records if element.profile]
        self._changes = [fault for fault in faults if isinstance(fault, kinds.LoadChange)]
        hit = np.array([[fault.hits(load.name) for load in spec.loads] for fault in self._changes], float)
        size = hit * (np.abs(circuit.loads["power"]) + 1e-12) if hit.size else hit
        # What each change does to each load in full: a fraction of the load's own power, and a share of a stated one.
        self._fractions = hit.T * [fault.fraction for fault in self._changes]
        self._shares = size.T * [complex(f.p_kw, f.q_kvar) for f in self._changes] / size.sum(-1).clip(1e-12)
        self._active: list[Fault] = []
        self._tie: kinds.GridTie | None = None
        self._due_s = 0.0  # the next change, other than by a synchronism check

    def apply(self, time_s: float) -> float:
        """Make the circuit what it is at `time_s`, and return when to call again. After an alarm, call it at once."""
        due = time_s + self._circuit.step_s >= self._due_s or self._circuit.clock["alarm"][0]
        if due or any(switch.close_in_step(time_s) for switch in self._switches):
            self._due_s = self._set_all(time_s)
        self._circuit.clock["stale"] = 1
        return min([self._due_s, *(time_s + switch.check_s for switch in self._switches if switch.record["waiting"])])

    def _set_all(self, time_s: float) -> float:
        circuit, self._active = self._circuit, [fault for fault in self._faults if fault.active(time_s)]
        self._set_powers(time_s)
        for switch in self._switches:
            switch.take_orders(self._active)
        for switch in self._switches:
            switch.close_in_step(time_s)
        again = [genset.apply(self._active, time_s) for genset in self._gensets]
        self._set_tie(time_s)
        labels = circuit.islands()
        circuit.note_islands(labels)
        self._set_inverters(labels)
        again += [self._set_pvs(labels, time_s), self._set_short_circuits(time_s)]
        again += [edge_s for fault in self._faults for edge_s in fault.edges(time_s) if edge_s > time_s]
        again += [curve.next_row(time_s) for curve in circuit.spec.curves.values()]
        varying = any(circuit.loads[field].any() for field in ("recovery_rate", "slope", "run_up_rate"))
        fill(circuit.clock, varying=varying, alarm=0)
        return min(again)

    def _struck(self, kind: type[Fault], name: str) -> bool:
        return any(isinstance(fault, kind) and fault.hits(name) for fault in self._active)

    def _set_powers(self, time_s: float) -> None:
        circuit, loads, base_kva = self._circuit, self._circuit.loads, self._circuit.base_kva
        fill(loads, power=self._start.loads["power"], slope=0)
        for record, element in self._profiled:
            kva, slope = circuit.scheduled_kva(element, time_s)
            fill(record, power=kva / base_kva, slope=slope / base_kva)
        for k, load in enumerate(circuit.spec.loads):
            if (motor := load.motor) and self._struck(kinds.MotorStart, load.name):
                power = complex(load.p_kw, load.q_kvar) / base_kva
                locked = cmath.rect(motor.start_current_pu * abs(power), math.acos(motor.start_power_factor))
                fill(loads[k], power=power, locked=locked, run_up_rate=1 / motor.run_up_s)
            elif motor:
                fill(loads[k], run_up=0.0, run_up_rate=0.0, surge=0)
        own = loads["power"].copy()
        if self._changes:
            level, growth = np.array([fault.level(time_s) for fault in self._changes]).T
            loads["slope"] *= 1 + self._fractions @ level
            loads["slope"] += own * (self._fractions @ growth) + self._shares @ growth / base_kva
            loads["power"] += own * (self._fractions @ level) + self._shares @ level / base_kva
        if (overloads := [f.loading_pu for f in self._active if isinstance(f, kinds.Overload)]) and own.sum():
            loads["power"] += own * max(max(overloads) * circuit.spec.capacity_kva / base_kva / abs(own.sum()) - 1, 0)
        for k in np.flatnonzero(loads["tripped"]).tolist():
            record, stages = loads[k], enumerate(circuit.spec.loads[k].shedding)
            record["shed_pct"] = sum(stage.pct for number, stage in stages if int(record["tripped"]) & 1 << number)
            for field in ("power", "slope", "locked"):
                record[field] *= max(1 - record["shed_pct"] / 100, 0.0)

    def _set_pvs(self, labels: Labels, time_s: float) -> float:
        """One with a ride_through returns from a trip once its bus has been fit for long enough."""
        circuit, pvs, ders, again = self._circuit, self._circuit.pvs, self._circuit.inverters, math.inf
        for record, pv in zip(pvs, circuit.spec.pvs, strict=True):
            held = self._struck(kinds.PvTrip, pv.name) or not (pv.running or self._struck(kinds.PvStart, pv.name))
            if record["in_service"] and (held or record["tripped"]):
                fill(record, in_service=0, fit_s=0)
            if record["in_service"] or held:
                continue
            if pv.ride_through and (left_s := pv.ride_through.reconnect_s - record["fit_s"]) >= 0:
                again = min(again, time_s + max(left_s, RECONNECT_CHECK_S))
            else:
                fill(record, in_service=1, tripped=0, entry=0)
        # A grid-following inverter stops in an island that nothing forms.
        sources, formed = circuit.branches[-1 - len(circuit.diesels) :], np.zeros(circuit.ground)
        formed[labels[ders["bus"][ders["running"] == 1]]] = formed[labels[sources["b"][sources["closed"] == 1]]] = 1
        pvs["live"] = pvs["in_service"] * formed[labels[pvs["bus"]]]
        return again

    def _set_short_circuits(self, time_s: float) -> float:
        circuit, again = self._circuit, math.inf
        circuit.buses["fault"] = 0
        for fault in (fault for fault in self._faults if isinstance(fault, kinds.ShortCircuit)):
            strength = float(fault.active(time_s))
            if circuit.dq and 0 <= time_s - fault.end_s < CLEARING_STAGES * CLEARING_STAGE_S:
                stage = (time_s - fault.end_s) // CLEARING_STAGE_S + 1
                strength, again = CLEARING_FACTOR**stage, min(again, fault.end_s + stage * CLEARING_STAGE_S)
            buses = [bus for name, bus in circuit.bus_index.items() if fault.hits(name)]
            circuit.buses["fault"][buses] += strength / fault.resistance_pu
        return again

    def _set_tie(self, time_s: float) -> None:
        """There is one utility, so a tie that begins while another is closed waits for that one to end."""
        circuit, utility, home = self._circuit, self._circuit.utility, self._start.utility
        if self._tie and not self._tie.active(time_s):
            fill(utility, closed=0, slip=0.0, b=home["b"], z=home["z"], emf=home["emf"])
            self._tie = None
        if utility["closed"] or not (ties := [fault for fault in self._active if isinstance(fault, kinds.GridTie)]):
            return
        tie = self._tie = ties[0]
        spec, grid = circuit.spec, next(iter(circuit.spec.grids), None)
        bus = circuit.bus_index[tie.target if tie.target != ALL else grid.bus if grid else spec.buses[0].name]
        kva = tie.short_circuit_kva or (grid.short_circuit_kva if grid else TIE_STRENGTH * spec.capacity_kva)
        emf = cmath.rect(tie.voltage_pu or (grid.voltage_pu if grid else 1.0), cmath.phase(circuit.buses["v"][bus]))
        z = circuit.grid_impedance(kva, grid.x_over_r if grid else TIE_X_OVER_R)
        fill(utility, closed=1, b=bus, z=z, emf=emf, slip=math.tau * tie.offset_hz)

    def _set_inverters(self, labels: Labels) -> None:
        circuit = self._circuit
        for record, start, der in zip(circuit.inverters, self._start.inverters, circuit.spec.ders, strict=True):
            held = self._struck(kinds.DerTrip, der.name) or not (der.running or self._struck(kinds.DerStart, der.name))
            running = not (held or record["stopped"] or record["tripped"])
            if running and not record["running"]:
                fill(record, p_set=start["p_set"], q_set=start["q_set"])
                self._synchronise(record, labels)
            record["running"] = running

    def _synchronise(self, der: Any, labels: Labels) -> None:
        """Match the bus at no load. The power filters start where the droop gives the bus's frequency and voltage."""
        circuit, ders = self._circuit, self._circuit.inverters
        slips = ders["slip"][(labels[ders["bus"]] == labels[der["bus"]]) & (ders["running"] == 1)]
        slip, v = float(slips.mean()) if len(slips) else 0.0, circuit.buses["v"][der["bus"]]
        der["angle"] = math.remainder(cmath.phase(v) - der["angle_set"], math.tau) if abs(v) > DEAD_PU else 0.0
        settle_inverters(circuit, der, v, 0j, slip)
        der["p"] = der["p_set"] - (slip + der["angle_leak"] * der["angle"]) / der["frequency_droop"]
        der["q"] = der["q_set"] + (1 - abs(v)) / der["voltage_droop"]
