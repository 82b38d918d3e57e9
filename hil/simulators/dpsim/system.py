"""From a plant file to DPsim's three-phase circuit, at the bench's power flow."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import TemporaryDirectory
from typing import Any

import dpsimpy
import numpy as np

from akooc._files.errors import LinkError
from edge.site.fleet import Floats
from hil.plant.build import steady_state
from hil.plant.elements import Inverter
from hil.plant.flows import flows
from hil.plant.spec import PlantSpec
from hil.simulators.dpsim.options import Machine, Options
from hil.simulators.protocol import Drive

VOLTS = 400.0  # line to line; every impedance is referred to this level
PEAK_V = VOLTS * math.sqrt(2 / 3)
LOAD_X_OVER_R = 4.0
LEAST_PU = 1e-4  # stands for an impedance or an admittance of 0, which DPsim cannot invert

ph3, GROUND, PHASES = dpsimpy.emt.ph3, dpsimpy.emt.SimNode.gnd, np.eye(3)


@contextmanager
def state_kept(component: Any) -> Iterator[None]:
    """DPsim's `set_parameters` zeroes a component's states, and the run goes on as if after a black start."""
    state = component.attr("x")
    before = state.get().copy()
    yield
    state.set(before)


@contextmanager
def _quiet() -> Iterator[None]:
    """Whatever its log level, DPsim starts by printing a line, and by making the folder `logs` in the working one."""
    with TemporaryDirectory() as folder, open(os.devnull, "w") as nowhere:
        dpsimpy.Logger.set_log_dir(folder)
        stderr = os.dup(2)
        os.dup2(nowhere.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(stderr, 2)
            os.close(stderr)


class Source:
    """An inverter. `start_kva` is what it gives at first, and `setpoint_kva` the bench's setpoint for that."""

    def __init__(self, der: Inverter, machine: Machine, hz: float, start_kva: complex, setpoint_kva: complex) -> None:
        rad_s, va = math.tau * hz, 1000 * der.rating_kva
        ohm = VOLTS**2 / va
        self.coupling_ohm = der.coupling.per_unit(der.voltage_v**2 / va) * ohm
        self._settings = {
            "lf": 0.097 * ohm / rad_s,
            "cf": 0.061 / ohm / rad_s,
            "rf": 0.0052 * ohm,
            "rc": max(self.coupling_ohm.real, LEAST_PU * ohm),
            "nominal_voltage": PEAK_V,
            "omega_nominal": rad_s,
            "virtual_inertia": 2 * machine.inertia_s * va / rad_s**2,
            "damping_coefficient": va / rad_s / der.droop.rated_rad_s(der.rating_kva, hz),
            "voltage_droop_gain": 0.0,  # these two belong to an integrating regulator, which the droop replaces
            "reactive_integral_gain": 0.0,
            "kp_voltage": 1.1 / ohm,
            "ki_voltage": 480 / ohm,
            "kp_current": 0.52 * ohm,
            "ki_current": 8.7 * ohm,
            "active_damping_gain": 0.0,
            "power_filter_cutoff": 100.0,
            "delay_bandwidth": 13_333.0,
        }
        self.component = ph3.SSN_GFM(f"inverter {der.name}", f"inverter {der.name}")
        self._set(start_kva)
        self.component.set_virtual_impedance(machine.virtual_r_pct / 100 * ohm, machine.virtual_x_pct / 100 * ohm)
        self.component.set_grid_current_feedforward(0.75)
        self.component.set_reactive_power_droop(der.droop.rated_pu(der.rating_kva, der.voltage_v) * PEAK_V / va, 30.0)
        # DPsim centres the voltage droop on the starting point, and the bench on nominal voltage.
        self._offset_kva = 1j * (start_kva - setpoint_kva).imag

    def follow(self, setpoint_kva: complex) -> None:
        if (kva := setpoint_kva + self._offset_kva) != self._kva:
            with state_kept(self.component):
                self._set(kva)

    def _set(self, kva: complex) -> None:
        self._kva = kva
        self.component.set_parameters(p_ref=1000 * kva.real, q_ref=1000 * kva.imag, **self._settings)


class Load:
    """Only switches and saturating inductors can change in mid-run, so they are its resistors and its inductor."""

    def __init__(self, name: str, shares: Floats, spec: PlantSpec, kva: complex) -> None:
        self._name, self._shares = name, 3 * shares / shares.sum()
        self._rad_s, self._least_kva = math.tau * spec.nominal_hz, LEAST_PU**1.5 * spec.base_kva
        self.resistors, self.series = ph3.Switch(f"resistors {name}"), ph3.Switch(f"series {name}")
        self.inductor = ph3.PiecewiseLinearInductor(f"inductor {name}")
        self._set(kva)

    def follow(self, kva: complex) -> None:
        if kva != self._kva:
            with state_kept(self.inductor):
                self._set(kva)

    def _set(self, kva: complex) -> None:
        if min(kva.real, kva.imag) < -self._least_kva:
            raise LinkError(f"{self._name} asks for {kva.real:.4g} kW and {kva.imag:.4g} kvar, and neither may be < 0")
        self._kva, kw, kvar = kva, max(kva.real, self._least_kva), max(kva.imag, self._least_kva)
        branch_kva = complex(min(kw, kvar / LOAD_X_OVER_R), kvar)
        self.branch_ohm = VOLTS**2 / (1000 * branch_kva.conjugate())
        rest_ohm = np.diag(VOLTS**2 / (1000 * np.maximum((kw - branch_kva.real) * self._shares, self._least_kva)))
        self.resistors.set_parameters(rest_ohm, rest_ohm, True)
        self.series.set_parameters(self.branch_ohm.real * PHASES, self.branch_ohm.real * PHASES, True)
        # DPsim works a new inductance into its matrix only if the slope differs from that at no flux. So the curve has
        # a kink, too near the origin to matter.
        amps_per_weber = self._rad_s / self.branch_ohm.imag
        self.inductor.set_parameters([0, 1e-12, 1], [0, 2e-12 * amps_per_weber, amps_per_weber])


class System:
    """A simulation that has been started."""

    @_quiet()
    def __init__(self, spec: PlantSpec, options: Options, drive: Drive) -> None:
        circuit, self._spec = steady_state(spec), spec
        start, self._rad_s = flows(circuit), math.tau * spec.nominal_hz
        self._nodes: list[Any] = []
        self._parts: list[Any] = []
        self.buses = {bus.name: self._node(start.voltage_pu[bus.name]) for bus in spec.buses}
        self._add_network()
        self.sources: list[Source] = []
        for der, setpoint in zip(spec.ders, drive.setpoint_kva.tolist(), strict=True):
            machine = options.der.get(der.name, options.machine)
            self.sources.append(Source(der, machine, spec.nominal_hz, start.supplied_kva[der.name], setpoint))
        for der, source, pu in zip(spec.ders, self.sources, circuit.inverters["v"], strict=True):
            self._add_source(source, self.buses[der.bus], pu)
        shares = {each.load: each.phases for each in options.unbalanced}
        self.loads = [
            Load(load.name, np.array(shares.get(load.name, (1, 1, 1))), spec, kva)
            for load, kva in zip(spec.loads, drive.load_kva.tolist(), strict=True)
        ]
        for load, stated in zip(self.loads, spec.loads, strict=True):
            bus = self.buses[stated.bus]
            self._join(load.resistors, GROUND, bus)
            self._join(load.inductor, GROUND, middle := self._between(GROUND, bus, load.branch_ohm))
            self._join(load.series, middle, bus)
        self.simulation = self._started(1 / options.steps_per_s)

    def _node(self, voltage_pu: complex) -> Any:
        node = dpsimpy.emt.SimNode(f"node {len(self._nodes)}", dpsimpy.PhaseType.ABC)
        node.set_initial_voltage(complex(voltage_pu * VOLTS))
        self._nodes.append(node)
        return node

    def _between(self, start: Any, end: Any, ohm: complex) -> Any:
        """The node between an inductor at `start` and a resistor at `end`."""
        low, high = (0 if node is GROUND else node.initial_single_voltage() / VOLTS for node in (start, end))
        return self._node(low + (high - low) * 1j * ohm.imag / ohm)

    def _join(self, part: Any, start: Any, end: Any) -> None:
        part.connect([start, end])
        self._parts.append(part)

    def _add(self, kind: Any, value: float, start: Any, end: Any) -> None:
        part = kind(f"part {len(self._parts)}")
        part.set_parameters(value * PHASES)
        self._join(part, start, end)

    def _add_network(self) -> None:
        spec, base_ohm = self._spec, VOLTS**2 / (1000 * self._spec.base_kva)
        referred = {bus.name: (VOLTS / bus.voltage_v) ** 2 for bus in spec.buses}
        ohms = {line.name: line.ohms * referred[line.to_bus] for line in spec.lines}
        for unit in spec.transformers:
            ohms[unit.name] = complex(unit.r_pct, unit.x_pct) / 100 * VOLTS**2 / (1000 * unit.rating_kva)
        for branch in (branch for branch in spec.branches if branch.closed):
            stated, ends = ohms.get(branch.name, 0j), (self.buses[branch.from_bus], self.buses[branch.to_bus])
            ohm = complex(max(stated.real, LEAST_PU * base_ohm), max(stated.imag, LEAST_PU * base_ohm))
            self._add(ph3.Inductor, ohm.imag / self._rad_s, ends[0], middle := self._between(*ends, ohm))
            self._add(ph3.Resistor, ohm.real, middle, ends[1])
        shunts = [(capacitor.bus, 1000 * capacitor.q_kvar / VOLTS**2) for capacitor in spec.capacitors]
        for line in (line for line in spec.lines if line.closed and line.charging_siemens):
            shunts += [(bus, line.charging_siemens / 2 / referred[bus]) for bus in (line.from_bus, line.to_bus)]
        for bus, siemens in shunts:
            self._add(ph3.Capacitor, siemens / self._rad_s, GROUND, self.buses[bus])

    def _add_source(self, source: Source, bus: Any, voltage_pu: complex) -> None:
        """The coupling's resistance is inside DPsim's model."""
        drop = voltage_pu - bus.initial_single_voltage() / VOLTS
        outlet = self._node(voltage_pu - drop * source.coupling_ohm.real / source.coupling_ohm)
        self._join(source.component, GROUND, outlet)
        self._add(ph3.Inductor, source.coupling_ohm.imag / self._rad_s, outlet, bus)

    def _started(self, step_s: float) -> Any:
        simulation = dpsimpy.Simulation("akooc")
        simulation.set_system(dpsimpy.SystemTopology(self._spec.nominal_hz, self._nodes, self._parts))
        simulation.set_domain(dpsimpy.Domain.EMT)
        simulation.set_time_step(step_s)
        simulation.set_final_time(1e9)
        simulation.do_system_matrix_recomputation(True)
        simulation.do_init_from_nodes_and_terminals(True)
        simulation.start()
        return simulation
